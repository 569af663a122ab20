//! Tests of `time`. A "row" is one of the values that Time Shield's own tests expect.

mod calendar;
#[cfg(feature = "astronomy")]
mod moon;
mod ntp;
mod ntp_server;
mod text;
mod venue;

use actix_tether::time::jiff::Timestamp;

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn second(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}
