//! Periods, workdays, zones and day counts.

use std::time::Duration;

use actix_tether::time::{
    Timeframe, Workdays,
    jiff::{
        SignedDuration, Timestamp, ToSpan,
        civil::{Date, DateTime, Weekday, date},
        tz::Offset,
    },
    serial, zone,
};
use proptest::{prelude::*, test_runner::RngSeed};

use super::{at, second};

fn frame(text: &str) -> Timeframe {
    text.parse().unwrap()
}

fn utc(time: i64) -> DateTime {
    Offset::UTC.to_datetime(second(time))
}

#[test]
fn iso_weeks_match_rows_14_to_16() {
    for (day, expected) in [
        (date(2005, 1, 1), "2004-W53-6"),
        (date(2014, 12, 29), "2015-W01-1"),
        (date(2016, 1, 3), "2015-W53-7"),
        (date(2021, 1, 1), "2020-W53-5"),
        (date(2022, 1, 1), "2021-W52-6"),
    ] {
        assert_eq!(day.iso_week_date().to_string(), expected);
    }
    let weeks = [2004, 2015, 2020, 2005, 2021, 2025]
        .map(|year| date(year, 6, 1).iso_week_date().weeks_in_year());
    assert_eq!(weeks, [53, 53, 53, 52, 52, 52]);
}

#[test]
fn periods_before_1970_match_rows_20_to_24() {
    let time = utc(-1);
    assert_eq!(
        (time, time.weekday()),
        (date(1969, 12, 31).at(23, 59, 59, 0), Weekday::Wednesday)
    );
    assert_eq!(time.duration_since(time.start_of_day()).as_mins(), 1_439);
    // The rows give a period's last second, which is one before our end.
    let seconds = |frame: Timeframe| {
        (
            frame.start(second(-1)).as_second(),
            frame.end(second(-1)).as_second() - 1,
        )
    };
    assert_eq!(seconds(frame("D1")), (-86_400, -1));
    assert_eq!(
        seconds(frame("W1").shifted(SignedDuration::from_hours(-24))),
        (-345_600, 259_199)
    );
    assert_eq!(seconds(frame("MN1")), (-2_678_400, -1));
    assert_eq!(
        time.date()
            .nth_weekday_of_month(-1, Weekday::Sunday)
            .unwrap(),
        utc(-345_600).date()
    );
    assert_eq!(
        seconds(Timeframe::every(Duration::from_secs(300)).unwrap()),
        (-300, -1)
    );
    for length in [Duration::ZERO, Duration::from_micros(1_500), Duration::MAX] {
        assert!(Timeframe::every(length).is_err());
    }
}

#[test]
fn weeks_start_on_monday_and_longer_periods_follow_the_calendar() {
    let time = at("2024-02-29T17:00:00Z");
    for (frame, start, end) in [
        (frame("1w"), "2024-02-26T00:00Z", "2024-03-04T00:00Z"),
        (frame("7d"), "2024-02-29T00:00Z", "2024-03-07T00:00Z"),
        (frame("1M"), "2024-02-01T00:00Z", "2024-03-01T00:00Z"),
        (frame("Q1"), "2024-01-01T00:00Z", "2024-04-01T00:00Z"),
        (frame("year"), "2024-01-01T00:00Z", "2025-01-01T00:00Z"),
        (
            frame("1M").shifted(SignedDuration::from_hours(-8)),
            "2024-03-01T00:00+08",
            "2024-04-01T00:00+08",
        ),
    ] {
        assert_eq!(
            (frame.start(time), frame.end(time)),
            (at(start), at(end)),
            "{frame}"
        );
    }
}

#[test]
fn periods_stop_at_the_ends_of_time() {
    for frame in ["3d", "1w", "1M", "10000y"].map(frame) {
        assert_eq!(frame.end(Timestamp::MAX), Timestamp::MAX, "{frame}");
        assert_eq!(frame.start(Timestamp::MIN), Timestamp::MIN, "{frame}");
        assert!(frame.shifted(SignedDuration::MIN).start(second(0)) <= second(0));
    }
}

#[test]
fn timeframes_are_read_as_in_rows_29_and_30_and_as_venues_write_them() {
    for (text, seconds, shown) in [
        ("M15", 900, "15m"),
        ("H4", 14_400, "4h"),
        ("MN1", 2_592_000, "1M"),
        ("Q1", 7_776_000, "3M"),
        ("Y1", 31_536_000, "12M"),
        ("15 MIN", 900, "15m"),
        ("2 weeks", 1_209_600, "2w"),
        ("1m", 60, "1m"),
        ("1M", 2_592_000, "1M"),
        (" 4H ", 14_400, "4h"),
        ("D", 86_400, "1d"),
    ] {
        assert_eq!(
            (frame(text).nominal().as_secs(), &*frame(text).to_string()),
            (seconds, shown)
        );
        assert_eq!(
            serde_json::from_value::<Timeframe>(text.into()).unwrap(),
            frame(text)
        );
    }
    for text in [
        "M0",
        "1.5h",
        "-H1",
        "",
        "15",
        "1h30",
        "1x",
        "Y99999",
        "99999999999999999999s",
    ] {
        assert!(text.parse::<Timeframe>().is_err(), "{text}");
    }
}

#[test]
fn workdays_match_rows_25_to_28() {
    let (days, june) = (Workdays::new(), |day| date(2024, 6, day));
    assert!(days.contains(utc(1_710_720_000).date()) && !days.contains(utc(1_710_547_200).date()));
    assert_eq!(
        (days.first(june(9)), days.last(june(9))),
        (Some(june(3)), Some(june(28)))
    );
    assert_eq!(
        (
            days.count(june(9)),
            days.index(june(27)),
            days.index(june(9))
        ),
        (20, Some(19), None)
    );
    assert!(days.is_among_last(june(26), 3) && !days.is_among_last(june(26), 2));
    assert!(days.is_among_first(june(3), 1) && !days.is_among_first(june(3), 25));
    assert_eq!(
        days.first(june(1)).map(DateTime::from),
        Some(utc(1_717_372_800))
    );
    assert_eq!(
        days.last(date(2024, 3, 1)).map(DateTime::from),
        Some(utc(1_711_670_400))
    );
}

#[test]
fn holidays_and_other_weekends_are_not_workdays() {
    let june = |day| date(2024, 6, day);
    let gulf = Workdays::new()
        .weekend([Weekday::Friday, Weekday::Saturday])
        .holidays([june(2)]);
    assert_eq!(
        (gulf.first(june(1)), gulf.last(june(1))),
        (Some(june(3)), Some(june(30)))
    );
    let closed = Workdays::new().holidays((1..=30).map(june));
    assert_eq!((closed.first(june(1)), closed.count(june(1))), (None, 0));
}

#[test]
fn zones_match_rows_37_to_41_and_the_tz_database() {
    for (from, local, to, expected) in [
        ("CET", "2023-03-26T01:30", "UTC", "2023-03-26T00:30"),
        ("CET", "2023-03-26T03:30", "UTC", "2023-03-26T01:30"),
        ("CET", "2023-10-29T01:30", "UTC", "2023-10-28T23:30"),
        ("CET", "2023-10-29T03:30", "UTC", "2023-10-29T02:30"),
        ("EET", "2023-07-01T12:00", "UTC", "2023-07-01T09:00"),
        ("ET", "2024-03-10T01:59:59", "UTC", "2024-03-10T06:59:59"),
        ("ET", "2024-03-10T03:00", "UTC", "2024-03-10T07:00"),
        ("ET", "2024-11-03T01:30", "UTC", "2024-11-03T05:30"),
        ("ET", "2006-04-02T01:59:59", "UTC", "2006-04-02T06:59:59"),
        ("ET", "2006-10-29T02:00", "UTC", "2006-10-29T07:00"),
        ("ET", "2024-07-15T09:30", "IST", "2024-07-15T19:00"),
        ("CT", "2024-07-15T09:30", "KST", "2024-07-15T23:30"),
        ("IST", "2024-07-15T09:00", "MYT", "2024-07-15T11:30"),
        // Time Shield has these three wrong.
        ("UTC", "2024-11-03T06:59:59", "ET", "2024-11-03T01:59:59"),
        ("CT", "2024-03-10T01:59:59", "UTC", "2024-03-10T07:59:59"),
        ("KZT", "2024-01-15T12:00", "UTC", "2024-01-15T06:00"),
        // A skipped hour.
        (
            "America/New_York",
            "2024-03-10T02:30",
            "ny",
            "2024-03-10T03:30",
        ),
    ] {
        let time = zone(from)
            .unwrap()
            .to_timestamp(local.parse().unwrap())
            .unwrap();
        assert_eq!(
            zone(to).unwrap().to_datetime(time),
            expected.parse::<DateTime>().unwrap(),
            "{from} {local}"
        );
    }
}

#[test]
fn every_abbreviation_has_its_winter_offset() {
    for (minutes, names) in [
        (-360, "CT"),
        (-300, "ET NY -05"),
        (0, "GMT UTC WET Z"),
        (60, "CET WEST"),
        (120, "EET KYIV CEST"),
        (180, "EEST TRT BYT"),
        (240, "GST"),
        (300, "KZT"),
        (330, "IST +05:30"),
        (420, "WIB ICT"),
        (480, "MYT WITA SGT PHT HKT"),
        (540, "WIT JST KST"),
    ] {
        for name in names.split(' ') {
            let offset = zone(name).unwrap().to_offset(at("2025-01-15T00:00Z"));
            assert_eq!(offset.seconds(), minutes * 60, "{name}");
        }
    }
    assert!(zone("Mars/Olympus").is_err() && zone("+24:00").is_err() && zone("").is_err());
}

#[test]
fn day_counts_match_rows_32_to_36() {
    assert_eq!(
        [0, 43_200].map(utc).map(serial::to_ole),
        [25_569.0, 25_569.5]
    );
    for (days, day, hour) in [(-1.25, 29, 6), (-1.75, 29, 18), (-0.25, 30, 6)] {
        assert_eq!(
            serial::from_ole(days).unwrap(),
            date(1899, 12, day).at(hour, 0, 0, 0)
        );
    }
    for (time, julian) in [
        (second(0), 2_440_587.5),
        (second(-86_400), 2_440_586.5),
        (at("2000-01-01T12:00Z"), 2_451_545.0),
        (at("2024-05-02T12:00Z"), 2_460_433.0),
    ] {
        assert_eq!(
            (
                serial::to_julian(time),
                serial::from_julian(julian).unwrap()
            ),
            (julian, time)
        );
    }
    assert_eq!(serial::to_modified_julian(second(0)), 40_587.0);
    assert_eq!(serial::from_modified_julian(40_587.0).unwrap(), second(0));
    assert_eq!(
        [date(1970, 1, 1), date(2024, 5, 2)].map(serial::julian_day),
        [2_440_588, 2_460_433]
    );
    for bad in [f64::NAN, f64::INFINITY, f64::MAX, f64::MIN, 1e7] {
        assert!(serial::from_ole(bad).is_err() && serial::from_julian(bad).is_err());
    }
}

#[test]
fn ole_dates_round_trip_for_every_second_of_a_day() {
    for day in [date(2024, 5, 2), date(1899, 12, 29)] {
        for time in DateTime::from(day).series(1.second()).take(86_400) {
            assert_eq!(serial::from_ole(serial::to_ole(time)).unwrap(), time);
        }
    }
    let last = serial::to_ole(date(1000, 1, 1).at(23, 59, 59, 999_999_999));
    assert_eq!(
        serial::from_ole(last).map(Date::from).unwrap(),
        date(1000, 1, 2)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn periods_tile_time(text in "[1-9][0-9]?(ms|s|m|h|d|w|M|y)", micros in -(1i64 << 55)..1 << 55, hours in -99..99i64) {
        let frame = frame(&text).shifted(SignedDuration::from_hours(hours));
        let time = Timestamp::from_microsecond(micros).unwrap();
        let (start, end) = (frame.start(time), frame.end(time));
        prop_assert!(start <= time && time < end);
        prop_assert_eq!((frame.start(end), frame.start(end - SignedDuration::from_nanos(1))), (end, start));
    }
}
