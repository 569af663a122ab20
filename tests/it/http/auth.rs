//! Credentials and signing.

use actix_tether::{
    http::{Auth, Verdict},
    testkit::simulate,
};

use super::*;

#[test]
fn each_kind_of_credential_reaches_the_server_unless_the_request_opts_out() {
    simulate(1, async {
        let venue = venue(by_path);
        let last = || venue.record().requests().pop().unwrap();
        for (auth, name, value) in [
            (Auth::bearer("t"), "authorization", "Bearer t"),
            (
                Auth::basic("user", "pass"),
                "authorization",
                "Basic dXNlcjpwYXNz",
            ),
            (Auth::api_key_header("X-Key", "k"), "x-key", "k"),
        ] {
            let host = start(config(&venue).auth(auth.unwrap())).await;
            host.get("/").send().await.unwrap();
            assert_eq!(last().header(name), Some(value));
            host.get("/").header(name, "own").send().await.unwrap();
            assert_eq!(last().header(name), Some("own"));
            host.get("/").unsigned().send().await.unwrap();
            assert_eq!(last().header(name), None);
        }
        let host = start(config(&venue).auth(Auth::api_key_query("key", "a&b"))).await;
        let reply = host.get("/?keys=1").send().await.unwrap();
        assert_eq!(last().target(), "/?keys=1&key=a%26b");
        assert_eq!(reply.url(), venue.http_url("/?keys=1"));
        assert!(Auth::basic("a:b", "").is_err());
    });
}

#[test]
fn the_hook_sees_the_bytes_that_are_sent_and_starts_afresh_on_each_attempt() {
    simulate(1, async {
        let venue = venue(|request| Reply::status(if request.number() == 1 { 403 } else { 200 }));
        let config = config(&venue).classify(|r| (r.status() == 403).then_some(Verdict::Renew));
        let host = start(config.sign(|request| {
            let nonce = format!("&nonce={}{}", request.number(), request.must_renew());
            request.set_body([request.body(), nonce.as_bytes()].concat());
            let signed = format!("{} {}", request.method(), request.path_and_query());
            Ok(request.set_header("x-signed", signed)?)
        }))
        .await;
        host.post("/é x?q=\"<[1]>|")
            .body("a=1")
            .send()
            .await
            .unwrap();
        let requests = venue.record().requests();
        assert!(
            requests
                .iter()
                .map(Request::body)
                .eq(["a=1&nonce=1false", "a=1&nonce=2true"].iter())
        );
        assert_eq!(
            requests[1].header("x-signed").unwrap(),
            format!("POST {}", requests[1].target())
        );
    });
}

#[test]
fn a_hook_that_fails_or_hangs_sends_nothing() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(
            config(&venue)
                .max_retries(0)
                .sign_async(|request| async move {
                    match request.path() {
                        "/hang" => std::future::pending().await,
                        _ => Err("no key".into()),
                    }
                }),
        )
        .await;
        let error = host.get("/").send().await.unwrap_err();
        assert_eq!(
            chain(&error),
            "the request could not be signed (not sent): no key"
        );
        assert_eq!(
            failure(host.get("/hang").send().await),
            (ErrorKind::AttemptTimeout, Outcome::NotSent)
        );
        assert!(targets(&venue).is_empty());
    });
}

#[test]
fn a_connection_that_dies_during_signing_costs_no_order() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).sign_async(|request| async {
            tokio::time::sleep(secs(2)).await;
            Ok(request)
        }))
        .await;
        let order = host.post("/order").submit().unwrap();
        tokio::time::sleep(secs(1)).await;
        venue.reset();
        assert_eq!(
            (order.await.unwrap().attempts(), targets(&venue).len()),
            (2, 1)
        );
    });
}
