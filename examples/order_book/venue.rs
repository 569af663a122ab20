//! A stand-in for the exchange on loopback, which loses one update on purpose.

use std::{cell::RefCell, rc::Rc, time::Duration};

use actix_tether::testkit::{Metered, Reply, Session, Venue};
use serde_json::{Value, json};

use crate::book::{Book, Delta};

/// The update that no subscriber is sent, counted from the first subscription.
const LOST: usize = 80;

pub(crate) struct Embedded {
    venue: Venue,
    market: Rc<RefCell<Market>>,
}

#[derive(Default)]
struct Market {
    history: Vec<Delta>,
    subscribers: Vec<(Session, Value)>,
}

impl Embedded {
    pub(crate) fn start() -> Self {
        let market = Rc::new(RefCell::new(Market::default()));
        let (rest, streams, clock) = (market.clone(), market.clone(), market.clone());
        let venue = Venue::builder()
            .limit(Metered::Requests, 2_400, Duration::from_secs(60))
            .weigh(|_| 20)
            .route("GET", "/fapi/v1/depth", move |_| {
                Reply::json(&rest.borrow().book_at(u64::MAX).snapshot())
            })
            .on_session(async move |session| {
                let request: Value = session.recv_json().await;
                session.send(json!({ "result": null, "id": request["id"] }));
                let stream = request["params"][0].clone();
                streams.borrow_mut().subscribers.push((session, stream));
            })
            .build();
        actix::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_millis(5)).await;
                clock.borrow_mut().tick();
            }
        });
        Self { venue, market }
    }

    pub(crate) fn urls(&self) -> (String, String) {
        (self.venue.ws_url("/stream"), self.venue.http_url(""))
    }

    pub(crate) fn book_at(&self, update_id: u64) -> Book {
        self.market.borrow().book_at(update_id)
    }
}

impl Market {
    fn tick(&mut self) {
        if self.subscribers.is_empty() {
            return;
        }
        let level = |cents: u32| {
            let price = format!("{}.{:02}", cents / 100, cents % 100);
            vec![(price, fastrand::u32(0..9).to_string())]
        };
        let previous_id = self.history.last().map_or(0, |it| it.update_id);
        let delta = Delta {
            previous_id,
            update_id: previous_id + fastrand::u64(1..20),
            bids: level(fastrand::u32(9_000..10_000)),
            asks: level(fastrand::u32(10_000..11_000)),
        };
        if self.history.len() != LOST {
            for (session, stream) in &self.subscribers {
                session.send(json!({ "stream": stream, "data": delta }));
            }
        }
        self.history.push(delta);
    }

    fn book_at(&self, update_id: u64) -> Book {
        let mut book = Book::default();
        for delta in self.history.iter().filter(|it| it.update_id <= update_id) {
            book.apply(delta.clone()).expect("the venue writes numbers");
        }
        book
    }
}
