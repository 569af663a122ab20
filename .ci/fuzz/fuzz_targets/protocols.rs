//! JSON-RPC, Ethereum and GraphQL messages, and OAuth2 token replies, in virtual time.

#![no_main]

mod edit;

use std::{
    cell::Cell,
    pin::pin,
    rc::Rc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use actix_tether::{
    Manager,
    http::{self, Auth, oauth2},
    protocols::{
        ethereum::{self, Follower, Progress},
        graphql::{self, GraphQl, Operation},
        json_rpc,
    },
    testkit::{Reply, Session, Venue, simulate},
    ws,
};
use edit::Edit;
use futures::StreamExt;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);
/// Past the deadline of a call.
const LATE: Duration = Duration::from_secs(11);

const JSON_RPC: [&str; 6] = [
    r#"{"jsonrpc":"2.0","id":2,"result":7}"#,
    r#"{"jsonrpc":"2.0","id":2,"error":{"code":-32000,"message":"no","data":[1]}}"#,
    r#"[{"id":3,"result":null},{"id":4,"error":{"code":1}},{"method":"a","params":[]}]"#,
    r#"{"jsonrpc":"2.0","id":"a","method":"ping","params":{}}"#,
    r#"{"jsonrpc":"2.0","id":null,"error":{"code":-32700,"message":"parse error"}}"#,
    r#"{"method":"eth_subscription","params":{"subscription":"0x1","result":{"number":"0x10","hash":"0x0123456789abcdef","parentHash":"0xfedcba9876543210"}}}"#,
];
const HEADERS: [&str; 4] = [
    r#"{"number":"0x1","hash":"0xb","parentHash":"0xa"}"#,
    r#"{"number":"0x3","hash":"0xd","parentHash":"0xc"}"#,
    r#"{"number":"0x4","hash":"0xe","parentHash":"0xd"}"#,
    r#"{"number":"0x4","hash":"0xf","parentHash":"0xd"}"#,
];
const GRAPHQL: [&str; 6] = [
    r#"{"type":"connection_ack","payload":{}}"#,
    r#"{"type":"ping","payload":{"a":1}}"#,
    r#"{"type":"next","id":"2","payload":{"data":{"a":7}}}"#,
    r#"{"type":"next","id":"3","payload":{"data":null,"errors":[{"message":"no","path":["a",0]}]}}"#,
    r#"{"type":"error","id":"3","payload":[{"message":"no","extensions":{"code":1}}]}"#,
    r#"{"type":"complete","id":"2"}"#,
];
const TOKENS: [&str; 3] = [
    r#"{"access_token":"a","refresh_token":"r","expires_in":3600,"scope":["a","b"]}"#,
    r#"{"error":"invalid_grant","error_description":"no","expires_in":"60"}"#,
    "access_token=a&expires_in=60&scope=a,b&refresh_token=r",
];

libfuzzer_sys::fuzz_target!(|input: (u8, [Edit<'_>; 8])| {
    let (mode, edits) = input;
    let edited = |messages: &[&str]| edits.each_ref().map(|edit| edit.apply(messages));
    match mode % 4 {
        0 => simulate(1, node(edited(&JSON_RPC))),
        1 => simulate(1, graph(edited(&GRAPHQL))),
        2 => simulate(1, chain(edited(&HEADERS))),
        _ => simulate(1, token(edits[0].apply(&TOKENS))),
    }
});

/// Calls in flight end by their deadline, and a later one gets its own answer.
async fn node(messages: [String; 8]) {
    let venue = Venue::builder().on_session(async |session| {
        serve(session, |request| {
            let result = match request["method"].as_str()? {
                "eth_subscribe" => json!("0x1"),
                "echo" => request["params"][0].clone(),
                _ => return None,
            };
            Some(json!({ "jsonrpc": "2.0", "id": request["id"], "result": result }))
        })
        .await;
    });
    let venue = venue.build();
    let config = config(&venue).protocol(ethereum::protocol);
    let connection = open(config, &ethereum::new_heads()).await;
    let client = json_rpc::Client::new(connection);
    let call = client.call::<Value>("hold", ());
    let batch = client.batch::<Value>(&[("hold", ()), ("hold", ())]);
    send(&venue, messages).await;
    let ended = timeout(LATE, futures::future::join(call, batch)).await;
    assert!(ended.is_ok());
    assert_eq!(client.call::<u8>("echo", [42]).await.unwrap(), 42);
}

/// The same.
async fn graph(messages: [String; 8]) {
    let agree = |_: &_| Reply::switch().header("Sec-WebSocket-Protocol", "graphql-transport-ws");
    let venue = Venue::builder().on_upgrade(agree);
    let venue = venue.on_session(async |session| {
        serve(session, |request| match request["type"].as_str()? {
            "connection_init" => Some(json!({ "type": "connection_ack" })),
            "subscribe" if request["payload"]["query"] == "{ echo }" => {
                Some(json!({ "type": "next", "id": request["id"], "payload": { "data": 42 } }))
            }
            _ => None,
        })
        .await;
    });
    let venue = venue.build();
    let config = GraphQl::new().configure(config(&venue)).unwrap();
    let client = graphql::Client::new(open(config, "subscription { a }").await);
    let query = client.query::<Value>(&Operation::new("{ hold }"));
    send(&venue, messages).await;
    assert!(timeout(LATE, query).await.is_ok());
    let echo = client.query::<u8>(&Operation::new("{ echo }"));
    assert_eq!(echo.await.unwrap(), 42);
}

/// Whatever headers a node gives, no block is skipped, and none is repeated unless it was taken back.
async fn chain(headers: [String; 8]) {
    let (headers, asked) = (Rc::new(headers), Rc::new(Cell::new(0)));
    let venue = Venue::builder().on_session(async move |session| {
        serve(session, |request| {
            let result = match request["method"].as_str()? {
                "eth_getBlockByNumber" => {
                    let header = &headers[asked.replace(asked.get() + 1) % headers.len()];
                    serde_json::from_str(header).unwrap_or_default()
                }
                "eth_getLogs" => json!([]),
                _ => json!("0x1"),
            };
            Some(json!({ "id": request["id"], "result": result }))
        })
        .await;
    });
    let venue = venue.build();
    let config = config(&venue).protocol(ethereum::protocol);
    let client = json_rpc::Client::new(open(config, &ethereum::new_heads()).await);
    let follower = Follower::new(client, json!({})).unwrap().first_block(0);
    let logs = follower.max_blocks(2).logs::<Value>();
    let (mut logs, mut next) = (pin!(logs.take(16).take_until(sleep(4 * LATE))), 0);
    while let Some(progress) = logs.next().await {
        match progress {
            Ok(Progress::Logs { blocks, .. }) => {
                assert!(*blocks.start() == next && *blocks.end() >= next);
                next = blocks.end() + 1;
            }
            Ok(Progress::Replaced { first_block, .. }) => {
                assert!(first_block < next);
                next = first_block;
            }
            Err(_) => {}
        }
    }
}

/// A token that is accepted can be sent, whole and as one header.
async fn token(reply: String) {
    let venue = Venue::builder().route("POST", "/token", move |_| Reply::ok(reply.clone()));
    let venue = venue.route("GET", "/", |request| {
        Reply::ok(request.header("authorization").unwrap().to_owned())
    });
    let (venue, manager) = (venue.build(), Manager::start());
    let config = http::Config::new(venue.http_url("")).unwrap();
    let config = config.net(venue.net());
    let login = manager.host(config.clone()).await.unwrap();
    let client = oauth2::Config::new("id", &venue.http_url("/authorize"), "/token");
    let session = oauth2::Session::new(client.unwrap(), &login);
    let expired = json!({ "access_token": "old", "refresh_token": "r", "expires_at": UNIX_EPOCH });
    session.set_token(Some(serde_json::from_value(expired).unwrap()));
    // Expiry also goes by the wall clock, which runs on in virtual time.
    let soon = SystemTime::now() + 600 * SECOND;
    let lasts = |token: &oauth2::Token| token.expires_at().is_none_or(|at| at > soon);
    let Some(token) = session.token().await.ok().filter(lasts) else {
        return;
    };
    let api = manager.host(config.auth(Auth::oauth2(session))).await;
    let sent = api.unwrap().get("/").send().await.unwrap();
    let bearer = format!("Bearer {}", token.access_token());
    assert_eq!(sent.text().unwrap().trim(), bearer.trim());
}

async fn serve(session: Session, answer: impl Fn(&Value) -> Option<Value>) {
    while let Some(request) = session.recv().await {
        let request = serde_json::from_str(request.text().unwrap());
        if let Some(answer) = answer(&request.expect("the client sends only JSON")) {
            session.send(answer);
        }
    }
}

fn config(venue: &Venue) -> ws::Config {
    ws::Config::new(venue.ws_url("/")).unwrap().net(venue.net())
}

async fn open(config: ws::Config, topic: &str) -> ws::Connection {
    let connection = Manager::start().connection(config).await.unwrap();
    connection.connect().await.unwrap();
    connection.join(topic).await.unwrap();
    connection
}

async fn send(venue: &Venue, messages: [String; 8]) {
    sleep(SECOND).await;
    for message in messages {
        venue.broadcast(message);
    }
    sleep(SECOND).await;
}
