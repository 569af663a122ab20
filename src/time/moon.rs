//! The Moon from short series, which are good for a few centuries around the present.
//!
//! The phase follows Duffett-Smith's model with the orbital elements of 1980. The distance and the
//! quarters use the leading terms of Meeus's series. Angles are in degrees.

use std::time::Duration;

use jiff::Timestamp;

use super::serial::{from_julian, to_julian};

/// The Moon at one instant, seen from the centre of the Earth.
///
/// ```
/// use actix_tether::time::{Moon, MoonPhase};
///
/// let eclipse = "2024-04-08T18:21:00Z".parse()?;
/// assert_eq!(Moon::at(eclipse).name(), MoonPhase::New);
/// let full = Moon::quarters(eclipse).find(|(phase, _)| *phase == MoonPhase::Full);
/// assert_eq!(full.unwrap().1.strftime("%F").to_string(), "2024-04-23");
/// # Ok::<(), actix_tether::BoxError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moon {
    elongation: f64,
    distance_km: f64,
}

impl Moon {
    /// The Moon at `time`.
    pub fn at(time: Timestamp) -> Self {
        let days = to_julian(time) - 2_444_238.5;
        let sun_anomaly = (360.0 / 365.2422 * days + 278.833_540 - SUN_PERIGEE).rem_euclid(360.0);
        let sun = true_anomaly(sun_anomaly) + SUN_PERIGEE;

        let mean = (13.176_396_6 * days + 64.975_464).rem_euclid(360.0);
        let anomaly = mean - 0.111_404_1 * days - 349.383_063;
        let evection = 1.2739 * sin(2.0 * (mean - sun) - anomaly);
        let annual = 0.1858 * sin(sun_anomaly);
        let corrected = anomaly + evection - annual - 0.37 * sin(sun_anomaly);
        let centre = 6.2886 * sin(corrected) + 0.214 * sin(2.0 * corrected);
        let moon = mean + evection + centre - annual;
        let variation = 0.6583 * sin(2.0 * (moon - sun));

        let twice_elongation = 2.0 * (mean - sun_anomaly - SUN_PERIGEE);
        let swing = DISTANCE_TERMS
            .iter()
            .map(|[d, m, s, km]| km * cos(d * twice_elongation + m * anomaly + s * sun_anomaly));
        Self {
            elongation: (moon + variation - sun).rem_euclid(360.0),
            distance_km: 385_000.6 + swing.sum::<f64>(),
        }
    }

    /// Each new moon, first quarter, full moon and last quarter from `from` onwards.
    pub fn quarters(from: Timestamp) -> impl Iterator<Item = (MoonPhase, Timestamp)> {
        let first = ((to_julian(from) - NEW_MOON_2000) / MONTH * 4.0).floor() as i64 - 1;
        (first..)
            .map(|index| (index, from_julian(quarter(index)).ok()))
            .skip_while(move |&(index, time)| {
                index < first + 4 && time.is_none_or(|time| time < from)
            })
            .map_while(|(index, time)| Some((PHASES[index.rem_euclid(4) as usize * 2], time?)))
    }

    /// How far through its cycle it is: 0 when new and 0.5 when full.
    pub fn phase(&self) -> f64 {
        (self.elongation / 360.0).fract()
    }

    /// The nearest of the eight named phases.
    pub fn name(&self) -> MoonPhase {
        PHASES[(self.phase() * 8.0).round() as usize % 8]
    }

    /// The lit part of its disc, from 0 to 1.
    pub fn illumination(&self) -> f64 {
        (1.0 - cos(self.elongation)) / 2.0
    }

    /// Its phase as a part of the mean month of 29.53 days.
    pub fn age(&self) -> Duration {
        Duration::from_secs_f64(self.phase() * 29.530_588_68 * 86_400.0)
    }

    /// The distance between its centre and the Earth's, in kilometres.
    pub fn distance_km(&self) -> f64 {
        self.distance_km
    }
}

/// The eight named phases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MoonPhase {
    /// Dark.
    New,
    /// Less than half lit, and growing.
    WaxingCrescent,
    /// Half lit, and growing.
    FirstQuarter,
    /// More than half lit, and growing.
    WaxingGibbous,
    /// Fully lit.
    Full,
    /// More than half lit, and shrinking.
    WaningGibbous,
    /// Half lit, and shrinking.
    LastQuarter,
    /// Less than half lit, and shrinking.
    WaningCrescent,
}

const PHASES: [MoonPhase; 8] = {
    use MoonPhase::*;
    [
        New,
        WaxingCrescent,
        FirstQuarter,
        WaxingGibbous,
        Full,
        WaningGibbous,
        LastQuarter,
        WaningCrescent,
    ]
};
const SUN_PERIGEE: f64 = 282.596_403;
/// A Julian date in UTC, which at present is 69 s behind the series' own time scale.
const NEW_MOON_2000: f64 = 2_451_550.097_66 - 69.0 / 86_400.0;
const MONTH: f64 = 29.530_588_861;

/// Multiples of twice the elongation and of the Moon's and Sun's anomalies; then kilometres.
const DISTANCE_TERMS: [[f64; 4]; 8] = [
    [0.0, 1.0, 0.0, -20_905.4],
    [1.0, -1.0, 0.0, -3_699.1],
    [1.0, 0.0, 0.0, -2_956.0],
    [0.0, 2.0, 0.0, -569.9],
    [1.0, -2.0, 0.0, 246.2],
    [1.0, 0.0, -1.0, -204.6],
    [1.0, 1.0, 0.0, -170.7],
    [1.0, -1.0, -1.0, -152.1],
];

/// Multiples of the Moon's and Sun's anomalies and of the argument of latitude; then the correction
/// in units of 0.00001 day to a new moon, a quarter and a full moon.
const QUARTER_TERMS: [([i8; 3], [i32; 3]); 14] = [
    ([1, 0, 0], [-40_720, -62_801, -40_614]),
    ([0, 1, 0], [17_241, 17_172, 17_302]),
    ([2, 0, 0], [1_608, 862, 1_614]),
    ([0, 0, 2], [1_039, 804, 1_043]),
    ([1, -1, 0], [739, 454, 734]),
    ([1, 1, 0], [-514, -1_183, -515]),
    ([0, 2, 0], [208, 204, 209]),
    ([1, 0, -2], [-111, -180, -111]),
    ([1, 0, 2], [-57, -70, -57]),
    ([2, 1, 0], [56, 27, 56]),
    ([3, 0, 0], [-42, -40, -42]),
    ([0, 1, 2], [42, 32, 42]),
    ([0, 1, -2], [38, 32, 38]),
    ([2, -1, 0], [-24, -34, -24]),
];

/// The Julian date of quarter number `index`, counted from the first new moon of 2000.
fn quarter(index: i64) -> f64 {
    let months = index as f64 / 4.0;
    let centuries_squared = (months / 1_236.85).powi(2);
    let moon = 201.5643 + 385.816_935_28 * months + 0.010_758_2 * centuries_squared;
    let sun = 2.5534 + 29.105_356_7 * months;
    let latitude = 160.7108 + 390.670_502_84 * months - 0.001_611_8 * centuries_squared;
    let (column, side) = [(0, 0.0), (1, 1.0), (2, 0.0), (1, -1.0)][index.rem_euclid(4) as usize];
    let terms = QUARTER_TERMS.iter().map(|(multiples, sizes)| {
        let [m, s, l] = multiples.map(f64::from);
        f64::from(sizes[column]) * sin(m * moon + s * sun + l * latitude)
    });
    let correction = terms.sum::<f64>() + side * (306.0 - 38.0 * cos(sun) + 26.0 * cos(moon));
    NEW_MOON_2000 + MONTH * months + 0.000_154_37 * centuries_squared + correction / 1e5
}

/// Solves Kepler's equation for the Earth's orbit.
fn true_anomaly(mean: f64) -> f64 {
    const E: f64 = 0.016_718;
    let mean = mean.to_radians();
    let eccentric = (0..4).fold(mean, |x, _| {
        x - (x - E * x.sin() - mean) / (1.0 - E * x.cos())
    });
    2.0 * (((1.0 + E) / (1.0 - E)).sqrt() * (eccentric / 2.0).tan())
        .atan()
        .to_degrees()
}

fn sin(degrees: f64) -> f64 {
    degrees.to_radians().sin()
}

fn cos(degrees: f64) -> f64 {
    degrees.to_radians().cos()
}
