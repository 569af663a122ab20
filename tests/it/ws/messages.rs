//! Using a connection through its address alone.

use actix_tether::{
    manager::{CreateConnection, FindConnection},
    ws::{SendErrorKind, Submit},
};

use super::*;

#[test]
fn an_actor_needs_only_messages() {
    simulate(1, async {
        let (venue, manager) = (Venue::builder().echo().build(), Manager::start());
        let create = CreateConnection::new(config(&venue).name("feed"));
        manager.addr().send(create).await.unwrap().unwrap();
        let found = manager.addr().send(FindConnection::new("feed")).await;
        let addr = found.unwrap().unwrap().addr();
        let ((subscriber, mut events), (sender, mut results)) = (mailbox(), mailbox());

        addr.do_send(ws::Subscribe::new(subscriber));
        let early = addr.send(Submit::new("early").reply_to(sender.clone(), 1));
        assert_eq!(early.await.unwrap(), Err(ws::Refusal::NotConnected));
        addr.send(ws::Connect).await.unwrap().unwrap();
        addr.do_send(Submit::new("hello").reply_to(sender, 2));
        assert_eq!(take(&mut events, 3).await, ["open 1", "ready 1", "hello"]);
        let (early, hello) = (results.next().await.unwrap(), results.next().await.unwrap());
        let not_connected = SendErrorKind::Refused(ws::Refusal::NotConnected);
        assert_eq!(
            (early.tag, early.result.unwrap_err().kind()),
            (1, not_connected)
        );
        assert_eq!((hello.tag, hello.result.is_ok()), (2, true));

        addr.send(ws::Disconnect::with(4000, "bye").unwrap())
            .await
            .unwrap();
        assert_eq!(addr.send(ws::Inspect).await.unwrap().state, State::Stopped);
        assert!(results.next().await.is_none(), "one result each");
    });
}

#[test]
fn a_submit_that_is_never_handled_is_answered_as_not_sent() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let addr = manager.connection(config(&venue)).await.unwrap().addr();
        manager.shutdown(secs(1)).await;
        let (sender, mut results) = mailbox();
        addr.do_send(Submit::new("order").reply_to(sender, 7));
        let error = results.next().await.unwrap().result.unwrap_err();
        assert_eq!(error.kind(), SendErrorKind::Abandoned);
        assert_eq!(error.into_payload(), Some("order".into()));
    });
}
