//! The feed that the gateway relays when it is given no config file.

use std::time::Duration;

use actix_tether::testkit::{Session, Venue};
use serde_json::json;

pub(crate) fn start() -> Venue {
    Venue::builder().unrecorded().on_session(trades).build()
}

async fn trades(session: Session) {
    session.recv().await;
    let mut ticks = tokio::time::interval(Duration::from_millis(100));
    for number in (0_u64..).take_while(|_| session.is_open()) {
        match number % 10 {
            // A feed's text is not to be trusted, and the page must show it as it is.
            0 => session
                .send("<b>Notice</b>\n\n<img src=x onerror=\"document.title='broken'\"> & more"),
            _ => session
                .send(json!({ "trade": number, "price": 64_250 + number * 7 % 23 }).to_string()),
        }
        ticks.tick().await;
    }
}
