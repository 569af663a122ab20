//! The log follower, against a scripted chain.

use std::sync::Arc;

use actix_tether::{
    protocols::{
        ethereum::{self, FollowError, Follower, Progress},
        json_rpc::Client,
    },
    testkit::Fault,
};
use futures::stream::BoxStream;
use parking_lot::Mutex;

use super::{json_rpc::update, *};

/// Each block has a unique id, which is its hash and its one log.
#[derive(Default)]
struct Chain {
    blocks: Vec<u64>,
    ids: u64,
    /// The most blocks that `eth_getLogs` serves at once, if it has a cap.
    cap: Option<usize>,
    /// How many blocks are replaced just before the next `eth_getLogs` is answered.
    ambush: usize,
    /// Answers every request for a header with that of this block, but for the latest.
    stuck_at: Option<usize>,
    calls: usize,
}

impl Chain {
    fn grow(&mut self, replaced: usize, added: usize) {
        self.blocks
            .truncate(self.blocks.len().saturating_sub(replaced));
        for _ in 0..added {
            self.ids += 1;
            self.blocks.push(self.ids);
        }
    }

    fn answer(&mut self, method: &str, param: &Value) -> Result<Value, &'static str> {
        let number = |it: &Value| usize::from_str_radix(&it.as_str().unwrap()[2..], 16).unwrap();
        self.calls += 1;
        match method {
            "eth_getBlockByNumber" => {
                let at = if param == "latest" {
                    self.blocks.len() - 1
                } else {
                    self.stuck_at.unwrap_or(number(param))
                };
                let header = |id: &u64| {
                    let parent = at.checked_sub(1).map_or(0, |it| self.blocks[it]);
                    json!({ "number": format!("{at:#x}"), "hash": id.to_string(), "parentHash": parent.to_string() })
                };
                Ok(self.blocks.get(at).map(header).into())
            }
            "eth_getLogs" => {
                assert_eq!(param["address"], "0xaa");
                let replaced = std::mem::take(&mut self.ambush);
                self.grow(replaced, replaced);
                let logs = match param["blockHash"].as_str() {
                    Some(hash) => vec![hash.parse().unwrap()],
                    None => {
                        let blocks = self.blocks.iter().take(number(&param["toBlock"]) + 1);
                        blocks.skip(number(&param["fromBlock"])).copied().collect()
                    }
                };
                match self.cap.is_some_and(|cap| logs.len() > cap) {
                    true => Err("too many results"),
                    false => Ok(json!(logs)),
                }
            }
            _ => Ok(json!("heads")),
        }
    }
}

struct Rig {
    chain: Arc<Mutex<Chain>>,
    venue: Venue,
    node: Connection,
    stream: BoxStream<'static, Result<Progress<u64>, FollowError>>,
    /// What a program that obeys the stream holds, by block.
    held: Vec<u64>,
    replacements: Vec<u64>,
}

impl Rig {
    async fn start(blocks: usize, adjust: impl FnOnce(Follower) -> Follower) -> Self {
        let chain = Arc::new(Mutex::new(Chain::default()));
        chain.lock().grow(0, blocks);
        let served = chain.clone();
        let venue = Venue::builder().on_session(async move |session| {
            while let Some(request) = session.recv().await {
                let request: Value = serde_json::from_slice(request.bytes()).unwrap();
                let method = request["method"].as_str().unwrap();
                session.send(match served.lock().answer(method, &request["params"][0]) {
                    Ok(result) => json!({ "id": request["id"], "result": result }),
                    Err(why) => {
                        json!({ "id": request["id"], "error": { "code": -32005, "message": why } })
                    }
                });
            }
        });
        let venue = venue.build();
        let node = create(config(&venue).protocol(ethereum::protocol)).await;
        let follower = Follower::new(Client::new(node.clone()), json!({ "address": "0xaa" }));
        let stream = adjust(follower.unwrap()).logs();
        node.connect().await.unwrap();
        Self {
            chain,
            venue,
            node,
            stream,
            held: Vec::new(),
            replacements: Vec::new(),
        }
    }

    fn grow(&self, replaced: usize, added: usize) {
        self.chain.lock().grow(replaced, added);
        self.venue.broadcast(update("heads", json!({})));
    }

    /// Reads until nothing has come for `idle`, and returns how many errors there were.
    async fn read(&mut self, idle: std::time::Duration) -> usize {
        let mut errors = 0;
        while let Ok(item) = timeout(idle, self.stream.next()).await {
            match item.unwrap() {
                Ok(Progress::Logs { blocks, logs, .. }) => {
                    assert_eq!(*blocks.start(), self.held.len() as u64);
                    self.held.extend(logs);
                    assert_eq!(*blocks.end() + 1, self.held.len() as u64);
                }
                Ok(Progress::Replaced { first_block, .. }) => {
                    self.held.truncate(first_block as usize);
                    self.replacements.push(first_block);
                }
                Err(_) => errors += 1,
            }
        }
        errors
    }

    async fn assert_catches_up(&mut self, idle: std::time::Duration) {
        assert_eq!(self.read(idle).await, 0);
        assert_eq!(self.held, self.chain.lock().blocks);
    }
}

#[test]
fn a_new_block_comes_at_once_for_two_calls_and_an_outage_loses_none() {
    simulate(1, async {
        let mut rig = Rig::start(2_500, |it| it.first_block(0)).await;
        rig.assert_catches_up(millis(10)).await;
        let calls = rig.chain.lock().calls;
        rig.grow(0, 1);
        rig.assert_catches_up(millis(10)).await;
        assert_eq!(rig.chain.lock().calls - calls, 2);

        rig.venue.inject(Fault::Unreachable, secs(60));
        rig.venue.reset();
        rig.grow(0, 5);
        rig.assert_catches_up(secs(200)).await;
        assert_eq!(rig.replacements, [0; 0]);
    });
}

#[test]
fn replaced_blocks_are_taken_back_however_many_they_are() {
    simulate(1, async {
        let mut rig = Rig::start(1, |it| it.first_block(0)).await;
        for _ in 1..300 {
            rig.assert_catches_up(millis(10)).await;
            rig.grow(0, 1);
        }
        for (replaced, added) in [(0, 0), (3, 3), (3, 4), (290, 291)] {
            rig.grow(replaced, added);
            rig.assert_catches_up(millis(10)).await;
        }
        assert_eq!(rig.replacements, [297, 297, 0]);
    });
}

#[test]
fn logs_of_a_chain_that_changed_during_the_call_are_not_delivered() {
    simulate(1, async {
        let mut rig = Rig::start(10, |it| it.first_block(0)).await;
        rig.chain.lock().ambush = 2;
        rig.assert_catches_up(secs(20)).await;
        assert_eq!(rig.replacements, [0; 0]);
    });
}

#[test]
fn it_starts_at_the_newest_confirmed_block_and_hides_shallow_reorganisations() {
    simulate(1, async {
        let mut rig = Rig::start(10, |it| it.confirmations(3)).await;
        rig.held = (1..=6).collect();
        rig.read(secs(20)).await;
        assert_eq!(rig.held.len(), 7);
        // With no header, so that only looking finds it.
        rig.chain.lock().grow(3, 4);
        rig.read(secs(20)).await;
        assert_eq!(rig.held, rig.chain.lock().blocks[..8]);
        assert_eq!(rig.replacements, [0; 0]);
    });
}

#[test]
fn a_cap_is_worked_around_and_a_refusal_is_reported_with_nothing_skipped() {
    simulate(1, async {
        let mut rig = Rig::start(2_000, |it| it.first_block(0)).await;
        rig.chain.lock().cap = Some(10);
        rig.assert_catches_up(secs(20)).await;

        rig.chain.lock().cap = Some(0);
        rig.grow(0, 4);
        let Some(Err(FollowError::Call(CallError::Server(error)))) = rig.stream.next().await else {
            panic!()
        };
        assert_eq!(error.message(), "too many results");
        rig.chain.lock().cap = None;
        rig.assert_catches_up(secs(20)).await;
    });
}

#[test]
fn the_header_of_another_block_moves_nothing() {
    simulate(1, async {
        let mut rig = Rig::start(10, |it| it.first_block(0).max_blocks(3)).await;
        rig.assert_catches_up(secs(1)).await;
        rig.chain.lock().stuck_at = Some(2);
        rig.grow(0, 10);
        let item = rig.stream.next().await.unwrap();
        assert!(
            matches!(item, Err(FollowError::Call(CallError::NoResult))),
            "{item:?}"
        );
        rig.chain.lock().stuck_at = None;
        rig.assert_catches_up(secs(20)).await;
    });
}

#[test]
fn it_ends_with_its_connection_and_leaves_the_headers() {
    simulate(1, async {
        let mut rig = Rig::start(1, |it| it).await;
        rig.assert_catches_up(secs(1)).await;
        rig.node.disconnect();
        let Some(Err(FollowError::Stopped(ws::Stopped::Requested))) = rig.stream.next().await
        else {
            panic!()
        };
        assert!(rig.stream.next().await.is_none());
        assert_eq!(rig.node.topics(), []);

        let follow = |filter| Follower::new(Client::new(rig.node.clone()), filter);
        let error = follow(json!({ "fromBlock": "0x1" })).unwrap_err();
        assert!(error.to_string().contains("first_block"));
        assert!(follow(json!([])).is_err() && follow(json!({ "toBlock": null })).is_ok());
    });
}

#[test]
fn what_is_held_is_the_chain_after_random_faults_and_reorganisations() {
    for seed in 0..20 {
        simulate(seed, async {
            let mut rig = Rig::start(10, |it| it.first_block(0).max_blocks(7)).await;
            let mut rng = fastrand::Rng::with_seed(seed);
            rig.venue.inject(Fault::Jitter(millis(40)), secs(3_600));
            for _ in 0..200 {
                match rng.u8(..12) {
                    0 => rig.venue.reset(),
                    1 => _ = rig.node.rotate(),
                    2 => rig.chain.lock().ambush = rng.usize(1..4),
                    3 | 4 => rig.grow(rng.usize(1..6), rng.usize(3..9)),
                    _ => rig.grow(0, rng.usize(1..3)),
                }
                rig.read(millis(rng.u64(1..400))).await;
            }
            rig.grow(0, 10);
            rig.read(secs(200)).await;
            assert_eq!(rig.held, rig.chain.lock().blocks);
            assert!(!rig.replacements.is_empty());
        });
    }
}
