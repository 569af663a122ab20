//! Kraken spot, WebSocket v2. Facts checked on 2026-12-23.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use parking_lot::Mutex;
use ring::{digest, hmac};
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::{
    MINUTE, Names, SECOND, budget, emit,
    json::{Iso, Number, Text, best, peek},
    rest::{self, Signer},
    round_up, rules,
};
use crate::{
    BoxError, ConfigError,
    http::{self, Verdict},
    limit::{Backoff, Budget, Limit, system_time},
    markets::{Channel, Keys, Level, Side, Topic, Trade, Update, Venue},
    ws::{self, Items, Meaning, Message, Payload, Rules, Session},
};

/// An error names its pair and not its channel, so the request's id carries a place in this list.
const CHANNELS: [&str; 3] = ["book", "trade", "ticker"];

/// Kraken spot, with symbols such as `BTC/USD`. It has no test network. Clones share the limits of
/// one address and one key, and the key's rising nonce.
///
/// A book is proved by a checksum of its best 10 levels, and by nothing else. At a greater depth
/// than the usual 10, a message that was lost further out goes unnoticed until its level rises.
///
/// The REST preset sends one request at a time, and adds the nonce and signature to those below
/// `/0/private/`. Its limit is that of the lowest tier. History calls weigh 2; adding and
/// cancelling orders weigh 0, since the venue counts those apart, for each pair.
#[derive(Clone, Debug)]
#[must_use]
pub struct Kraken {
    connects: Budget,
    requests: Budget,
    nonce: Arc<Mutex<u64>>,
}

impl Kraken {
    /// The live venue.
    pub fn new() -> Self {
        Self {
            connects: budget([Limit::rolling("connects", 150, 10 * MINUTE)]),
            requests: budget([Limit::bucket("counter", 15, 33, 100 * SECOND)]),
            nonce: Arc::default(),
        }
    }
}

impl Default for Kraken {
    fn default() -> Self {
        Self::new()
    }
}

impl Venue for Kraken {
    fn name(&self) -> &str {
        "kraken"
    }

    fn ws_origin(&self) -> &str {
        "wss://ws.kraken.com"
    }

    fn http_origin(&self) -> Option<&str> {
        Some("https://api.kraken.com")
    }

    fn depth(&self, wanted: Option<usize>) -> usize {
        round_up(wanted.unwrap_or(10), [10, 25, 100, 500, 1_000])
    }

    fn topic(&self, channel: Channel, symbol: &str, _: usize) -> Option<Topic> {
        let channel = match channel {
            Channel::Book => "book",
            Channel::Quotes => "ticker",
            Channel::Trades => "trade",
        };
        Some(Topic::new("/v2", format!("{channel}:{symbol}")))
    }

    fn connection(&self, url: &str, depth: usize) -> Result<ws::Config, ConfigError> {
        let names = Names::default;
        Ok(ws::Config::new(url)?
            .protocol(move || Public {
                depth,
                names: names(),
            })
            .connect_budget(self.connects.clone())
            // After maintenance Kraken wants 5 s between tries, which this reaches at the fifth.
            .backoff(Backoff::new(Duration::from_millis(625), 30 * SECOND)))
    }

    fn host(&self, origin: &str, keys: Option<Keys>) -> Result<http::Config, ConfigError> {
        let config = rest::host(origin, &self.requests)?.classify(classify);
        let Some(keys) = keys else { return Ok(config) };
        Signer::hmac(&keys)?;
        let secret = (STANDARD.decode(keys.expose_secret()))
            .map_err(|_| rest::bad_keys("Kraken's secret must be base64"))?;
        let (secret, last) = (
            hmac::Key::new(hmac::HMAC_SHA512, &secret),
            self.nonce.clone(),
        );
        // Nonces must arrive in order.
        Ok(config.serial(true).sign(move |attempt| {
            if !attempt.path().starts_with("/0/private/") {
                return Ok(());
            }
            let mut last = last.lock();
            *last = rest::millis(attempt)?.max(*last + 1);
            let body = add_nonce(attempt, *last)?;
            let hash = digest::digest(
                &digest::SHA256,
                &[last.to_string().as_bytes(), &body].concat(),
            );
            let signature = hmac::sign(
                &secret,
                &[attempt.path().as_bytes(), hash.as_ref()].concat(),
            );
            attempt.set_body(body);
            attempt.set_header("API-Key", keys.expose_key())?;
            Ok(attempt.set_header("API-Sign", STANDARD.encode(signature))?)
        }))
    }
}

/// The body, a form or a JSON object, with the nonce in front.
fn add_nonce(attempt: &mut http::Attempt, nonce: u64) -> Result<Vec<u8>, BoxError> {
    let (head, rest) = match attempt.body().trim_ascii_start() {
        [b'{', rest @ ..] if rest.trim_ascii() == b"}" => (format!(r#"{{"nonce":{nonce}"#), rest),
        [b'{', rest @ ..] => (format!(r#"{{"nonce":{nonce},"#), rest),
        [] => (format!("nonce={nonce}"), &[][..]),
        form => (format!("nonce={nonce}&"), form),
    };
    let body = [head.as_bytes(), rest].concat();
    match body[0] {
        b'{' => attempt.set_header("Content-Type", "application/json")?,
        _ => attempt.set_header("Content-Type", "application/x-www-form-urlencoded")?,
    }
    Ok(body)
}

fn classify(response: &http::Response) -> Option<Verdict> {
    let Outcome { error } = response.json().ok()?;
    // Those that start with `W` are warnings.
    let error = error.iter().find(|it| it.starts_with('E'))?;
    let has = |words: &[&str]| words.iter().any(|it| error.starts_with(it));
    if has(&["EGeneral:Temporary lockout"]) {
        Some(Verdict::Pause(15 * MINUTE))
    } else if has(&["EAPI:Rate limit", "EGeneral:Too many"]) {
        Some(rest::throttled(response, 10 * SECOND))
    } else if let Some((_, until)) = error.split_once("Throttled:") {
        let until = Duration::from_secs(until.trim().parse::<u32>().unwrap_or(0).into());
        let wait = (SystemTime::UNIX_EPOCH + until).duration_since(system_time(Instant::now()));
        Some(rest::throttled(
            response,
            wait.unwrap_or(SECOND).min(15 * MINUTE),
        ))
    } else if has(&[
        "EService:Unavailable",
        "EService:Busy",
        "EService:Timeout",
        "EGeneral:Internal",
        "EDatabase:",
    ]) {
        Some(rest::unsure(response))
    } else {
        rest::refused(response)
    }
}

struct Public {
    depth: usize,
    names: Names,
}

impl Public {
    fn request(&self, method: &str, topics: &[&str], session: &Session) -> Option<Payload> {
        let (channel, symbols) = Names::split_group(topics)?;
        let mut params = json!({ "channel": channel, "symbol": symbols });
        match channel {
            "book" => params["depth"] = self.depth.into(),
            "ticker" => params["event_trigger"] = "bbo".into(),
            _ => {}
        }
        let place = CHANNELS.iter().position(|it| *it == channel)?;
        let id = session.request_id() * CHANNELS.len() as u64 + place as u64;
        Some(json!({ "method": method, "params": params, "req_id": id }).into())
    }

    fn answer(&mut self, it: Answer, items: &mut Items, session: &mut Session) {
        let (Some(id), count) = (it.req_id, CHANNELS.len() as u64) else {
            return;
        };
        let (id, channel) = (id / count, CHANNELS[(id % count) as usize]);
        match (
            &*it.method,
            it.result.and_then(|it| it.symbol).or(it.symbol),
            it.error,
        ) {
            ("subscribe", Some(symbol), None) => session.confirm(self.names.of(channel, &symbol)),
            ("subscribe", Some(symbol), Some(why)) => {
                session.refuse(self.names.of(channel, &symbol), why)
            }
            (.., Some(why)) => _ = items.push(Meaning::refusal(id, why)),
            (.., None) => _ = items.push(Meaning::reply(id)),
        }
    }

    fn read_book(&self, it: Entry<'_>, is_snapshot: bool) -> Result<Update, BoxError> {
        let side = |levels: Option<Vec<Order>>| {
            let level = |it: Order| Level {
                price: it.price.0,
                size: it.qty.0,
            };
            levels.unwrap_or_default().into_iter().map(level).collect()
        };
        let update = if is_snapshot {
            Update::snapshot
        } else {
            Update::changes
        };
        Ok(update(side(it.bids), side(it.asks))
            .cut_to(self.depth)
            .checksum(it.checksum.ok_or("the checksum is missing")?, 10, checksum)
            .venue_time(it.timestamp.map(|it| it.0)))
    }
}

impl ws::Protocol for Public {
    fn rules(&self) -> Rules {
        rules().heartbeat(30 * SECOND)
    }

    fn group<'a>(&self, topic: &'a str) -> &'a str {
        Names::split(topic).0
    }

    fn join(&mut self, topics: &[&str], session: &mut Session) -> Option<Payload> {
        self.request("subscribe", topics, session)
    }

    fn leave(&mut self, topics: &[&str], session: &mut Session) -> Option<Payload> {
        self.request("unsubscribe", topics, session)
    }

    fn heartbeat(&mut self, _: &mut Session) -> Option<Payload> {
        Some(r#"{"method":"ping"}"#.into())
    }

    fn read_frame(
        &mut self,
        frame: &Message,
        items: &mut Items,
        session: &mut Session,
    ) -> Result<(), BoxError> {
        let channel = match peek(frame.bytes(), &["channel"]) {
            Some(channel) if CHANNELS.contains(&&*channel) => channel,
            Some(_) => return Ok(()),
            None => {
                self.answer(frame.json()?, items, session);
                return Ok(());
            }
        };
        let Push { kind, data } = match frame.json() {
            Ok(push) => push,
            // If the message names another pair too, that one's checksum or trade ids will tell.
            Err(error) => {
                let symbol = peek(frame.bytes(), &["data", "symbol"]).ok_or(error.clone())?;
                Update::unreadable(error).emit(self.names.of(&channel, &symbol), items);
                return Ok(());
            }
        };
        let is_snapshot = kind.0 == "snapshot";
        for entry in data {
            let symbol = entry.symbol.0.clone();
            let update = match &*channel {
                "book" => self.read_book(entry, is_snapshot),
                "ticker" => Ok(read_quote(&entry)),
                _ if is_snapshot => read_trade(&entry).map(Update::history),
                _ => read_trade(&entry).map(Update::trades),
            };
            emit(update, self.names.of(&channel, &symbol), items);
        }
        Ok(())
    }
}

/// The digits of each price and size, with no point and no leading zeros, asks first.
fn checksum(bids: &[Level], asks: &[Level]) -> u32 {
    // Written backwards, which is how digits come out of a number.
    let mut digits = Vec::with_capacity(512);
    for number in (asks.iter().chain(bids).rev()).flat_map(|it| [it.size, it.price]) {
        match u64::try_from(number.mantissa()) {
            Ok(mut units) => {
                while units > 0 {
                    digits.push(b'0' + (units % 10) as u8);
                    units /= 10;
                }
            }
            Err(_) => digits.extend(number.mantissa().to_string().bytes().rev()),
        }
    }
    digits.reverse();
    crc32fast::hash(&digits)
}

fn read_quote(it: &Entry<'_>) -> Update {
    let update = Update::snapshot(best(it.bid, it.bid_qty), best(it.ask, it.ask_qty));
    update.venue_time(it.timestamp.map(|it| it.0))
}

fn read_trade(it: &Entry<'_>) -> Result<Vec<Trade>, BoxError> {
    let (Some(id), Some(side), Some(price), Some(size), Some(time)) =
        (it.trade_id, it.side, it.price, it.qty, it.timestamp)
    else {
        return Err("a trade lacks a field".into());
    };
    let trade = Trade::new(id.to_string(), side, price.0, size.0, time.0);
    Ok(vec![trade.numbered(id..=id)])
}

#[derive(Deserialize)]
struct Outcome {
    error: Vec<String>,
}

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    method: String,
    req_id: Option<u64>,
    result: Option<Subject>,
    symbol: Option<String>,
    error: Option<String>,
}

#[derive(Deserialize)]
struct Subject {
    symbol: Option<String>,
}

#[derive(Deserialize)]
struct Push<'a> {
    #[serde(borrow, rename = "type")]
    kind: Text<'a>,
    #[serde(borrow)]
    data: Vec<Entry<'a>>,
}

/// A book's update, a ticker or a trade, whose fields do not clash.
#[derive(Deserialize)]
struct Entry<'a> {
    #[serde(borrow)]
    symbol: Text<'a>,
    timestamp: Option<Iso>,
    bids: Option<Vec<Order>>,
    asks: Option<Vec<Order>>,
    checksum: Option<u32>,
    bid: Option<Number>,
    bid_qty: Option<Number>,
    ask: Option<Number>,
    ask_qty: Option<Number>,
    trade_id: Option<u64>,
    side: Option<Side>,
    price: Option<Number>,
    qty: Option<Number>,
}

#[derive(Deserialize)]
struct Order {
    price: Number,
    qty: Number,
}
