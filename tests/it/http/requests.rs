//! What goes on the wire, and what comes back.

use actix_tether::{
    ConfigErrorKind,
    http::{self, HeaderMap, Method, Refusal, Response, StatusCode},
    manager::CreateError,
    testkit::simulate,
};
use serde_json::{Value, json};

use super::*;

#[actix_rt::test]
async fn a_json_order_and_its_reply_cross_a_real_tls_socket() {
    let echo = |request: &Request| Reply::json(&request.json::<Value>().unwrap());
    let venue = Venue::builder().tls().on_request(echo).build();
    let host = start(config(&venue)).await;
    let order = json!({"side": "buy"});
    let reply = host
        .post("/order")
        .query("a", 1)
        .json(&order)
        .send()
        .await
        .unwrap();
    assert_eq!(reply.json::<Value>().unwrap(), order);
    assert_eq!(reply.url(), venue.http_url("/order?a=1"));
    assert_eq!((reply.attempts(), reply.remote_addr()), (1, venue.addr()));
    let timings = reply.timings();
    assert!(timings.tls().unwrap() + timings.first_byte() <= timings.total());
    assert_eq!(
        venue.record().requests()[0].header("content-type"),
        Some("application/json")
    );
    assert_eq!(
        host.get("/").json(&1).send().await.unwrap().timings().tls(),
        None
    );
}

#[test]
fn the_base_comes_first_and_the_query_keeps_its_order() {
    simulate(1, async {
        let venue = venue(by_path);
        let base = Config::new(venue.http_url("/api/?v=3")).unwrap();
        let host = start(base.net(venue.net())).await;
        let depth = host
            .get("depth?z=0")
            .query("b", "x y&c=+")
            .queries(&[("a", "é "), ("b", "")]);
        depth.send().await.unwrap();
        for path in [
            "",
            "/a b#c/é",
            "//twice",
            "/go?to=http://x",
            &venue.http_url("/root"),
        ] {
            host.get(path).send().await.unwrap();
        }
        let expected = [
            "/api/depth?v=3&z=0&b=x%20y%26c%3D%2B&a=%C3%A9%20&b=",
            "/api/?v=3",
            "/api/a%20b%23c/%C3%A9?v=3",
            "/api//twice?v=3",
            "/api/go?v=3&to=http://x",
            "/root",
        ];
        assert_eq!(targets(&venue), expected);
    });
}

#[test]
fn any_method_carries_its_body_and_a_requests_header_replaces_the_default() {
    simulate(1, async {
        let venue = venue(by_path);
        let config = config(&venue)
            .header("x-a", "host")
            .unwrap()
            .header("x-b", "host")
            .unwrap();
        let host = start(config).await;
        let request = host.request(Method::from_bytes(b"PURGE").unwrap(), "/");
        let request = request
            .header("X-A", "0")
            .header("X-A", "1")
            .append_header("x-a", "2");
        request
            .form(&[("z", "a b"), ("a", "&")])
            .send()
            .await
            .unwrap();
        let seen = &venue.record().requests()[0];
        assert_eq!(
            (seen.method(), &seen.body()[..]),
            ("PURGE", &b"z=a+b&a=%26"[..])
        );
        assert!(seen.headers().get_all("x-a").iter().eq(["1", "2"]));
        assert_eq!(seen.header("x-b"), Some("host"));
        assert!(
            seen.header("user-agent")
                .unwrap()
                .starts_with("actix-tether/")
        );
    });
}

#[test]
fn a_path_parameter_is_encoded_or_refused_but_never_interpreted() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue)).await;
        let order = |id: &str| host.get("/orders/{id}/fills").param("id", id);
        for id in ["..", ".", "", "../admin", "a/../b", "..\\x"] {
            assert_eq!(
                order(id).submit().unwrap_err().reason(),
                Refusal::Invalid,
                "{id}"
            );
        }
        for id in ["a?b=c#d", "BTC/USD", "%2e%2e", "{id}\r\n", "1..2"] {
            order(id).send().await.unwrap();
        }
        let ids = [
            "a%3Fb%3Dc%23d",
            "BTC%2FUSD",
            "%252e%252e",
            "%7Bid%7D%0D%0A",
            "1..2",
        ];
        assert_eq!(targets(&venue), ids.map(|id| format!("/orders/{id}/fills")));
    });
}

#[test]
fn line_breaks_in_a_path_or_query_are_encoded() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue)).await;
        host.get("/a\r\nX: 1")
            .query("k\n", "\r")
            .send()
            .await
            .unwrap();
        host.get("/b\r\n").send().await.unwrap();
        assert_eq!(targets(&venue), ["/a%0D%0AX:%201?k%0A=%0D", "/b%0D%0A"]);
    });
}

#[test]
fn a_malformed_request_is_refused_with_its_cause_and_never_sent() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue)).await;
        let many = (0..40_000).fold(host.get("/"), |r, n| r.header(&format!("x-{n}"), "1"));
        for (request, cause) in [
            (host.get("/").header("x", "a\r\nEvil: 1"), "line break"),
            (host.get("/").header("x", "a\nb"), "line break"),
            (host.get("/").header("x\r\ny", "a"), "one word"),
            (
                host.get("/").header("Content-Length", "0"),
                "content-length",
            ),
            (
                host.get("/").header("Transfer-Encoding", "chunked"),
                "transfer-encoding",
            ),
            (host.get("/{id}"), "{id}"),
            (host.get("/").param("id", 1), "no placeholder"),
            (host.get("http://other.test/"), "origin"),
            (host.post("/").form(&[[[1]]]), "form"),
            (host.get("/").query("q", "x".repeat(70_000)), "64 KiB"),
            (host.request(Method::CONNECT, "/"), "CONNECT"),
            (many, "1,024"),
        ] {
            let error = request.send().await.unwrap_err();
            assert!(chain(&error).contains(cause), "{}", chain(&error));
            assert_eq!(
                failure::<()>(Err(error)),
                (ErrorKind::Invalid, Outcome::NotSent)
            );
        }
        assert!(targets(&venue).is_empty());
    });
}

#[test]
fn a_bad_config_names_its_setting() {
    simulate(1, async {
        let (manager, base) = (Manager::start(), Config::new("http://a.test").unwrap());
        let good = || base.clone();
        for (config, setting) in [
            (good().max_in_flight(0), "max_in_flight"),
            (
                good().max_queued_requests(1).max_queued_bytes(0),
                "max_queued_bytes",
            ),
            (good().timeout(Duration::ZERO), "timeout"),
            (good().trip_after(0), "trip_after"),
            (good().keep_warm(usize::MAX), "keep_warm"),
            (
                good().used_header("absent", "x-used").unwrap(),
                "x-used header",
            ),
        ] {
            let result = manager.host(config).await;
            assert!(matches!(result, Err(CreateError::Config(e)) if e.setting() == setting));
        }
        assert_eq!(
            Config::new("wss://a.test").unwrap_err().kind(),
            ConfigErrorKind::Unsupported
        );
        assert!(good().header("x", "a\r\nb").is_err() && http::Auth::bearer("a\nb").is_err());
    });
}

#[test]
fn interim_replies_and_bodies_ended_by_close_are_read_and_a_cut_body_is_an_error() {
    simulate(1, async {
        let venue = venue(|request| match request.path() {
            "/hints" => Reply::raw(
                "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nreal",
            ),
            "/close" => Reply::raw("HTTP/1.1 200 OK\r\n\r\nto the end").then_hang_up(),
            _ => Reply::raw("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort").then_hang_up(),
        });
        let host = start(config(&venue)).await;
        assert_eq!(host.get("/hints").send().await.unwrap().bytes(), "real");
        assert_eq!(
            host.get("/close").send().await.unwrap().bytes(),
            "to the end"
        );
        let error = host.post("/cut").send().await.unwrap_err();
        assert_eq!(error.status(), Some(StatusCode::OK));
        assert_eq!(
            failure(error.into_response()),
            (ErrorKind::Transport, Outcome::Unknown)
        );
    });
}

#[test]
fn one_off_requests_create_one_host_per_origin_or_find_the_users() {
    simulate(1, async {
        let (first, second) = (venue(by_path), venue(by_path));
        let net = first.net();
        let defaults = move |config: Config| config.net(net.clone()).header("x-default", "1");
        let manager = Manager::builder().host_defaults(defaults).build().unwrap();
        let calls = (0..5).map(|_| manager.get(first.http_url("/{n}")).param("n", "a").send());
        futures::future::try_join_all(calls).await.unwrap();
        assert_eq!(manager.hosts().len(), 1);
        assert_eq!(
            manager
                .find_host(&first.http_url(""))
                .unwrap()
                .stats()
                .succeeded,
            5
        );
        assert_eq!(first.record().requests()[0].header("x-default"), Some("1"));

        let own = manager.host(config(&second)).await.unwrap();
        let url = second.http_url("/b").replace("://", "://user:pass@");
        manager.post(&url).send().await.unwrap();
        assert_eq!(own.stats().succeeded, 1);
        assert_eq!(
            second.record().requests()[0].header("authorization"),
            Some("Basic dXNlcjpwYXNz")
        );

        manager.host(config(&second)).await.unwrap();
        for url in [&url, "/no/origin"] {
            assert_eq!(
                failure(manager.get(url).send().await),
                (ErrorKind::Invalid, Outcome::NotSent)
            );
        }
    });
}

#[test]
fn a_response_can_be_built_for_a_unit_test() {
    let response = Response::new(StatusCode::CREATED, HeaderMap::new(), "[1,\n2");
    assert_eq!(
        (response.status(), response.text().unwrap()),
        (StatusCode::CREATED, "[1,\n2")
    );
    let error = response.json::<Value>().unwrap_err();
    assert!(error.kind() == ErrorKind::Decode && chain(&error).contains("line 2"));
}

#[test]
fn a_handle_works_from_a_thread_with_no_runtime() {
    actix::System::new().block_on(async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_queued_requests(1).max_queued_bytes(1024)).await;
        let (done, results) = futures::channel::oneshot::channel();
        let calls = futures::future::join_all([(); 3].map(|()| host.get("/").send()));
        std::thread::spawn(move || done.send(futures::executor::block_on(calls)));
        assert!(results.await.unwrap().iter().all(Result::is_ok));
    });
}
