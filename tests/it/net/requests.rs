//! What goes on the wire, and what becomes of the connection afterwards.

use std::{cell::Cell, rc::Rc};

use actix_tether::net;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};

use super::harness::{Ca, Server, echo, host, listen, read_head};

/// More than the kernel buffers on loopback.
const UPLOAD: usize = 12 << 20;

#[actix_rt::test]
async fn a_websocket_url_goes_on_the_wire_as_typed() {
    let server = Server::start(None).await;
    let url = server.url("ws", "bot:p%40ss@LOCALHOST") + "/A/../b//c@depth?s=a%2fb|c&t=é#part";
    echo(&net::Config::new(), &url, &[]).await;
    let seen = &server.seen()[0];
    assert!(
        seen.head
            .starts_with("GET /A/../b//c@depth?s=a%2fb|c&t=%C3%A9 HTTP/1.1\r\n"),
        "{seen:?}"
    );
    assert_eq!(seen.header("authorization"), Some("Basic Ym90OnBAc3M="));
    assert_eq!(seen.header("content-length"), None);
}

#[actix_rt::test]
async fn a_length_is_sent_where_servers_need_one_and_expect_does_not_stall() {
    let server = Server::start(None).await;
    let api = host(&net::Config::new(), &server.url("http", "localhost")).await;
    api.get("/").send().await.unwrap();
    api.post("/").send().await.unwrap();
    api.post("/")
        .header("Expect", "100-continue")
        .body("order")
        .send()
        .await
        .unwrap();
    let seen = server.seen();
    let lengths: Vec<_> = seen
        .iter()
        .map(|seen| seen.header("content-length"))
        .collect();
    assert_eq!(lengths, [None, Some("0"), Some("5")]);
}

#[actix_rt::test]
async fn a_connection_is_reused_only_after_a_reply_that_leaves_no_doubt() {
    for (reply, connections) in [
        (
            "HTTP/1.1 103 \r\n\r\nHTTP/1.1 200 \r\nContent-Length: 2\r\n\r\nok",
            1,
        ),
        (
            "HTTP/1.1 200 \r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nT: v\r\n\r\n",
            1,
        ),
        (
            "HTTP/1.0 200 \r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n",
            1,
        ),
        ("HTTP/1.1 304 \r\nContent-Length: 9\r\n\r\n", 1),
        ("HTTP/1.1 204 \r\n\r\n", 1),
        ("HTTP/1.1 204 \r\nContent-Length: 9\r\n\r\n", 2),
        ("HTTP/1.0 200 \r\nContent-Length: 0\r\n\r\n", 2),
        (
            "HTTP/1.1 200 \r\nConnection: x, Close\r\nContent-Length: 0\r\n\r\n",
            2,
        ),
        (
            "HTTP/1.1 200 \r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
            2,
        ),
        (
            "HTTP/1.1 200 \r\nContent-Length: 0\r\n\r\nHTTP/1.1 500 \r\nContent-Length: 0\r\n\r\n",
            2,
        ),
    ] {
        let accepted = Rc::new(Cell::new(0));
        let count = accepted.clone();
        let addr = listen("127.0.0.1", None, async move |mut io, _| {
            count.set(count.get() + 1);
            loop {
                read_head(&mut io).await?;
                io.write_all(reply.as_bytes()).await?;
            }
        })
        .await;
        let api = host(&net::Config::new(), &format!("http://{addr}")).await;
        let first = api.get("/").send().await.unwrap().status();
        assert_eq!(api.get("/").send().await.unwrap().status(), first);
        assert_eq!(accepted.get(), connections, "{reply:?}");
    }
}

#[actix_rt::test]
async fn a_refusal_during_a_large_upload_is_not_lost() {
    let ca = Ca::new("ca");
    for (scheme, hangs_up) in [
        ("http", true),
        ("http", false),
        ("https", true),
        ("https", false),
    ] {
        let tls = (scheme == "https").then(|| ca.server());
        let addr = listen("127.0.0.1", tls, async move |mut io, _| {
            read_head(&mut io).await?;
            io.write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 4\r\n\r\nless")
                .await?;
            io.flush().await?;
            if hangs_up {
                Ok(())
            } else {
                std::future::pending().await
            }
        })
        .await;
        let api = host(&ca.net(), &format!("{scheme}://{addr}")).await;
        let response = api
            .post("/")
            .accept([413])
            .body(vec![0; UPLOAD])
            .send()
            .await
            .expect(scheme);
        assert_eq!(
            (response.status().as_u16(), response.text().unwrap()),
            (413, "less")
        );
    }
}

#[actix_rt::test]
async fn a_server_that_answers_while_it_reads_does_not_deadlock() {
    let addr = listen("127.0.0.1", None, async |mut io, _| {
        read_head(&mut io).await?;
        io.write_all(format!("HTTP/1.1 200 OK\r\nContent-Length: {UPLOAD}\r\n\r\n").as_bytes())
            .await?;
        let (reader, mut writer) = tokio::io::split(io);
        copy(&mut reader.take(UPLOAD as u64), &mut writer)
            .await
            .map(drop)
    })
    .await;
    let upload = b"abc".repeat(UPLOAD / 3);
    let api = host(&net::Config::new(), &format!("http://{addr}")).await;
    assert!(
        *api.post("/")
            .body(upload.clone())
            .send()
            .await
            .unwrap()
            .bytes()
            == upload
    );
}
