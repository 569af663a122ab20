//! JSON-RPC and the Ethereum preset, against Foundry's node.

use actix_tether::protocols::{
    ethereum::{self, Follower, Progress},
    json_rpc::Client,
};

use super::*;

/// The first of anvil's funded accounts.
const SENDER: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";
const CONTRACT: &str = "0x00000000000000000000000000000000000000aa";
/// Emits one empty log: PUSH1 0, PUSH1 0, LOG0, STOP.
const CODE: &str = "0x60006000a000";

struct Rig {
    server: Server,
    feed: Connection,
    heads: Events,
    logs: Events,
    /// On a connection of its own.
    rpc: Client,
}

fn topics() -> [String; 2] {
    let logs = ethereum::logs(json!({ "address": CONTRACT }));
    [ethereum::new_heads(), logs.unwrap()]
}

impl Rig {
    async fn start() -> Self {
        let arguments = ["--host", "127.0.0.1", "--quiet", "--port", "PORT"];
        let server = Server::start("anvil", &arguments, "").await;
        let feed = connect(server.config("/").protocol(ethereum::protocol)).await;
        let [heads, logs] = topics().map(|it| feed.subscriber().topic(it).events());
        let rpc = Self::client(&server).await;
        Self {
            server,
            feed,
            heads,
            logs,
            rpc,
        }
    }

    async fn client(server: &Server) -> Client {
        let rpc = Client::new(connect(server.config("/").protocol(ethereum::protocol)).await);
        rpc.call::<()>("anvil_setCode", [CONTRACT, CODE])
            .await
            .unwrap();
        rpc
    }

    /// Mines a block with one log, which must be the next on both topics. `wei` varies its hash.
    async fn mine(&mut self, number: u64, wei: u8) {
        self.transact(wei).await;
        self.expect(number).await;
    }

    async fn transact(&self, wei: u8) {
        let call = json!({ "from": SENDER, "to": CONTRACT, "value": format!("{wei:#x}") });
        self.rpc
            .call::<String>("eth_sendTransaction", [call])
            .await
            .unwrap();
    }

    async fn expect(&mut self, number: u64) {
        let head = message(&mut self.heads).await;
        assert_eq!(head.sequence().unwrap() / 1_000_000_000, number);
        let (head, log) = (
            head.json::<Value>(),
            message(&mut self.logs).await.json::<Value>(),
        );
        assert_eq!(head.unwrap()["hash"], log.unwrap()["blockHash"]);
    }
}

#[test]
#[ignore = "needs anvil"]
fn blocks_and_logs_come_once_after_a_stall_of_6_s_in_their_joins_and_after_a_restart() {
    on_loopback(async {
        let mut rig = Rig::start().await;
        rig.server.pause().await;
        let joins = topics().map(|it| rig.feed.join(it));
        sleep(secs(6)).await;
        rig.server.resume();
        join_all(joins).await.into_iter().for_each(Result::unwrap);
        // Both timed out, and whatever that has made us send has its answer.
        let stats = || rig.feed.stats();
        sleep(millis(500)).await;
        until(|| stats().messages_received == stats().messages_sent).await;
        for events in [&mut rig.heads, &mut rig.logs] {
            assert_eq!(heard(events).await, ["Unanswered"]);
        }
        let before = rig.feed.stats();
        for number in 1..=20 {
            rig.mine(number, 0).await;
        }
        // A subscription that had leaked would double the frames, even if we hid them.
        let after = rig.feed.stats();
        assert_eq!(
            (
                after.messages_received - before.messages_received,
                after.epoch
            ),
            (40, 1)
        );

        rig.server.restart().await;
        reconnected(&mut rig.heads).await;
        reconnected(&mut rig.logs).await;
        rig.rpc = Rig::client(&rig.server).await;
        for number in 1..=5 {
            rig.mine(number, 0).await;
        }
        println!(
            "anvil: 20 blocks and 20 logs in 40 frames, after {} requests",
            before.messages_sent
        );
    });
}

#[test]
#[ignore = "needs anvil"]
fn a_reorganisation_is_marked_and_delivered() {
    on_loopback(async {
        let mut rig = Rig::start().await;
        for topic in topics() {
            rig.feed.join(topic).await.unwrap();
        }
        rig.mine(1, 0).await;
        let fork: String = rig.rpc.call("evm_snapshot", ()).await.unwrap();
        for number in 2..=4 {
            rig.mine(number, 0).await;
        }
        assert!(rig.rpc.call::<bool>("evm_revert", [fork]).await.unwrap());
        rig.transact(1).await;
        let Some(Event::Topic(mark)) = rig.heads.next().await else {
            panic!()
        };
        assert!(
            matches!(mark.kind(), TopicEventKind::Gap { .. }),
            "{mark:?}"
        );
        rig.expect(2).await;
        for number in 3..=5 {
            rig.mine(number, 1).await;
        }
    });
}

#[test]
#[ignore = "needs anvil"]
fn a_follower_gets_each_log_once_across_an_outage_with_a_reorganisation() {
    on_loopback(async {
        let mut rig = Rig::start().await;
        for topic in topics() {
            rig.feed.join(topic).await.unwrap();
        }
        let node = connect(rig.server.config("/").protocol(ethereum::protocol)).await;
        let follower = Follower::new(Client::new(node.clone()), json!({ "address": CONTRACT }));
        let mut chain = follower.unwrap().first_block(1).logs::<Value>();
        let mut held = Vec::new();
        let mut read_to = async |count: usize| {
            while held.len() < count {
                match chain.next().await.unwrap().unwrap() {
                    Progress::Logs { logs, .. } => held.extend(logs),
                    Progress::Replaced { first_block, .. } => {
                        held.truncate(first_block as usize - 1)
                    }
                }
            }
            held.clone()
        };

        rig.mine(1, 0).await;
        let fork: String = rig.rpc.call("evm_snapshot", ()).await.unwrap();
        for number in 2..=4 {
            rig.mine(number, 0).await;
            read_to(number as usize).await;
        }
        node.disconnect().await;
        assert!(rig.rpc.call::<bool>("evm_revert", [fork]).await.unwrap());
        rig.transact(1).await;
        skip_to(&mut rig.heads, Event::marks_hole).await;
        rig.expect(2).await;
        for number in 3..=8 {
            rig.mine(number, 1).await;
        }
        node.connect().await.unwrap();

        let all = (rig.rpc).call::<Vec<Value>>("eth_getLogs", [json!({ "fromBlock": "0x0" })]);
        assert_eq!(read_to(8).await, all.await.unwrap());
    });
}

#[test]
#[ignore = "needs anvil"]
fn calls_batches_and_refusals_are_understood() {
    on_loopback(async {
        let rig = Rig::start().await;
        let calls = [
            ("eth_chainId", [0; 0]),
            ("no_such", []),
            ("eth_blockNumber", []),
        ];
        let results = rig.rpc.batch::<String>(&calls).await.unwrap();
        let [Ok(chain), Err(CallError::Server(error)), Ok(height)] = &results[..] else {
            panic!("{results:?}");
        };
        assert_eq!((&**chain, &**height), ("0x7a69", "0x0"));
        assert!((-32768..=-32000).contains(&error.code()));
        let block = rig
            .rpc
            .call::<Option<Value>>("eth_getBlockByNumber", ("0x9", false));
        assert_eq!(block.await.unwrap(), None);
        let joined = rig.feed.join(ethereum::topic(["no_such"]).unwrap());
        assert!(refusal(joined.await).contains("code -32602"));
    });
}
