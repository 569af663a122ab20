//! A stand-in for the exchange on loopback. It would execute a repeated order twice.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::SystemTime,
};

use actix_tether::testkit::{self, Reply, Session, Venue};
use serde_json::{Value, json};

use crate::protocol::{Key, Request};

/// The link drops after this order has been executed.
pub(crate) const DROPPED_AFTER: &str = "dropped-after";
/// The link drops before this order is executed, the first time.
pub(crate) const DROPPED_BEFORE: &str = "dropped-before";

/// The client ids of the executed orders.
type Executed = Rc<RefCell<Vec<String>>>;

struct Exchange {
    key: Key,
    executed: Executed,
    has_lost_one: Cell<bool>,
}

pub(crate) fn start(key: Key) -> (Venue, Executed) {
    let executed = Executed::default();
    let exchange = Rc::new(Exchange {
        key,
        executed: executed.clone(),
        has_lost_one: Cell::new(false),
    });
    let rest = exchange.clone();
    let venue = Venue::builder()
        .route("GET", "/order", move |request| rest.look_up(request))
        .on_session(async move |session| exchange.serve(&session).await);
    (venue.build(), executed)
}

impl Exchange {
    async fn serve(&self, session: &Session) {
        let mut logged_in = false;
        while let Some(message) = session.recv().await {
            let request: Request =
                serde_json::from_slice(message.bytes()).expect("the client sends requests");
            let mut reply = if request.signature != self.key.sign(&request.signed_text()) {
                json!({ "error": "bad signature" })
            } else if request.expires < SystemTime::now() {
                json!({ "error": "expired" })
            } else if request.op == "login" {
                logged_in = true;
                json!({})
            } else if !logged_in {
                json!({ "error": "not logged in" })
            } else if let Some(order_id) = self.execute(&request.body) {
                json!({ "order_id": order_id })
            } else {
                return session.reset();
            };
            reply["id"] = request.id.into();
            session.send(reply);
        }
    }

    /// The order's number, or `None` if the link is to drop.
    fn execute(&self, order: &str) -> Option<usize> {
        let order: Value = serde_json::from_str(order).ok()?;
        let client_id = order["client_id"].as_str()?;
        if client_id == DROPPED_BEFORE && !self.has_lost_one.replace(true) {
            return None;
        }
        let mut executed = self.executed.borrow_mut();
        executed.push(client_id.into());
        (client_id != DROPPED_AFTER).then_some(executed.len())
    }

    fn look_up(&self, request: &testkit::Request) -> Reply {
        if request.header("x-signature") != Some(&self.key.sign(request.target())) {
            return Reply::status(401);
        }
        let wanted = request.query("client_id").unwrap_or_default();
        match self.executed.borrow().iter().position(|it| *it == wanted) {
            Some(index) => Reply::json(&json!({ "order_id": index + 1 })),
            None => Reply::status(404),
        }
    }
}
