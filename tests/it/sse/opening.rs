//! The request, and replies that are not a plain stream of events.

use std::io::Write;

use actix_tether::{limit::Budget, manager::CreateError};
use flate2::{Compression, write::GzEncoder};

use super::*;

fn redirect(status: u16, to: &str) -> Reply {
    Reply::status(status).header("location", to)
}

#[test]
fn a_reply_that_is_no_feed_stops_one_that_never_worked_and_names_the_cause() {
    simulate(1, async {
        let page = Reply::ok("data: x\n\n").header("content-type", "text/html");
        for (reply, cause) in [
            (
                page,
                "the content type is text/html, and must be text/event-stream",
            ),
            (Reply::ok("data: x\n\n"), "the content type is missing"),
            (
                Reply::status(404),
                "the server refused the request: status 404",
            ),
            (typed(Reply::status(202)), "status 202"),
            (
                redirect(302, "ftp://venue.test/"),
                "not an http or https URL",
            ),
        ] {
            let events = run(config(&venue([reply]))).await;
            assert_eq!(briefs(&events[1..]), ["stopped Fatal"]);
            assert!(first_error(&events).contains(cause), "{events:?}");
        }
    });
}

#[test]
fn status_204_stops_the_feed_with_no_error_until_it_is_connected_again() {
    simulate(1, async {
        let venue = venue([Reply::status(204), lasting("data: a\n\n")]);
        let (feed, mut events) = start(config(&venue)).await;
        assert!(matches!(feed.connect().await, Err(Stopped::Finished)));
        sleep(secs(600)).await;
        assert_eq!(venue.record().requests().len(), 1);
        feed.connect().await.unwrap();
        assert_eq!(
            take(&mut events, 4).await,
            ["stopped Finished", "open 1", "ready 1", "a"]
        );
    });
}

#[test]
fn outages_are_waited_out_and_retry_after_pauses_the_budget_too() {
    simulate(1, async {
        let venue = venue([
            Reply::too_many_requests(secs(30)),
            Reply::status(503).header("retry-after", 7),
            Reply::status(500),
            Reply::never(),
            ending("data: a\n\n"),
        ]);
        let budget = Budget::unlimited();
        let (_feed, mut events) = start(config(&venue).budget(budget.clone())).await;
        sleep(secs(1)).await;
        assert!(budget.paused_until().is_some());
        assert_eq!(texts(&until_stopped(&mut events).await), ["a"]);
        let times = venue.record().attempts();
        let waits = [1, 2].map(|at| (times[at] - times[at - 1]).as_secs());
        assert_eq!(waits, [30, 7]);
    });
}

#[test]
fn every_request_takes_one_from_each_budget_and_one_from_a_budget_that_is_both() {
    simulate(1, async {
        let setters: [fn(Config, Budget) -> Config; 3] =
            [Config::budget, Config::connect_budget, |config, budget| {
                config.budget(budget.clone()).connect_budget(budget)
            }];
        for set in setters {
            let venue = venue([redirect(307, "/b"), ending("data: a\n\n")]);
            run(set(config(&venue), Budget::rolling(1, secs(60)).unwrap())).await;
            let times = venue.record().attempts();
            let waits: Vec<_> = times
                .windows(2)
                .map(|it| (it[1] - it[0]).as_secs())
                .collect();
            // The window, and its default headroom.
            assert_eq!(waits, [61, 61]);
        }
    });
}

#[test]
fn redirects_are_followed_anew_each_time_and_secrets_stay_with_their_origin() {
    on_loopback(async {
        let other = venue([ending("id: 2\ndata: a\n\n")]);
        let home = venue([
            redirect(301, "moved?a=1"),
            redirect(307, &other.http_url("/x")),
        ]);
        let config = config(&home).header("x-key", "secret").unwrap();
        let events = run(config.header("last-event-id", "1").unwrap()).await;
        assert_eq!(texts(&events), ["a"]);
        let requests = home.record().requests();
        assert!((requests.iter().map(|it| it.target())).eq(["/feed", "/moved?a=1", "/feed"]));
        assert_eq!(sent(&home, "x-key"), ["secret"; 3]);
        let names = [
            "x-key",
            "last-event-id",
            "accept",
            "accept-encoding",
            "cache-control",
        ];
        let values = names.map(|name| sent(&other, name).concat());
        assert_eq!(
            values,
            ["-", "1", "text/event-stream", "identity", "no-cache"]
        );
    });
}

#[test]
fn a_redirect_in_a_circle_or_from_https_to_http_is_refused() {
    simulate(1, async {
        let circle = venue(std::iter::repeat_with(|| redirect(302, "/feed")));
        assert!(first_error(&run(config(&circle)).await).contains("more than 10 redirects"));
        assert_eq!(circle.record().requests().len(), 11);

        let down = |_: &_| redirect(302, "http://venue.test/");
        let secure = Venue::builder().tls().on_request(down).build();
        assert!(first_error(&run(config(&secure)).await).contains("from https to http"));
    });
}

#[test]
fn a_compressed_stream_is_read_as_it_comes() {
    simulate(1, async {
        let (mut gzip, data) = (
            GzEncoder::new(Vec::new(), Compression::fast()),
            "x".repeat(500_000),
        );
        write!(gzip, "data: a\n\ndata: {data}\n\n").unwrap();
        gzip.flush().unwrap();
        let venue = venue([lasting(gzip.get_ref().clone()).header("content-encoding", "gzip")]);
        let (_feed, mut events) = start(config(&venue).deflate(true)).await;
        assert_eq!(
            take(&mut events, 4).await,
            ["open 1", "ready 1", "a", &data]
        );
        assert!(sent(&venue, "accept-encoding")[0].contains("gzip"));
    });
}

#[test]
fn a_setting_of_the_other_transport_is_refused_by_name() {
    simulate(1, async {
        let venue = venue([]);
        let (socket, manager) = (crate::ws::config(&venue), Manager::start());
        for (config, setting) in [
            (config(&venue).on_open("hello"), "on_open"),
            (config(&venue).subprotocol("a").unwrap(), "subprotocol"),
            (config(&venue).ping_after(secs(1)), "ping_after"),
            (config(&venue).max_frame_size(1), "max_frame_size"),
            (
                config(&venue).post("{}").rotate_after(secs(1)),
                "rotate_after",
            ),
            (socket.clone().post("{}"), "post"),
            (socket.clone().reopen(false), "reopen"),
        ] {
            let Err(CreateError::Config(error)) = manager.connection(config).await else {
                panic!("{setting} was accepted");
            };
            assert_eq!(error.setting(), setting);
        }
        assert!(Config::server_events(venue.ws_url("/")).is_err());
        assert!(config(&venue).fallback(venue.ws_url("/")).is_err());
        let feed = manager.connection(config(&venue)).await.unwrap();
        let error = feed.reconfigure(socket).await.unwrap_err();
        assert!(crate::support::chain(&error).contains("cannot change"));
    });
}
