//! ISO 8601 as it is found in feeds and exports, which is looser than jiff accepts.

use jiff::{
    ZonedDateTime,
    civil::{Date, ISOWeekDate, Time, Weekday},
    tz::{Offset, TimeZone},
};

use super::CalendarError;

/// Reads a date with an optional time and offset. With no offset it is in UTC.
///
/// | Part | Forms |
/// |---|---|
/// | Date | `2024-07-08`, `2024/07/08`, `2024.07.08`, `20240708`, `2024-190`, `2024-W28-1`, `2024W28` |
/// | Time, after `T` or spaces | `12`, `12:34`, `123456`, `12:34:56.789`, `12:34:56,789` |
/// | Offset | `Z`, `+05`, `+0530`, `+05:30` |
///
/// Digits past the nanosecond are dropped, and a leap second is read as second 59.
///
/// ```
/// let time = actix_tether::time::parse("2024/07/08 12:34:56 +0530")?;
/// assert_eq!(time.timestamp().as_second(), 1_720_422_296);
/// # Ok::<(), actix_tether::BoxError>(())
/// ```
pub fn parse(text: &str) -> Result<ZonedDateTime, CalendarError> {
    let text = text.trim();
    let separator = |c: char| c == 'T' || c == 't' || c.is_whitespace();
    let (day, rest) = text.split_once(separator).unwrap_or((text, "00"));
    let (clock, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let local = date(day)?.to_datetime(time(clock.trim())?);
    let offset = if zone.is_empty() {
        Offset::UTC
    } else {
        offset(zone)?
    };
    Ok(local.to_zoned_datetime(TimeZone::fixed(offset))?)
}

/// Reads `Z`, `+hh`, `+hhmm` or `+hh:mm`.
pub(super) fn offset(text: &str) -> Result<Offset, CalendarError> {
    let malformed = CalendarError::Malformed {
        expected: "an offset such as Z or +05:30",
    };
    if text.eq_ignore_ascii_case("Z") {
        return Ok(Offset::UTC);
    }
    let mut text = Cursor(text);
    let (Some(sign), Some(hours)) = (text.sign(), text.digits(2)) else {
        return Err(malformed);
    };
    let minutes = if text.skip(&[':']) || !text.0.is_empty() {
        text.digits(2)
    } else {
        Some(0)
    };
    let minutes = minutes.filter(|_| text.0.is_empty()).ok_or(malformed)?;
    if hours > 23 || minutes > 59 {
        return Err(CalendarError::OutOfRange { what: "the offset" });
    }
    Ok(Offset::from_seconds(
        i32::from(sign * (hours * 60 + minutes)) * 60,
    )?)
}

fn date(text: &str) -> Result<Date, CalendarError> {
    const SEPARATORS: &[char] = &['-', '/', '.'];
    let malformed = || CalendarError::Malformed {
        expected: "a date such as 2024-07-08 or 2024-W28-1",
    };
    let mut text = Cursor(text);
    let year = text.sign().unwrap_or(1) * text.digits(4).ok_or_else(malformed)?;
    let separated = text.skip(SEPARATORS);
    let date = if text.skip(&['W', 'w']) {
        let week = text.digits(2).ok_or_else(malformed)?;
        let day = if text.skip(&['-']) || !text.0.is_empty() {
            text.digits(1)
        } else {
            Some(1)
        };
        let day = Weekday::from_monday_one_offset(day.ok_or_else(malformed)? as i8)?;
        ISOWeekDate::new(year, week as i8, day)?.date()
    } else if text.0.len() == 3 {
        let day = text.digits(3).ok_or_else(malformed)?;
        Date::new(year, 1, 1)?.with().day_of_year(day).build()?
    } else {
        let month = text
            .digits(2)
            .filter(|_| text.skip(SEPARATORS) == separated);
        let (month, day) = month.zip(text.digits(2)).ok_or_else(malformed)?;
        Date::new(year, month as i8, day as i8)?
    };
    text.0.is_empty().then_some(date).ok_or_else(malformed)
}

fn time(text: &str) -> Result<Time, CalendarError> {
    if !text
        .bytes()
        .all(|byte| matches!(byte, b'0'..=b'9' | b':' | b'.' | b','))
    {
        return Err(CalendarError::Malformed {
            expected: "a time such as 12:34:56.789",
        });
    }
    let text = match text
        .find(['.', ','])
        .and_then(|dot| text.split_at_checked(dot + 10))
    {
        Some((nanos, rest)) if rest.bytes().all(|byte| byte.is_ascii_digit()) => nanos,
        _ => text,
    };
    // Without the `T`, jiff refuses a time such as 1214 that could also be a month and day.
    Ok(format!("T{text}").parse()?)
}

/// The text that is still to be read.
struct Cursor<'a>(&'a str);

impl Cursor<'_> {
    fn skip(&mut self, any_of: &[char]) -> bool {
        self.0
            .strip_prefix(any_of)
            .inspect(|rest| self.0 = rest)
            .is_some()
    }

    fn sign(&mut self) -> Option<i16> {
        if self.skip(&['-']) {
            Some(-1)
        } else {
            self.skip(&['+']).then_some(1)
        }
    }

    fn digits(&mut self, count: usize) -> Option<i16> {
        let (digits, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        digits
            .parse()
            .ok()
            .filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))
    }
}
