//! Places orders over a logged-in WebSocket, each exactly once, although the link drops.
//!
//! The embedded venue cuts the link twice: once after it has executed an order, and once before.
//! To the client both look the same, so it asks over HTTP what happened.

mod protocol;
mod venue;

use std::time::Duration;

use actix_tether::{BoxError, Manager, http, limit::Budget, ws};
use protocol::{Key, SIGNATURE_LIFE, Trading};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

#[derive(Serialize)]
struct Order {
    /// Ours, so that the order can be looked up when no reply came.
    client_id: &'static str,
    quantity: u32,
}

#[derive(Deserialize)]
struct Placed {
    order_id: usize,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Answer {
    Placed(Placed),
    Refused { error: String },
}

#[actix::main]
async fn main() -> Result<(), BoxError> {
    let key = Key::new(b"a secret for this example");
    let (venue, executed) = venue::start(key.clone());
    let manager = Manager::start();
    let desk = Desk::open(&manager, &venue.ws_url("/trade"), &venue.http_url(""), key).await?;

    let names = ["calm", venue::DROPPED_AFTER, venue::DROPPED_BEFORE];
    for client_id in names {
        let order = Order {
            client_id,
            quantity: 5,
        };
        let placed = timeout(Duration::from_secs(60), desk.place(&order)).await??;
        println!("{client_id}: is order {}", placed.order_id);
    }
    manager.shutdown(Duration::from_secs(5)).await;

    if *executed.borrow() != names {
        return Err(format!("the venue executed {:?}", executed.borrow()).into());
    }
    println!("the venue executed each order once");
    Ok(())
}

struct Desk {
    socket: ws::Connection,
    api: http::Host,
}

impl Desk {
    async fn open(
        manager: &Manager,
        ws_url: &str,
        http_url: &str,
        key: Key,
    ) -> Result<Self, BoxError> {
        // The venue counts both routes together.
        let budget = Budget::rolling(10, Duration::from_secs(1))?;
        let http_key = key.clone();
        let api = http::Config::new(http_url)?
            .budget(budget.clone())
            .sign(move |request| {
                let signature = http_key.sign(request.path_and_query());
                Ok(request.set_header("x-signature", signature)?)
            });
        let socket = ws::Config::new(ws_url)?
            .budget(budget)
            .protocol(move || Trading(key.clone()));
        Ok(Self {
            socket: manager.connection(socket).await?,
            api: manager.host(api).await?,
        })
    }

    /// Sends the order again only when it is certain that the venue does not have it.
    async fn place(&self, order: &Order) -> Result<Placed, BoxError> {
        for _ in 0..5 {
            self.socket.connect().await?;
            let error = match self.socket.call(ws::Call::new(order)?).await {
                Ok(reply) => match reply.json()? {
                    Answer::Placed(placed) => return Ok(placed),
                    Answer::Refused { error } if error == "expired" => continue,
                    Answer::Refused { error } => return Err(error.into()),
                },
                Err(error) => error,
            };
            println!("{}: {error}", order.client_id);
            if error.may_have_been_sent()
                && let Some(placed) = self.reconcile(order).await?
            {
                return Ok(placed);
            }
        }
        Err(format!("{} could not be placed", order.client_id).into())
    }

    async fn reconcile(&self, order: &Order) -> Result<Option<Placed>, BoxError> {
        if let Some(placed) = self.look_up(order).await? {
            return Ok(Some(placed));
        }
        // It may still be on its way. "Not found" is final only once its signature has expired.
        // Against a real venue, add the error of your clock.
        sleep(SIGNATURE_LIFE).await;
        self.look_up(order).await
    }

    async fn look_up(&self, order: &Order) -> Result<Option<Placed>, BoxError> {
        let request = self.api.get("/order").query("client_id", order.client_id);
        let reply = request.accept([200, 404]).send().await?;
        println!("{}: the lookup says {}", order.client_id, reply.status());
        Ok(reply
            .status()
            .is_success()
            .then(|| reply.json())
            .transpose()?)
    }
}
