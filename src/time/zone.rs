//! The short zone names that traders use, on top of the tz database.

use jiff::tz::TimeZone;

use super::{CalendarError, iso};

/// Finds a zone by its tz name (`America/New_York`), an offset (`Z`, `+05:30`) or an abbreviation.
///
/// | Abbreviations, in any case | Meaning |
/// |---|---|
/// | `WET`, `CET`, `EET`, `KYIV`, `ET`, `NY`, `CT` | Lisbon, Brussels, Athens, Kyiv, New York (twice), Chicago, with summer time |
/// | `GMT`, `UTC`, `WEST`, `CEST`, `EEST` | fixed at 0, 0, +1, +2, +3 |
/// | `TRT`, `BYT`, `GST`, `KZT`, `IST` | Istanbul, Minsk, Dubai, Almaty, Kolkata |
/// | `WIB`, `WITA`, `WIT`, `ICT`, `MYT` | Jakarta, Makassar, Jayapura, Bangkok, Kuala Lumpur |
/// | `SGT`, `PHT`, `HKT`, `JST`, `KST` | Singapore, Manila, Hong Kong, Tokyo, Seoul |
///
/// A local time in a skipped hour moves forward by the gap, and one in a repeated hour is the first
/// of the two. [`TimeZone::to_ambiguous_timestamp`] offers the other choices.
pub fn zone(name: &str) -> Result<TimeZone, CalendarError> {
    let name = name.trim();
    let name = match name.to_ascii_uppercase().as_str() {
        "GMT" | "UTC" | "Z" => return Ok(TimeZone::UTC),
        "WEST" => "+01",
        "CEST" => "+02",
        "EEST" => "+03",
        "WET" => "Europe/Lisbon",
        "CET" => "Europe/Brussels",
        "EET" => "Europe/Athens",
        "KYIV" => "Europe/Kyiv",
        "ET" | "NY" => "America/New_York",
        "CT" => "America/Chicago",
        "TRT" => "Europe/Istanbul",
        "BYT" => "Europe/Minsk",
        "GST" => "Asia/Dubai",
        "KZT" => "Asia/Almaty",
        "IST" => "Asia/Kolkata",
        "WIB" => "Asia/Jakarta",
        "WITA" => "Asia/Makassar",
        "WIT" => "Asia/Jayapura",
        "ICT" => "Asia/Bangkok",
        "MYT" => "Asia/Kuala_Lumpur",
        "SGT" => "Asia/Singapore",
        "PHT" => "Asia/Manila",
        "HKT" => "Asia/Hong_Kong",
        "JST" => "Asia/Tokyo",
        "KST" => "Asia/Seoul",
        _ => name,
    };
    if name.starts_with(['+', '-']) {
        return Ok(TimeZone::fixed(iso::offset(name)?));
    }
    Ok(TimeZone::get(name)?)
}
