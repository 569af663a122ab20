//! Redirects, and what stays behind.

use actix_tether::{
    http::{Auth, Method},
    testkit::simulate,
};

use super::*;

/// Redirects `/STATUS?to=LOCATION`.
fn redirect(request: &Request) -> Reply {
    match request.query("to") {
        Some(to) => by_path(request).header("location", to).body("moved"),
        None => by_path(request),
    }
}

#[test]
fn the_method_and_body_change_as_rfc_9110_says() {
    simulate(1, async {
        let venue = venue(redirect);
        let host = start(config(&venue)).await;
        for (status, method, then) in [
            (301, "POST", "GET"),
            (302, "POST", "GET"),
            (303, "POST", "GET"),
            (303, "PUT", "GET"),
            (301, "PUT", "PUT"),
            (302, "DELETE", "DELETE"),
            (307, "POST", "POST"),
            (308, "POST", "POST"),
        ] {
            let request = host.request(method.parse::<Method>().unwrap(), format!("/{status}"));
            let reply = request
                .query("to", "x/../é?q=1#part")
                .json(&7)
                .send()
                .await
                .unwrap();
            assert_eq!(reply.url(), venue.http_url("/%C3%A9?q=1"));
            assert_eq!((reply.attempts(), reply.redirects()), (1, 1));
            let last = venue.record().requests().pop().unwrap();
            assert_eq!(last.method(), then);
            assert_eq!(last.body() == "7", then != "GET");
            assert_eq!(last.header("content-type").is_some(), then != "GET");
        }
        assert_eq!(host.stats().connections, 1);
    });
}

#[test]
fn nothing_of_the_callers_follows_to_another_origin_or_comes_back_from_it() {
    simulate(1, async {
        let (home, away) = (venue(redirect), venue(redirect));
        let config = config(&home)
            .header("x-default", "secret")
            .unwrap()
            .referer(true);
        let config = config
            .auth(Auth::api_key_query("key", "secret"))
            .user_agent("secret")
            .unwrap();
        let host =
            start(config.sign(|request| Ok(request.set_header("x-signature", "secret")?))).await;
        let get = |to: &str| {
            host.get("/302")
                .query("to", to)
                .header("cookie", "secret")
                .send()
        };

        get("/same").await.unwrap();
        let same = home.record().requests().pop().unwrap();
        assert_eq!(same.target(), "/same?key=secret");
        assert_eq!(
            same.headers()
                .values()
                .filter(|value| *value == "secret")
                .count(),
            4
        );
        assert_eq!(same.header("referer"), Some(&*home.http_url("/302")));

        get(&away.http_url(&format!("/302?to={}", home.http_url("/back"))))
            .await
            .unwrap();
        for venue in [&away, &home] {
            let hop = venue.record().requests().pop().unwrap();
            assert!(hop.headers().values().all(|value| value != "secret"));
            assert!(
                !hop.target().contains("secret") && hop.header("referer").unwrap().ends_with('/')
            );
        }
    });
}

#[test]
fn https_leads_to_http_only_when_allowed() {
    simulate(1, async {
        let (secure, plain) = (
            Venue::builder().tls().on_request(redirect).build(),
            venue(by_path),
        );
        let get = async |config| {
            start(config)
                .await
                .get("/302")
                .query("to", plain.http_url("/"))
                .send()
                .await
        };
        assert_eq!(failure(get(config(&secure)).await).0, ErrorKind::Redirect);
        assert!(targets(&plain).is_empty());
        get(config(&secure).danger_redirect_to_http())
            .await
            .unwrap();
    });
}

#[test]
fn a_loop_or_a_bad_location_is_an_error_and_following_can_be_off() {
    simulate(1, async {
        let venue = venue(redirect);
        let host = start(config(&venue)).await;
        let error = host.get("/302?to=%23again").send().await.unwrap_err();
        assert!(chain(&error).contains("more than 10") && targets(&venue).len() == 11);
        for to in ["file:///etc/passwd", "http://[bad"] {
            assert_eq!(
                failure(host.get("/302").query("to", to).send().await).0,
                ErrorKind::Redirect
            );
        }
        assert_eq!(
            host.get("/302?to=/")
                .max_redirects(0)
                .send()
                .await
                .unwrap()
                .bytes(),
            "moved"
        );
        assert_eq!(host.get("/302").send().await.unwrap().status(), 302);
    });
}

#[test]
fn a_failure_after_a_303_repeats_the_read_and_not_the_order() {
    simulate(1, async {
        let venue = venue(redirect);
        let result = start(config(&venue))
            .await
            .post("/303?to=/429")
            .send()
            .await;
        assert_eq!(failure(result), (ErrorKind::Status, Outcome::Unknown));
        assert_eq!(targets(&venue), ["/303?to=/429", "/429", "/429", "/429"]);
    });
}

#[test]
fn a_301_or_302_does_not_repeat_what_may_have_been_acted_on() {
    simulate(1, async {
        let (away, venue) = (venue(redirect), venue(redirect));
        let host = start(config(&venue)).await;
        let orders = [
            host.patch("/302?to=/"),
            host.put("/301?to=/").idempotent(false),
            host.get("/302?to=/").idempotent(false),
            (host.patch("/302").query("to", away.http_url("/"))).idempotent(true),
        ];
        for order in orders {
            assert_eq!(
                failure(order.send().await),
                (ErrorKind::Redirect, Outcome::Unknown)
            );
        }
        assert_eq!((targets(&venue).len(), targets(&away).len()), (4, 0));
    });
}

#[test]
fn an_order_placed_by_get_is_not_called_refused_by_the_page_after_it() {
    simulate(1, async {
        let venue = venue(redirect);
        let order = start(config(&venue))
            .await
            .get("/303?to=/404")
            .idempotent(false);
        assert_eq!(
            failure(order.send().await),
            (ErrorKind::Status, Outcome::Unknown)
        );
    });
}

#[test]
fn an_order_is_not_retried_at_an_origin_that_its_idempotency_key_did_not_reach() {
    simulate(1, async {
        let (home, away) = (venue(redirect), venue(redirect));
        let order = start(config(&home))
            .await
            .post("/307")
            .query("to", away.http_url("/503"));
        let order = order.header("idempotency-key", "1").idempotent(true);
        assert_eq!(
            failure(order.send().await),
            (ErrorKind::Status, Outcome::Unknown)
        );
        assert_eq!(targets(&away), ["/503"]);
    });
}
