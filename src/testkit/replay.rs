//! Plays back what the `tail` example wrote, so that a bot can be tested on real traffic.

use std::{fs, io, path::Path, str::FromStr, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::{Payload, Session};
use crate::BoxError;

/// A recorded feed: one JSON object a line, as `tail` prints them.
///
/// Session *n* gets the messages of the *n*-th socket in the file. It is then closed with the
/// recorded code, except for the last, which stays open.
#[derive(Clone, Debug)]
pub struct Replay {
    epochs: Vec<Epoch>,
    paced: bool,
}

impl Replay {
    /// Reads a file. [`str::parse`] reads text.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ReplayError> {
        fs::read_to_string(path)
            .map_err(ReplayError::Unreadable)?
            .parse()
    }

    /// Keeps the recorded time between messages. The default is as fast as the client reads.
    #[must_use]
    pub fn paced(mut self) -> Self {
        self.paced = true;
        self
    }

    /// Every recorded message, in order.
    pub fn messages(&self) -> impl Iterator<Item = &Payload> {
        let messages = self.epochs.iter().flat_map(|epoch| &epoch.messages);
        messages.map(|(_, payload)| payload)
    }

    /// Plays this session's part, for a script that does something else first.
    pub async fn play(&self, session: &Session) {
        let number = session.number() as usize;
        let Some(epoch) = self.epochs.get(number - 1) else {
            return;
        };
        let start = Instant::now();
        for (at, payload) in &epoch.messages {
            if self.paced {
                sleep(
                    at.saturating_sub(epoch.opened)
                        .saturating_sub(start.elapsed()),
                )
                .await;
            }
            session.send(payload.clone());
            if !session.flush().await {
                return;
            }
        }
        match epoch.code {
            _ if number == self.epochs.len() => {}
            // 1006 is never on the wire: it stands for a link that just broke.
            None | Some(1006) => session.hang_up(),
            Some(code) => session.close(code, ""),
        }
    }

    fn add(&mut self, line: &str) -> Result<(), BoxError> {
        let line: Line = serde_json::from_str(line)?;
        let at = Duration::try_from_secs_f64(line.at)?;
        let known = self
            .epochs
            .last()
            .is_some_and(|last| last.number == line.epoch);
        if line.event == Kind::Open || line.event == Kind::Message && !known {
            self.epochs.push(Epoch {
                number: line.epoch,
                opened: at,
                messages: Vec::new(),
                code: None,
            });
        }
        let Some(epoch) = self.epochs.last_mut() else {
            return Ok(());
        };
        match (line.event, line.text, line.base64) {
            (Kind::Message, Some(text), None) => epoch.messages.push((at, text.into())),
            (Kind::Message, None, Some(base64)) => epoch
                .messages
                .push((at, BASE64_STANDARD.decode(base64)?.into())),
            (Kind::Message, ..) => return Err("a message needs either `text` or `base64`".into()),
            (Kind::Closed, ..) if known => epoch.code = line.code,
            _ => {}
        }
        Ok(())
    }
}

impl FromStr for Replay {
    type Err = ReplayError;

    fn from_str(text: &str) -> Result<Self, ReplayError> {
        let mut replay = Self {
            epochs: Vec::new(),
            paced: false,
        };
        for (line, text) in (1..)
            .zip(text.lines())
            .filter(|(_, text)| !text.trim().is_empty())
        {
            replay
                .add(text)
                .map_err(|source| ReplayError::Malformed { line, source })?;
        }
        Ok(replay)
    }
}

/// A recording cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The file cannot be read as text.
    #[error("cannot read the recording")]
    Unreadable(#[source] io::Error),
    /// A line is not one that `tail` writes.
    #[error("line {line} of the recording is malformed")]
    #[non_exhaustive]
    Malformed {
        /// Its number, from 1.
        line: usize,
        /// What is wrong with it.
        source: BoxError,
    },
}

#[derive(Clone, Debug)]
struct Epoch {
    number: Option<u64>,
    opened: Duration,
    messages: Vec<(Duration, Payload)>,
    code: Option<u16>,
}

#[derive(Deserialize)]
struct Line {
    event: Kind,
    epoch: Option<u64>,
    /// Seconds since `tail` started.
    #[serde(default)]
    at: f64,
    text: Option<String>,
    base64: Option<String>,
    code: Option<u16>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Open,
    Message,
    Closed,
    #[serde(other)]
    Other,
}
