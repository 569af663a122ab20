//! Follows the logs of a chain with no hole, across outages and reorganisations.
//!
//! A log subscription cannot prove that nothing is missing, so the logs are fetched by block, and
//! new headers only say when to look.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use serde::{Deserialize, Deserializer, Serialize, de, de::DeserializeOwned, ser::Error as _};
use serde_json::{Map, Value, json};
use tokio::time::sleep;

use super::heads::Heads;
use crate::{
    protocols::{
        CallError,
        json_rpc::{self, Client},
    },
    ws::Stopped,
};

/// The wait after a step that came to nothing.
const PAUSE: Duration = Duration::from_secs(1);
/// How many failures in a row make one error.
const TRIES: u32 = 3;
/// How many deliveries can be taken back one by one.
const TRAIL: usize = 256;

type Failure = CallError<json_rpc::Error>;

/// Gets every log that matches a filter, once and in order, whatever happens to the connection.
///
/// It asks `eth_getLogs` for each new block, and after an outage for all that were missed. That is
/// two calls for each block, or three with [`confirmations`](Self::confirmations).
///
/// ```no_run
/// use actix_tether::{Manager, protocols::{ethereum::{self, Follower, Progress}, json_rpc::Client}, ws};
/// use futures::StreamExt;
/// use serde_json::{Value, json};
///
/// # async fn run() -> Result<(), actix_tether::BoxError> {
/// let config = ws::Config::new("ws://127.0.0.1:8545")?.protocol(ethereum::protocol);
/// let node = Manager::start().connection(config).await?;
/// node.connect().await?;
///
/// let filter = json!({ "address": "0xdac17f958d2ee523a2206206994597c13d831ec7" });
/// let mut chain = Follower::new(Client::new(node), filter)?.first_block(21_000_000).logs::<Value>();
/// while let Some(progress) = chain.next().await {
///     match progress? {
///         Progress::Logs { blocks, logs, .. } => println!("{} logs in {blocks:?}", logs.len()),
///         Progress::Replaced { first_block, .. } => println!("undo the logs from {first_block} on"),
///     }
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is followed until `logs` is called"]
pub struct Follower {
    client: Client,
    filter: Map<String, Value>,
    first_block: Option<u64>,
    confirmations: u64,
    max_blocks: u64,
}

/// What a [`Follower`] has found. A program must handle both kinds, so there will be no others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress<T> {
    /// The next blocks have been searched.
    #[non_exhaustive]
    Logs {
        /// Their numbers. To resume after a restart, store the one that follows the last.
        blocks: RangeInclusive<u64>,
        /// Every log in them that matches, in the node's order. There may be none.
        logs: Vec<T>,
    },
    /// A reorganisation has replaced blocks that were delivered. Undo the logs of `first_block` and
    /// all later blocks: those that still hold come again.
    #[non_exhaustive]
    Replaced {
        /// The start of an earlier [`Logs`](Self::Logs), at or before the first block that changed.
        first_block: u64,
    },
}

/// A [`Follower`] is not making progress. No block has been skipped.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FollowError {
    /// Three tries in a row have failed, the last with this error. If you read on, it tries again.
    #[error("the chain cannot be read: {0}")]
    Call(#[source] CallError<json_rpc::Error>),
    /// The connection is not trying any more, and the stream ends.
    #[error(transparent)]
    Stopped(Stopped),
}

impl Follower {
    /// Follows the logs that match `filter`, such as `{"address": .., "topics": [..]}`. The calls
    /// have the timeout and cost of `client`.
    ///
    /// # Errors
    ///
    /// Unless `filter` is written as a JSON object with no `fromBlock`, `toBlock` or `blockHash`.
    pub fn new(client: Client, filter: impl Serialize) -> serde_json::Result<Self> {
        let mut filter: Map<_, _> = serde_json::from_value(serde_json::to_value(filter)?)?;
        for key in ["fromBlock", "toBlock", "blockHash"] {
            if filter.remove(key).is_some_and(|value| !value.is_null()) {
                let advice = format!("the filter may not have `{key}`: use `first_block`");
                return Err(serde_json::Error::custom(advice));
            }
        }
        Ok(Self {
            client,
            filter,
            first_block: None,
            confirmations: 0,
            max_blocks: 1_000,
        })
    }

    /// The block to start with. By default it is the newest that has its confirmations when the
    /// stream is first read. A reorganisation of earlier blocks is not reported.
    pub fn first_block(mut self, number: u64) -> Self {
        self.first_block = Some(number);
        self
    }

    /// Holds a block back until this many have followed it, 0 by default. Only a deeper
    /// reorganisation than that is then seen.
    pub fn confirmations(mut self, blocks: u64) -> Self {
        self.confirmations = blocks;
        self
    }

    /// The most blocks that one call asks for: 1,000 by default, and at least 1. After a call has
    /// failed, as for a provider's cap, the next asks for half as many.
    pub fn max_blocks(mut self, blocks: u64) -> Self {
        self.max_blocks = blocks.max(1);
        self
    }

    /// Joins [`new_heads`](super::new_heads) until the stream is dropped. Each log is read as a `T`, such as
    /// `serde_json::Value`.
    ///
    /// The stream works only while it is read, and never stalls the connection. It waits for the
    /// next block, and through any outage, until the connection [stops](FollowError::Stopped). If
    /// no header comes, it looks every 5 s. It needs a tokio runtime with timers.
    #[must_use]
    pub fn logs<T>(self) -> BoxStream<'static, Result<Progress<T>, FollowError>>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let search = Search {
            heads: Heads::join(self.client.connection().clone()),
            next: self.first_block,
            span: self.max_blocks,
            trail: VecDeque::new(),
            is_caught_up: false,
            must_pause: false,
            options: self,
        };
        let items = futures::stream::unfold(Some(search), async |search| {
            let mut search = search?;
            let item = search.advance().await;
            let goes_on = !matches!(item, Err(FollowError::Stopped(_)));
            Some((item, goes_on.then_some(search)))
        });
        items.fuse().boxed()
    }
}

/// A follower at work. Its place changes only once every call of a step has succeeded.
struct Search {
    options: Follower,
    heads: Heads,
    /// The first block that has not been delivered, once that is known.
    next: Option<u64>,
    /// How many blocks to ask for at once.
    span: u64,
    /// What was delivered, oldest first.
    trail: VecDeque<Delivered>,
    is_caught_up: bool,
    must_pause: bool,
}

struct Delivered {
    first_block: u64,
    last: Header,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Header {
    #[serde(deserialize_with = "quantity")]
    number: u64,
    hash: String,
    parent_hash: String,
}

impl Search {
    async fn advance<T: DeserializeOwned + 'static>(&mut self) -> Result<Progress<T>, FollowError> {
        let mut failures = 0;
        loop {
            if std::mem::take(&mut self.must_pause) {
                sleep(PAUSE).await;
            } else if self.is_caught_up {
                self.heads.wait().await;
            }
            self.heads
                .until_ready()
                .await
                .map_err(FollowError::Stopped)?;
            let span = self.span;
            match self.step().await {
                Ok(Some(progress)) => return Ok(progress),
                Ok(None) => failures = 0,
                Err(error) => {
                    self.must_pause = true;
                    // While fewer blocks can be asked for, there is still something to try.
                    failures += u32::from(self.span == span);
                    if failures == TRIES {
                        return Err(FollowError::Call(error));
                    }
                }
            }
        }
    }

    async fn step<T: DeserializeOwned + 'static>(
        &mut self,
    ) -> Result<Option<Progress<T>>, Failure> {
        let latest = self.header(None).await?;
        let confirmed = latest.number.checked_sub(self.options.confirmations);
        let first = *self.next.get_or_insert(confirmed.unwrap_or(0));
        let Some(confirmed) = confirmed.filter(|confirmed| *confirmed >= first) else {
            self.is_caught_up = true;
            let is_rival =
                |it: &Delivered| it.last.number == latest.number && it.last.hash != latest.hash;
            return match self.trail.back().is_some_and(is_rival) {
                true => self.take_back().await,
                false => Ok(None),
            };
        };

        let last = match confirmed.min(first.saturating_add(self.span - 1)) {
            number if number == latest.number => latest,
            number => self.header(Some(number)).await?,
        };
        let is_parent = |it: &Delivered| it.last.hash == last.parent_hash;
        if !self.trail.back().is_some_and(is_parent)
            && let Some(replaced) = self.take_back().await?
        {
            return Ok(Some(replaced));
        }
        let Some(logs) = self.fetch(first, &last).await? else {
            self.must_pause = true;
            return Ok(None);
        };

        let blocks = first..=last.number;
        (self.next, self.is_caught_up) = (Some(last.number + 1), last.number == confirmed);
        self.remember(first, last);
        Ok(Some(Progress::Logs { blocks, logs }))
    }

    /// The logs from `first` to `last`, or `None` if the chain has changed meanwhile.
    async fn fetch<T: DeserializeOwned + 'static>(
        &mut self,
        first: u64,
        last: &Header,
    ) -> Result<Option<Vec<T>>, Failure> {
        let (mut filter, is_single) = (self.options.filter.clone(), first == last.number);
        if is_single {
            filter.insert("blockHash".into(), json!(last.hash));
        } else {
            filter.insert("fromBlock".into(), hex(first).into());
            filter.insert("toBlock".into(), hex(last.number).into());
        }
        let logs = self.options.client.call("eth_getLogs", [filter]).await;
        self.span = match logs {
            Ok(_) => (self.span.saturating_add(self.span / 8 + 1)).min(self.options.max_blocks),
            Err(_) if is_single => self.span,
            Err(_) => (last.number.saturating_sub(first) / 2).max(1),
        };
        let logs = logs?;
        let holds = is_single || self.header(Some(last.number)).await?.hash == last.hash;
        Ok(holds.then_some(logs))
    }

    /// Goes back to the last delivery that the chain still has, if that is not the latest.
    async fn take_back<T>(&mut self) -> Result<Option<Progress<T>>, Failure> {
        let mut kept = self.trail.len();
        for Delivered { last, .. } in self.trail.iter().rev() {
            if self.header(Some(last.number)).await?.hash == last.hash {
                break;
            }
            kept -= 1;
        }
        let Some(Delivered { first_block, .. }) = self.trail.drain(kept..).next() else {
            return Ok(None);
        };
        (self.next, self.is_caught_up) = (Some(first_block), false);
        Ok(Some(Progress::Replaced { first_block }))
    }

    fn remember(&mut self, first_block: u64, last: Header) {
        self.trail.push_back(Delivered { first_block, last });
        // The two oldest become one, so that a reorganisation of any depth is taken back whole.
        if self.trail.len() > TRAIL
            && let Some(oldest) = self.trail.pop_front()
        {
            self.trail[0].first_block = oldest.first_block;
        }
    }

    /// That of the latest block, for `None`. One of another number would skip or repeat blocks, so
    /// it counts as no result.
    fn header(&self, number: Option<u64>) -> impl Future<Output = Result<Header, Failure>> + use<> {
        let params = (number.map_or("latest".into(), hex), false);
        let call = (self.options.client).call::<Header>("eth_getBlockByNumber", params);
        async move {
            let is_asked = |it: &Header| number.is_none_or(|number| it.number == number);
            Some(call.await?)
                .filter(is_asked)
                .ok_or(CallError::NoResult)
        }
    }
}

fn hex(number: u64) -> String {
    format!("{number:#x}")
}

/// A block's number, which leaves room for the next.
fn quantity<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let text = String::deserialize(deserializer)?;
    let number = (text.strip_prefix("0x")).and_then(|digits| u64::from_str_radix(digits, 16).ok());
    (number.filter(|number| *number < u64::MAX))
        .ok_or_else(|| de::Error::custom("expected a block's number"))
}
