//! Times to and from text and JSON.

use actix_tether::time::{
    Timeframe, format,
    jiff::{
        SignedDuration, Timestamp,
        civil::{DateTime, Time, date},
        tz::{Offset, offset},
    },
    parse, unix,
};
use proptest::{prelude::*, test_runner::RngSeed};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{at, second};

#[test]
fn times_are_formatted_as_in_rows_1_to_5_and_42() {
    let millis = |millis| Timestamp::from_millisecond(millis).unwrap();
    let india = Offset::from_seconds(19_800).unwrap();
    let sample = millis(1_718_973_296_789);
    for (text, expected) in [
        (
            second(1).strftime("%FT%T").to_string(),
            "1970-01-01T00:00:01",
        ),
        (second(1).to_string(), "1970-01-01T00:00:01Z"),
        (
            second(1).display_with_offset(offset(3)).to_string(),
            "1970-01-01T03:00:01+03:00",
        ),
        (
            format!("{:.3}", millis(1_500).display_with_offset(offset(-2))),
            "1969-12-31T22:00:01.500-02:00",
        ),
        (
            sample.strftime(format::HUMAN_MILLIS).to_string(),
            "2024-06-21 12:34:56.789",
        ),
        (
            date(2025, 12, 16).strftime("%G-%V-%u %g-W%V").to_string(),
            "2025-51-2 25-W51",
        ),
        (
            at("2024-01-15T12:00:00.123Z")
                .display_with_offset(india)
                .to_string(),
            "2024-01-15T17:30:00.123+05:30",
        ),
    ] {
        assert_eq!(text, expected);
    }
}

#[test]
fn the_fixed_formats_pad_their_fields_and_read_back() {
    let time = date(2024, 6, 1).at(13, 4, 5, 5_000_000);
    for (format, expected) in [
        (format::FILE_NAME, "2024-06-01_13-04-05"),
        (format::FILE_NAME_MILLIS, "2024-06-01_13-04-05-005"),
        (format::METATRADER, "2024.06.01 13:04:05"),
        (format::METATRADER_DATE, "2024.06.01"),
        (format::HUMAN, "2024-06-01 13:04:05"),
        (format::HUMAN_MILLIS, "2024-06-01 13:04:05.005"),
    ] {
        assert_eq!(time.strftime(format).to_string(), expected);
        let read = DateTime::strptime(format, expected).unwrap();
        assert_eq!(read.strftime(format).to_string(), expected);
    }
}

#[test]
fn iso_text_is_read_as_in_rows_6_to_9_17_and_18_and_in_wider_forms() {
    for (text, expected) in [
        ("2024-07-08", "2024-07-08T00:00:00+00:00"),
        ("2024-07-08T12:34:56+05:30", "2024-07-08T12:34:56+05:30"),
        ("2024/07/08T12:34", "2024-07-08T12:34:00+00:00"),
        ("2024.07.08T12:34:00-03:00", "2024-07-08T12:34:00-03:00"),
        ("2024-07-08T12:34:56.789", "2024-07-08T12:34:56.789+00:00"),
        ("2025-W51-2", "2025-12-16T00:00:00+00:00"),
        ("2025W512", "2025-12-16T00:00:00+00:00"),
        ("2025-W512", "2025-12-16T00:00:00+00:00"),
        ("2025W51-2", "2025-12-16T00:00:00+00:00"),
        ("2025-w51-2", "2025-12-16T00:00:00+00:00"),
        ("2025-W51T23:45:00-02:30", "2025-12-15T23:45:00-02:30"),
        (
            "2024-03-20T12:34:56.789123Z",
            "2024-03-20T12:34:56.789123+00:00",
        ),
        (
            "2024-03-20t12:34:56,1234567899999z",
            "2024-03-20T12:34:56.123456789+00:00",
        ),
        ("20240708T1214+0100", "2024-07-08T12:14:00+01:00"),
        (" 2024-07/08  12 -00:30 ", "2024-07-08T12:00:00-00:30"),
        ("2024-190T123456+05", "2024-07-08T12:34:56+05:00"),
        ("2016-12-31 23:59:60Z", "2016-12-31T23:59:59+00:00"),
    ] {
        let time = parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(time.strftime("%FT%T%.f%:z").to_string(), expected, "{text}");
    }
    assert_eq!(
        parse("2024-07-08").unwrap().timestamp(),
        second(1_720_396_800)
    );
    assert_eq!(
        parse("2024-07-08T12:34:56+05:30").unwrap().timestamp(),
        second(1_720_422_296)
    );
}

#[test]
fn impossible_times_are_refused_as_in_rows_10_and_19() {
    let rows = "2023-02-29T00:00:00Z 2023-04-31T00:00:00Z 2023-01-01T24:00:00Z \
        2023-01-01T00:00:00+25:00 2024-3-20T12:34:56Z 2025-W00-1 2025-W54-1 2025-W51-0 2025-W51-8";
    let more = "2025-W53-1 2025-W51- 2023-366 2024-07 2024-0708 2024-+7-08 2024-07-08T 2024-07-08Z \
        2024-07-08T12:34+05: 2024-07-08T12:34+05:60 2024-07-08T12:34Zx 1718973296 \
        2024-07-08T12:34:56.1234567890.1 2024-07-08T12:34[UTC]";
    for text in rows.split(' ').chain(more.split(' ')).chain([""]) {
        assert!(parse(text).is_err(), "{text}");
    }
}

#[test]
fn jiff_covers_rows_11_to_13_and_31() {
    let leap = parse("2024-02-29T23:59:59Z").unwrap().timestamp();
    assert_eq!(leap + SignedDuration::from_secs(1), second(1_709_251_200));
    let custom = |text| Timestamp::strptime("%Y-%m-%dT%H:%M:%S%z", text);
    assert_eq!(
        custom("2024-01-02T04:04:05+0100").unwrap(),
        second(1_704_164_645)
    );
    // jiff spells an offset with a colon `%:z`; `parse` takes either.
    let colon = "2024-03-20T07:04:05-05:30";
    assert_eq!(
        Timestamp::strptime("%Y-%m-%dT%H:%M:%S%:z", colon).unwrap(),
        second(1_710_938_045)
    );
    assert_eq!(parse(colon).unwrap().timestamp(), second(1_710_938_045));
    let time: Time = "01:02".parse().unwrap();
    assert_eq!(time.duration_since(Time::midnight()).as_secs(), 3_720);
}

#[derive(Debug, Serialize, Deserialize)]
struct Stamps(
    #[serde(with = "unix::seconds")] Timestamp,
    #[serde(with = "unix::millis")] Timestamp,
    #[serde(with = "unix::micros")] Timestamp,
    #[serde(with = "unix::fractional")] Timestamp,
    #[serde(with = "unix::millis::option")] Option<Timestamp>,
);

#[test]
fn unix_times_are_read_exactly_from_numbers_and_strings() {
    let time = at("2024-06-21T12:34:56.789Z");
    for json in [
        r#"[1718973296.789, 1718973296789, 1718973296789000, 1718973296.789, 1.718973296789e12]"#,
        r#"["1718973296.789", "1718973296789", "1718973296789000", "1718973296.789000000009", "1718973296789.0"]"#,
    ] {
        let Stamps(a, b, c, d, e) = serde_json::from_str(json).unwrap();
        assert_eq!([a, b, c, d, e.unwrap()], [time; 5]);
    }
    for empty in [json!(null), json!("")] {
        let stamps: Stamps = serde_json::from_value(json!([0, 0, 0, "-0.5", empty])).unwrap();
        assert_eq!((stamps.3.as_millisecond(), stamps.4), (-500, None));
        assert!(serde_json::from_value::<Stamps>(json!([empty, 0, 0, 0, 0])).is_err());
    }
    for bad in [
        json!("1x"),
        json!("-"),
        json!(u64::MAX),
        json!(i64::MIN),
        json!(1e300),
        json!(true),
    ] {
        assert!(
            serde_json::from_value::<Stamps>(json!([0, 0, 0, 0, bad])).is_err(),
            "{bad}"
        );
    }
    assert_eq!(unix::from_fractional(1.5).unwrap().as_millisecond(), 1_500);
    assert!(unix::from_fractional(f64::NAN).is_err());
}

#[test]
fn unix_times_are_written_rounded_down_even_before_1970() {
    let time = Timestamp::from_microsecond(-1_500).unwrap();
    let json = serde_json::to_string(&Stamps(time, time, time, time, None)).unwrap();
    assert_eq!(json, "[-1,-2,-1500,-0.0015,null]");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_is_accepted_prints_and_reads_back(text in "(2024-07-08T|2024-?W|9999-12-31 |[MH])?[0-9]{1,6}[-0-9:.+Zé mMw]{0,3}") {
        if let Ok(time) = parse(&text) {
            prop_assert_eq!(parse(&time.timestamp().to_string()).unwrap(), time);
        }
        if let Ok(frame) = text.parse::<Timeframe>() {
            prop_assert_eq!(frame.to_string().parse::<Timeframe>().unwrap(), frame);
        }
    }
}
