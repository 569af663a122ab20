//! All that a handle does, done with messages.

use actix_tether::{
    http::{
        self, Cancel, Event, Group, Inspect, Preconnect, Reconfigure, State, Submit, Subscribe,
        Wait,
    },
    manager::{CreateHost, FindHost},
    testkit::simulate,
};
use futures::{StreamExt, stream};

use super::*;

#[test]
fn a_host_is_driven_through_its_address_alone() {
    simulate(1, async {
        let (venue, manager) = (venue(by_path), Manager::start());
        manager
            .addr()
            .send(CreateHost::new(config(&venue).name("api")))
            .await
            .unwrap()
            .unwrap();
        let addr = manager
            .addr()
            .send(FindHost::new("api"))
            .await
            .unwrap()
            .unwrap()
            .addr();
        let ((to, mut results), (watcher, mut events)) = (mailbox(), mailbox());
        let _subscription = addr.send(Subscribe::new(watcher)).await.unwrap();
        addr.send(Reconfigure::new(config(&venue).serial(true)))
            .await
            .unwrap()
            .unwrap();
        addr.send(Preconnect).await.unwrap().unwrap();

        let group = Group::new();
        let submit = |path, tag| {
            Submit::new(http::Request::post(path).group(&group)).reply_to(to.clone(), tag)
        };
        let never = addr.send(submit("/never", 1)).await.unwrap().unwrap();
        addr.do_send(submit("/next", 2));
        assert_eq!(
            addr.send(submit("/{unfilled}", 3)).await.unwrap(),
            Err(http::Refusal::Invalid)
        );
        received(&venue, 1).await;
        assert_eq!(addr.send(Cancel::Request(never)).await.unwrap(), 1);
        addr.send(Wait::Group(group.clone())).await.unwrap();

        for expected in [
            (3, Some(ErrorKind::Invalid)),
            (1, Some(ErrorKind::Cancelled)),
            (2, None),
        ] {
            let done = results.next().await.unwrap();
            assert_eq!(
                (done.tag, done.result.err().map(|error| error.kind())),
                expected
            );
        }
        assert_eq!(addr.send(Inspect).await.unwrap().succeeded, 1);
        assert!(matches!(
            events.next().await,
            Some(Event::State(State::Ready))
        ));
        assert!(
            matches!(events.next().await, Some(Event::AttemptFailed(a)) if a.request() == never)
        );
    });
}

#[test]
fn a_submit_that_is_dropped_unhandled_is_answered_as_not_sent() {
    simulate(1, async {
        let (venue, manager) = (venue(by_path), Manager::start());
        let addr = manager.host(config(&venue)).await.unwrap().addr();
        manager.shutdown(secs(1)).await;
        let (to, results) = mailbox();
        addr.do_send(Submit::new(http::Request::post("/")).reply_to(to, 9));
        let [done] = results.collect::<Vec<_>>().await.try_into().unwrap();
        assert_eq!(
            failure(done.result),
            (ErrorKind::ShuttingDown, Outcome::NotSent)
        );
    });
}

#[test]
fn chunks_reach_an_actor_before_the_result_even_by_way_of_the_manager() {
    simulate(1, async {
        let venue = venue(|_| Reply::chunks(stream::iter(["a", "b", "c"])));
        let manager = Manager::start();
        manager.host(config(&venue)).await.unwrap();
        let ((to, mut results), (sink, mut chunks)) = (mailbox(), mailbox());
        let submit = Submit::new(http::Request::get(venue.http_url("/")));
        manager
            .addr()
            .do_send(submit.stream_to(sink).reply_to(to, 4));
        assert!(
            results
                .next()
                .await
                .unwrap()
                .result
                .unwrap()
                .bytes()
                .is_empty()
        );
        let mut body = Vec::new();
        while let Ok(chunk) = chunks.try_recv() {
            assert_eq!((chunk.tag(), chunk.head().status().as_u16()), (4, 200));
            body.extend_from_slice(chunk.bytes());
        }
        assert_eq!(body, b"abc");
    });
}
