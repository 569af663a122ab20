//! Binance futures traffic, parsed, checked for gaps and routed to a consumer per topic.

use std::collections::HashMap;

use actix::System;
use actix_tether::{
    Manager,
    ws::{Meaning, Message, Order, Payload, Protocol, Rules, Sequence, Session},
};
use futures::{StreamExt, future::try_join_all};
use serde::Deserialize;

use crate::{
    Result,
    bare::{ENDED, Library, Tungstenite, on_tokio},
    channel,
    job::Job,
    meter::{self, Sample, Tally},
    tether::{self, Form},
};

pub fn tether(job: &Job) -> Result<Sample> {
    let (venue, tallies) = survey(job)?;
    System::new().block_on(async {
        let config = tether::config(job)?.protocol(move || venue.clone());
        let feed = Manager::start().connection(config).await?;
        let mut consumers = Vec::new();
        for (topic, tally) in tallies {
            let subscriber = feed.subscriber().topic(topic);
            consumers.push(tether::consumer(subscriber, Form::Stream, tally));
            drop(feed.join(topic));
        }
        feed.connect().await?;
        meter::finish(job.work.count, try_join_all(consumers).await?)
    })
}

/// The same parser and checks by hand, with a channel per topic.
pub fn channel(job: &Job) -> Result<Sample> {
    let (venue, tallies) = survey(job)?;
    on_tokio(async {
        let (mut routes, mut consumers) = (HashMap::new(), Vec::new());
        for (topic, tally) in tallies {
            let (channel, consumer) = channel::consumer(tally);
            routes.insert(topic.to_owned(), (channel, 0));
            consumers.push(consumer);
        }
        let (mut socket, count) = (Tungstenite::open(job).await?, job.work.count);
        let reader = tokio::spawn(async move {
            for _ in 0..count {
                let text = socket.next().await.ok_or(ENDED)??.into_text()?;
                let (topic, sequence) = venue.place(&text)?;
                let (channel, last) = routes.get_mut(topic).ok_or("unknown topic")?;
                if let Some(sequence) = sequence {
                    if sequence.after(*last) != Order::Next {
                        return Err("a gap".into());
                    }
                    *last = sequence.number();
                }
                channel.send(text).await?;
            }
            Result::Ok(socket)
        });
        let _socket = reader.await??;
        meter::finish(count, try_join_all(consumers).await?)
    })
}

#[derive(Deserialize)]
struct Envelope<'a> {
    stream: &'a str,
    data: Link,
}

#[derive(Deserialize)]
struct Link {
    u: Option<u64>,
    pu: Option<u64>,
}

#[derive(Clone, Default)]
struct Venue {
    /// The first update of each book, which counts as a snapshot so that the recording can repeat.
    firsts: Vec<u64>,
}

impl Venue {
    fn place<'a>(&self, text: &'a str) -> Result<(&'a str, Option<Sequence>)> {
        let Envelope { stream, data } = serde_json::from_str(text)?;
        let sequence =
            data.pu
                .zip(data.u)
                .map(|(previous, number)| match self.firsts.contains(&number) {
                    true => Sequence::snapshot(number),
                    false => Sequence::linked(previous, number),
                });
        Ok((stream, sequence))
    }
}

impl Protocol for Venue {
    fn rules(&self) -> Rules {
        Rules::new().unanswered_joins()
    }

    fn join(&mut self, topics: &[&str], _: &mut Session) -> Option<Payload> {
        Some(topics.join("/").into())
    }

    fn read<'a>(&mut self, message: &'a Message, _: &mut Session) -> Result<Meaning<'a>> {
        let (topic, sequence) = self.place(message.text().unwrap_or_default())?;
        Ok(Meaning::data(topic).sequence(sequence))
    }
}

/// The venue's rules, and what each topic's consumer must get.
fn survey(job: &Job) -> Result<(Venue, Vec<(&str, Tally)>)> {
    let (mut venue, mut topics, mut of_message) = (Venue::default(), Vec::new(), Vec::new());
    for text in &job.messages {
        let (topic, sequence) = venue.place(text)?;
        if !topics.contains(&topic) {
            topics.push(topic);
            venue.firsts.extend(sequence.map(Sequence::number));
        }
        of_message.push(topic);
    }
    let tallies = topics.into_iter().map(|topic| {
        let all = job.sequence().zip(of_message.iter().cycle());
        let own = all.filter(|(_, of)| **of == topic).map(|(text, _)| text);
        (topic, Tally::awaiting(own, false))
    });
    Ok((venue, tallies.collect()))
}
