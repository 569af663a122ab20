//! Rare orders of events that once broke a promise. Seeds drift as the code changes; these do not.

use std::{panic::resume_unwind, time::Duration};

use actix_tether::{
    Manager,
    testkit::{Venue, simulate},
    ws::{self, RotateError},
};
use tokio::time::{sleep, timeout};

const LONG: Duration = Duration::from_secs(60);

#[test]
fn a_panic_during_the_cutover_still_answers_rotate() {
    struct Fragile;

    impl ws::Protocol for Fragile {
        fn retire(&mut self, _: &mut ws::Session) {
            resume_unwind(Box::new("on purpose"));
        }
    }

    simulate(1, async {
        let venue = Venue::builder().echo().build();
        let config = config(&venue).protocol(|| Fragile);
        let feed = Manager::start().connection(config).await.unwrap();
        feed.connect().await.unwrap();
        let result = timeout(LONG, feed.rotate()).await;
        assert!(
            matches!(result, Ok(Err(RotateError::NotWorking))),
            "{result:?}"
        );
    });
}

#[test]
fn a_message_for_the_new_server_does_not_go_to_an_old_one_that_is_failing() {
    simulate(1, async {
        let (old, new) = (Venue::start(), Venue::start());
        let feed = Manager::start().connection(config(&old)).await.unwrap();
        feed.connect().await.unwrap();
        let session = old.accept().await;
        session.send("last valid message");
        session.send_raw(&b"\x83\x00"[..]);
        sleep(Duration::from_millis(1)).await;

        drop(feed.reconfigure(config(&new)));
        feed.send(ws::Outgoing::new("order").keep()).await.unwrap();
        sleep(LONG).await;
        assert_eq!(old.record().texts(), [""; 0]);
        assert_eq!(new.record().texts(), ["order"]);
    });
}

fn config(venue: &Venue) -> ws::Config {
    ws::Config::new(venue.ws_url("/")).unwrap().net(venue.net())
}
