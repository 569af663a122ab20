//! Groups, ids that the server assigns, silent joins, and topics that complete.

use std::collections::HashMap;

use actix_tether::{
    BoxError,
    ws::{Items, JoinError, Meaning, Message, Payload, Protocol},
};

use super::{plain::control, *};

/// The server answers a join with the id that its data and its leave then carry.
#[derive(Clone, Default)]
struct Assigning {
    asked: HashMap<u64, String>,
}

impl Protocol for Assigning {
    fn rules(&self) -> Rules {
        Rules::new().topics_per_request(1)
    }

    fn join(&mut self, topics: &[&str], session: &mut ws::Session) -> Option<Payload> {
        if topics[0].is_empty() {
            session.refuse_for_good("", "it has no name");
            return None;
        }
        self.asked.insert(session.request_id(), topics[0].into());
        Plain::default().join(topics, session)
    }

    fn leave(&mut self, topics: &[&str], session: &mut ws::Session) -> Option<Payload> {
        let subscription = session.id_of(topics[0])?;
        Some(json!({ "id": session.request_id(), "op": "leave", "sub": subscription }).into())
    }

    fn read_frame(
        &mut self,
        frame: &Message,
        items: &mut Items,
        session: &mut ws::Session,
    ) -> Result<(), BoxError> {
        let frame: Value = frame.json()?;
        let subscription = frame["sub"].as_str().unwrap_or_default();
        if let Some(id) = frame["id"].as_u64() {
            if let Some(topic) = self.asked.remove(&id) {
                session.assign(topic, subscription);
            }
            items.push(Meaning::reply(id));
        } else if let Some(topic) = session.topic_of(subscription) {
            items.data(topic);
        }
        Ok(())
    }
}

/// A connection that is ready, and has asked for topic `a` with the id that is returned.
async fn asking() -> (Rig, Session, Value) {
    let mut rig = Rig::at(Venue::start(), Assigning::default(), |it| it).await;
    let session = rig.open(&[]).await;
    rig.feed.join("a");
    let id = session.recv_json::<Value>().await["id"].take();
    (rig, session, id)
}

#[test]
fn a_request_names_the_topics_of_one_group_only() {
    simulate(1, async {
        let rig = Rig::new(Plain::default(), |it| it).await;
        let topics = ["x@book", "x@trade", "y@book", "y@trade"];
        topics.iter().for_each(|it| _ = rig.feed.join(it));
        let session = rig.dial().await;
        assert_eq!(accept_join(&session).await, ["x@book", "y@book"]);
        assert_eq!(accept_join(&session).await, ["x@trade", "y@trade"]);
        topics.iter().for_each(|it| _ = rig.feed.leave(it));
        assert_eq!(
            answer(&session, "leave").await["topics"],
            json!(["x@book", "y@book"])
        );
    });
}

#[test]
fn a_topic_that_is_left_before_it_has_its_id_is_left_when_that_comes() {
    simulate(1, async {
        let (mut rig, session, id) = asking().await;
        rig.feed.leave("a");
        sleep(secs(1)).await;
        assert_eq!(ops(&rig.venue, "leave"), []);
        session.send(json!({ "id": id, "sub": "s1" }));
        session.send(json!({ "sub": "s1" }));
        assert_eq!(answer(&session, "leave").await["sub"], "s1");
        assert_eq!(rig.story().await, "");
    });
}

#[test]
fn a_slow_answer_still_counts_and_the_topic_is_not_asked_for_twice() {
    simulate(1, async {
        let (mut rig, session, id) = asking().await;
        assert_eq!(rig.story_of(secs(6)).await, "TimedOut(Join), unanswered a");
        session.send(json!({ "id": id, "sub": "s1" }));
        session.send(json!({ "sub": "s1" }));
        assert_eq!(rig.story_of(secs(60)).await, "a");
        assert_eq!(rig.venue.record().texts().len(), 1);
        rig.feed.leave("a");
        assert_eq!(answer(&session, "leave").await["sub"], "s1");
    });
}

#[test]
fn of_two_answers_for_one_topic_the_second_is_left_and_its_data_ignored() {
    simulate(1, async {
        let (mut rig, session, first) = asking().await;
        let second = session.recv_json::<Value>().await["id"].take();
        rig.drain().await;
        for (id, subscription) in [(first, "s1"), (second, "s2")] {
            session.send(json!({ "id": id, "sub": subscription }));
            session.send(json!({ "sub": subscription }));
        }
        assert_eq!(answer(&session, "leave").await["sub"], "s2");
        assert_eq!(rig.story().await, "a");
        assert_eq!(rig.feed.topic("a"), Some(TopicState::Confirmed));
    });
}

#[test]
fn a_silent_join_is_confirmed_by_data_or_by_time_and_can_still_be_refused() {
    simulate(1, async {
        let rules = Rules::new().silent_joins(secs(1)).topics_per_request(1);
        let mut rig = Rig::new(Plain::public(rules), |it| it).await;
        let session = rig.open(&[]).await;
        let [busy, bad, quiet] = ["busy", "bad", "quiet"].map(|it| rig.feed.join(it));
        let (start, mut ids) = (Instant::now(), Vec::new());
        for _ in 0..3 {
            ids.push(session.recv_json::<Value>().await["id"].take());
        }
        session.send(data("busy", 1));
        session.send(json!({ "id": ids[1], "error": "no such field" }));
        busy.await.unwrap();
        assert!(matches!(bad.await, Err(JoinError::Refused { .. })));
        assert_eq!(start.elapsed().as_secs(), 0);
        quiet.await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 1);
        session.send(json!({ "id": ids[2], "error": "late" }));
        assert_eq!(
            rig.story().await,
            "busy1, refused bad: no such field, refused quiet: late"
        );
    });
}

#[test]
fn a_topic_that_has_completed_runs_again_only_at_a_new_join() {
    simulate(1, async {
        let (mut rig, session) = Rig::opened(&["a", "b"]).await;
        session.send(control(json!({ "completed": "a" })));
        let events = rig.drain().await;
        assert!(matches!(&events[..], [event @ ws::Event::Topic(_)] if !event.marks_hole()));
        session.reset();
        let session = rig.venue.accept().await;
        assert_eq!(accept_join(&session).await, ["b"]);
        assert_eq!(rig.feed.topic("a"), Some(TopicState::Completed));
        let joined = rig.feed.join("a");
        assert_eq!(accept_join(&session).await, ["a"]);
        joined.await.unwrap();
        assert_eq!(ops(&rig.venue, "leave"), []);
    });
}

#[test]
fn a_protocol_that_makes_no_join_can_say_why() {
    simulate(1, async {
        let (mut rig, _session, _) = asking().await;
        rig.feed.join("").await.unwrap_err();
        assert_eq!(rig.story().await, "refused : it has no name");
    });
}

#[test]
fn a_topic_that_ends_or_goes_quiet_while_the_connection_closes_is_reported() {
    simulate(1, async {
        let mut rig = Rig::new(Plain::default(), |it| it).await;
        rig.feed.join(ws::Join::new("a").quiet_after(ms(200)));
        rig.feed.join("b");
        rig.feed.join("c");
        let session = rig.dial().await;
        assert_eq!(accept_join(&session).await, ["a", "b", "c"]);
        assert_eq!(rig.story().await, "open, ready");
        let _keeps_it_open = rig.feed.call(call(json!({})));
        let _call: Value = session.recv_json().await;
        rig.feed.disconnect();
        sleep(ms(1)).await;
        session.send(control(json!({ "ended": "b" })));
        session.send(control(json!({ "completed": "c" })));
        let story = rig.story_of(ms(300)).await;
        assert_eq!(story, "refused b: delisted, completed c, quiet a");
        session.reset();
        assert_eq!(accept_join(&rig.dial().await).await, ["a", "b"]);
    });
}
