//! Candle lengths, and the periods into which they cut time.

use std::{fmt, str::FromStr, time::Duration};

use jiff::{SignedDuration, Timestamp, civil::Date, tz::Offset};
use serde::{Deserialize, Deserializer, de};

use super::CalendarError;

/// The length of a candle, such as `M15`, `4h` or `2 weeks`.
///
/// Periods are in UTC. Weeks start on Monday; months, quarters and years follow the calendar from
/// January 1970; all other periods count from the Unix epoch.
///
/// | Form | Units |
/// |---|---|
/// | unit, number | `S`, `M` (minutes), `H`, `D`, `W`, `MN`, `Q`, `Y` |
/// | optional number, unit | `ms`, `s`, `m` (minutes), `h`, `d`, `w`, `M` (months), `q`, `y`, or a word such as `min` or `hours` |
///
/// Case matters only between `1m` and `1M`.
///
/// ```
/// use actix_tether::time::Timeframe;
///
/// let candle: Timeframe = "4h".parse()?;
/// let start = candle.start("2024-06-21T13:07:00Z".parse()?);
/// assert_eq!(start.to_string(), "2024-06-21T12:00:00Z");
/// # Ok::<(), actix_tether::BoxError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timeframe {
    length: Length,
    shift: SignedDuration,
}

impl Timeframe {
    /// Periods of `length`, which must be a whole number of milliseconds.
    pub fn every(length: Duration) -> Result<Self, CalendarError> {
        let whole = length.subsec_nanos().is_multiple_of(1_000_000);
        let millis = i64::try_from(length.as_millis()).ok().filter(|_| whole);
        Self::new(Length::Millis(1), millis)
    }

    /// Moves every boundary later by `shift`: -8 h gives the days of UTC+8, and -24 h gives weeks
    /// that start on Sunday. The shift is no part of the text form.
    #[must_use]
    pub fn shifted(mut self, shift: SignedDuration) -> Self {
        self.shift = shift;
        self
    }

    /// The first instant of the period that holds `time`, or else [`Timestamp::MIN`].
    pub fn start(&self, time: Timestamp) -> Timestamp {
        self.boundary(self.index(time))
    }

    /// The first instant after the period that holds `time`, or else [`Timestamp::MAX`].
    pub fn end(&self, time: Timestamp) -> Timestamp {
        self.boundary(self.index(time) + 1)
    }

    /// The length, taking a month as 30 days and a year as 365.
    pub fn nominal(&self) -> Duration {
        let millis = match self.length {
            Length::Millis(millis) => millis,
            Length::Weeks(weeks) => weeks * 7 * DAY,
            Length::Months(months) => (months / 12 * 365 + months % 12 * 30) * DAY,
        };
        Duration::from_millis(millis.unsigned_abs())
    }

    /// `count` times `unit`, from 1 ms up to about 10,000 years.
    fn new(unit: Length, count: Option<i64>) -> Result<Self, CalendarError> {
        let times = |unit: i64, most| count?.checked_mul(unit).filter(|n| (1..=most).contains(n));
        let length = match unit {
            Length::Millis(unit) => times(unit, 3_650_000 * DAY).map(Length::Millis),
            Length::Weeks(unit) => times(unit, 520_000).map(Length::Weeks),
            Length::Months(unit) => times(unit, 120_000).map(Length::Months),
        };
        let length = length.ok_or(CalendarError::OutOfRange {
            what: "the timeframe",
        })?;
        Ok(Self {
            length,
            shift: SignedDuration::ZERO,
        })
    }

    /// The number of the period that holds `time`.
    pub(super) fn index(&self, time: Timestamp) -> i128 {
        let nanos = time.as_nanosecond() - self.shift.as_nanos();
        if let Length::Months(months) = self.length {
            let date = Offset::UTC.to_datetime(saturating(nanos));
            let month = (i128::from(date.year()) - 1970) * 12 + i128::from(date.month()) - 1;
            return month.div_euclid(months.into());
        }
        (nanos - self.origin()).div_euclid(self.nominal().as_nanos().cast_signed())
    }

    fn boundary(&self, index: i128) -> Timestamp {
        let nanos = if let Length::Months(months) = self.length {
            let month = index * i128::from(months);
            let first = i16::try_from(1970 + month.div_euclid(12)).ok();
            match first.and_then(|year| Date::new(year, month.rem_euclid(12) as i8 + 1, 1).ok()) {
                Some(first) => first.duration_since(Date::constant(1970, 1, 1)).as_nanos(),
                None if month < 0 => return Timestamp::MIN,
                None => return Timestamp::MAX,
            }
        } else {
            self.origin() + index * self.nominal().as_nanos().cast_signed()
        };
        saturating(nanos + self.shift.as_nanos())
    }

    /// In nanoseconds. The epoch is a Thursday, so weeks count from four days later.
    fn origin(&self) -> i128 {
        match self.length {
            Length::Weeks(_) => i128::from(4 * DAY) * 1_000_000,
            _ => 0,
        }
    }
}

impl FromStr for Timeframe {
    type Err = CalendarError;

    fn from_str(text: &str) -> Result<Self, CalendarError> {
        let (text, digit) = (text.trim(), |c: char| c.is_ascii_digit());
        let unit_first = text.ends_with(digit);
        let (number, unit) = if unit_first {
            let unit = text.trim_end_matches(digit);
            (&text[unit.len()..], unit)
        } else {
            let unit = text.trim_start_matches(digit);
            (&text[..text.len() - unit.len()], unit.trim_start())
        };
        let unit = match unit.to_ascii_lowercase().as_str() {
            "m" if unit == "M" && !unit_first => Length::Months(1),
            "ms" => Length::Millis(1),
            "s" | "sec" | "secs" | "second" | "seconds" => Length::Millis(1_000),
            "m" | "min" | "mins" | "minute" | "minutes" => Length::Millis(60_000),
            "h" | "hr" | "hrs" | "hour" | "hours" => Length::Millis(3_600_000),
            "d" | "day" | "days" => Length::Millis(DAY),
            "w" | "week" | "weeks" => Length::Weeks(1),
            "mn" | "mo" | "mon" | "month" | "months" => Length::Months(1),
            "q" | "quarter" | "quarters" => Length::Months(3),
            "y" | "year" | "years" => Length::Months(12),
            _ => {
                return Err(CalendarError::Malformed {
                    expected: "a timeframe such as M15, 4h or 2 weeks",
                });
            }
        };
        Self::new(
            unit,
            if number.is_empty() {
                Some(1)
            } else {
                number.parse().ok()
            },
        )
    }
}

/// The form that most venues use: `15m`, `4h`, `1w`, `1M`.
impl fmt::Display for Timeframe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, unit) = match self.length {
            Length::Millis(millis) => [(DAY, "d"), (3_600_000, "h"), (60_000, "m"), (1_000, "s")]
                .into_iter()
                .find(|(size, _)| millis % size == 0)
                .map_or((millis, "ms"), |(size, unit)| (millis / size, unit)),
            Length::Weeks(weeks) => (weeks, "w"),
            Length::Months(months) => (months, "M"),
        };
        write!(f, "{count}{unit}")
    }
}

impl<'de> Deserialize<'de> for Timeframe {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?
            .parse()
            .map_err(de::Error::custom)
    }
}

/// The timestamp nearest to `nanos` after the epoch.
pub(super) fn saturating(nanos: i128) -> Timestamp {
    Timestamp::from_nanosecond(nanos).unwrap_or(if nanos < 0 {
        Timestamp::MIN
    } else {
        Timestamp::MAX
    })
}

/// In milliseconds.
const DAY: i64 = 86_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Length {
    Millis(i64),
    Weeks(i64),
    Months(i64),
}
