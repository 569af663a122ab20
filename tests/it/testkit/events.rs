//! Events made by hand read like real ones, and need no runtime.

use actix_tether::{
    testkit::event,
    ws::{Event, Initiator, TopicEventKind},
};

#[test]
fn a_message_carries_its_epoch_topic_and_sequence() {
    let Event::Message(message) = event::topic_message(2, "book", Some(7), "[1]") else {
        panic!("not a message")
    };
    assert_eq!(
        (message.epoch(), message.topic(), message.sequence()),
        (2, Some("book"), Some(7))
    );
    assert_eq!(message.json::<[u8; 1]>().unwrap(), [1]);
    let Event::Message(message) = event::message(1, vec![255]) else {
        panic!("not a message")
    };
    assert_eq!(
        (message.text(), message.bytes(), message.topic()),
        (None, &[255][..], None)
    );
}

#[test]
fn holes_say_what_is_missing() {
    assert!(
        matches!(event::closed(1, 1006, ""), Event::Closed(closed) if closed.initiator() == Initiator::Network)
    );
    assert!(
        matches!(event::closed(1, 4000, "bye"), Event::Closed(closed) if closed.reason() == "bye")
    );
    let Event::Topic(gap) = event::gap("book", 4, 9) else {
        panic!("not a topic event")
    };
    assert!(matches!(
        gap.kind(),
        TopicEventKind::Gap {
            last: 4,
            next: 9,
            ..
        }
    ));
}
