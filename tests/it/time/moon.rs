//! The Moon against known values and PyEphem.

use actix_tether::time::{Moon, MoonPhase, jiff::Timestamp};

use super::{at, second};

#[test]
fn the_moon_at_the_epoch_matches_row_43() {
    let moon = Moon::at(second(0));
    assert!(
        (moon.phase() - 0.752_075_462_873_645_8).abs() < 1e-12,
        "{}",
        moon.phase()
    );
    assert!((moon.age().as_secs_f64() / 86_400.0 - 22.209_231_150_442_246).abs() < 1e-9);
    assert_eq!(moon.name(), MoonPhase::LastQuarter);
}

#[test]
fn quarters_come_in_order_and_agree_with_the_phase() {
    use MoonPhase::{FirstQuarter, Full, LastQuarter, New};
    let expected = [
        (LastQuarter, 0.5),
        (New, 0.0),
        (FirstQuarter, 0.5),
        (Full, 1.0),
    ];
    let quarters = Moon::quarters(at("1969-01-05T00:00Z")).take(100);
    for ((phase, time), (name, lit)) in quarters.zip(expected.into_iter().cycle()) {
        assert_eq!((phase, Moon::at(time).name()), (name, name));
        assert!((Moon::at(time).illumination() - lit).abs() < 0.01);
        assert_eq!(Moon::quarters(time).next(), Some((phase, time)));
    }
    assert_eq!(Moon::quarters(Timestamp::MAX).next(), None);
    assert!(Moon::quarters(Timestamp::MIN).next().is_some());
}

/// Each line of the file holds a quarter's Unix time, its number from 0 to 3, and the distance.
#[test]
#[ignore = "interop/time.sh runs it, with PyEphem's figures in TETHER_EPHEM"]
fn the_quarters_of_2020_to_2030_are_within_five_minutes_of_pyephem() {
    let table = std::fs::read_to_string(std::env::var("TETHER_EPHEM").unwrap()).unwrap();
    let theirs: Vec<(i64, f64, f64)> = table
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let ours = Moon::quarters(at("2020-01-01T00:00Z"))
        .take_while(|(_, time)| *time < at("2031-01-01T00:00Z"));
    let ours: Vec<_> = ours.collect();
    assert_eq!(ours.len(), theirs.len());
    let (mut seconds, mut degrees, mut km) = (0, 0f64, 0f64);
    for ((_, time), &(unix, quarter, distance)) in ours.iter().zip(&theirs) {
        let moon = Moon::at(second(unix));
        let turn = moon.phase() - quarter / 4.0;
        seconds = seconds.max(time.as_second().abs_diff(unix));
        degrees = degrees.max((turn - turn.round()).abs() * 360.0);
        km = km.max((moon.distance_km() - distance).abs());
    }
    println!(
        "{} quarters, at worst {seconds} s, {degrees:.2} degrees, {km:.0} km",
        ours.len()
    );
    assert!(seconds <= 300 && degrees < 0.5 && km < 1_000.0);
}
