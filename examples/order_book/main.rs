//! Keeps an order book from a REST snapshot and WebSocket deltas, in Binance's futures format.
//!
//! With no argument it follows an embedded venue through a lost update and a rotation, then checks
//! its book against the venue's. For the real thing:
//!
//! ```text
//! cargo run --example order_book -- wss://fstream.binance.com/stream https://fapi.binance.com
//! ```

mod book;
mod protocol;
mod venue;

use std::{process::ExitCode, time::Duration};

use actix_tether::{
    BoxError, Manager, http,
    limit::{Budget, Limit},
    ws::{self, Event},
};
use book::{Book, Delta};
use clap::Parser;
use futures::StreamExt;
use tokio::time::timeout;

/// Keeps an order book in step with a venue, and prints its best prices.
#[derive(Parser)]
struct Args {
    /// The combined-stream endpoint [default: an embedded venue]
    #[arg(requires = "http_url")]
    ws_url: Option<String>,
    /// The REST origin
    http_url: Option<String>,
    /// The market to follow
    #[arg(long, default_value = "BTCUSDT")]
    symbol: String,
    /// How long to follow a real venue
    #[arg(long, default_value_t = 30)]
    seconds: u64,
}

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

#[actix::main]
async fn main() -> ExitCode {
    let (args, manager) = (Args::parse(), Manager::start());
    let result = match args.ws_url.as_deref().zip(args.http_url.as_deref()) {
        Some(urls) => follow(&manager, urls, &args).await,
        None => demonstrate(&manager, &args.symbol).await,
    };
    manager.shutdown(5 * SECOND).await;
    if let Err(error) = &result {
        eprintln!("order_book: {error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

async fn follow(manager: &Manager, urls: (&str, &str), args: &Args) -> Result<(), BoxError> {
    let mut market = Market::open(manager, urls, &args.symbol).await?;
    let time = Duration::from_secs(args.seconds);
    timeout(time, market.run_until(|_| false))
        .await
        .unwrap_or(Ok(()))?;
    println!(
        "{}",
        market
            .book
            .ok_or("the book was not in step when the time was up")?
    );
    Ok(())
}

async fn demonstrate(manager: &Manager, symbol: &str) -> Result<(), BoxError> {
    let venue = venue::Embedded::start();
    let (ws_url, http_url) = venue.urls();
    let mut market = Market::open(manager, (&ws_url, &http_url), symbol).await?;
    let script = async {
        market
            .run_until(|it| it.holes > 0 && it.book.is_some())
            .await?;
        market.feed.rotate().await?;
        let enough = market.deltas + 100;
        market.run_until(|it| it.deltas >= enough).await
    };
    timeout(MINUTE, script).await??;
    let book = market
        .book
        .filter(|it| *it == venue.book_at(it.update_id()));
    println!("{}", book.ok_or("the book differs from the venue's")?);
    let (holes, rotations) = (market.holes, market.feed.stats().rotations);
    println!("the book equals the venue's (holes: {holes}, rotations: {rotations})");
    Ok(())
}

struct Market {
    symbol: String,
    api: http::Host,
    feed: ws::Connection,
    events: ws::Events,
    /// `None` while it cannot be trusted.
    book: Option<Book>,
    deltas: u64,
    holes: u64,
}

impl Market {
    async fn open(
        manager: &Manager,
        (ws_url, http_url): (&str, &str),
        symbol: &str,
    ) -> Result<Self, BoxError> {
        // The limits of USD-M futures in 2026. Check them against the venue's documentation.
        let api = http::Config::new(http_url)?
            .budget(Budget::new([Limit::aligned("weight", 2_400, MINUTE)])?)
            .used_header("weight", "X-MBX-USED-WEIGHT-1M")?;
        let feed = ws::Config::new(ws_url)?
            .protocol(|| protocol::Futures)
            .budget(Budget::rolling(10, SECOND)?)
            .rotate_after(23 * 60 * MINUTE);
        let (api, feed) = (manager.host(api).await?, manager.connection(feed).await?);
        let topic = format!("{}@depth@100ms", symbol.to_lowercase());
        let events = feed.subscriber().topic(&topic).events();
        feed.join(ws::Join::new(topic).quiet_after(MINUTE));
        feed.connect();
        Ok(Self {
            symbol: symbol.to_uppercase(),
            api,
            feed,
            events,
            book: None,
            deltas: 0,
            holes: 0,
        })
    }

    async fn run_until(&mut self, done: impl Fn(&Self) -> bool) -> Result<(), BoxError> {
        while !done(self) {
            match self.events.next().await.ok_or("the feed is gone")? {
                Event::Message(message) => {
                    self.apply(message.json::<protocol::Data<_>>()?.data)
                        .await?
                }
                Event::Rotated(_) => println!("moved to a new socket"),
                Event::Error(error) => eprintln!("{error}"),
                Event::Stopped(why) => return Err(why.into()),
                event if event.marks_hole() => {
                    println!("out of step: {event:?}");
                    (self.book, self.holes) = (None, self.holes + 1);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Later deltas wait in the subscriber's queue while a snapshot is fetched.
    async fn apply(&mut self, delta: Delta) -> Result<(), BoxError> {
        if self.book.is_none() {
            let depth = self.api.get("/fapi/v1/depth").query("symbol", &self.symbol);
            let reply = depth.query("limit", 1_000).weight(20).send().await?;
            let book = Book::new(reply.json()?)?;
            println!("snapshot: {book}");
            self.book = Some(book);
        }
        // A snapshot that is older than the stream cannot be joined to it, so the next is tried.
        self.book.take_if(|book| !book.reaches(&delta));
        if let Some(book) = &mut self.book {
            book.apply(delta)?;
            self.deltas += 1;
            if self.deltas.is_multiple_of(50) {
                println!("{book}");
            }
        }
        Ok(())
    }
}
