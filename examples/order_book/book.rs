//! The book itself, which knows nothing of the network.

use std::{collections::BTreeMap, fmt, num::ParseFloatError};

use serde::{Deserialize, Serialize};

/// A price and a quantity, as the venue writes them.
pub(crate) type Level = (String, String);

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Snapshot {
    #[serde(rename = "lastUpdateId")]
    update_id: u64,
    bids: Vec<Level>,
    asks: Vec<Level>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Delta {
    #[serde(rename = "pu")]
    pub(crate) previous_id: u64,
    #[serde(rename = "u")]
    pub(crate) update_id: u64,
    #[serde(rename = "b")]
    pub(crate) bids: Vec<Level>,
    #[serde(rename = "a")]
    pub(crate) asks: Vec<Level>,
}

#[derive(Default, PartialEq)]
pub(crate) struct Book {
    update_id: u64,
    bids: Side,
    asks: Side,
}

/// Keyed by the bits of the price, which sort as positive numbers do.
type Side = BTreeMap<u64, Level>;

impl Book {
    pub(crate) fn new(snapshot: Snapshot) -> Result<Self, ParseFloatError> {
        let mut book = Self {
            update_id: snapshot.update_id,
            ..Self::default()
        };
        set(&mut book.bids, snapshot.bids)?;
        set(&mut book.asks, snapshot.asks)?;
        Ok(book)
    }

    pub(crate) fn update_id(&self) -> u64 {
        self.update_id
    }

    /// Whether nothing lies between the book and `delta`.
    pub(crate) fn reaches(&self, delta: &Delta) -> bool {
        delta.previous_id <= self.update_id
    }

    /// Skips a delta that the snapshot already had.
    pub(crate) fn apply(&mut self, delta: Delta) -> Result<(), ParseFloatError> {
        if delta.update_id > self.update_id {
            self.update_id = delta.update_id;
            set(&mut self.bids, delta.bids)?;
            set(&mut self.asks, delta.asks)?;
        }
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        Snapshot {
            update_id: self.update_id,
            bids: self.bids.values().rev().cloned().collect(),
            asks: self.asks.values().cloned().collect(),
        }
    }
}

impl fmt::Display for Book {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |level: Option<&Level>| {
            level.map_or("none".into(), |(price, size)| format!("{size} at {price}"))
        };
        let (bid, ask) = (
            show(self.bids.values().next_back()),
            show(self.asks.values().next()),
        );
        write!(f, "update {}, bid {bid}, ask {ask}", self.update_id)
    }
}

fn set(side: &mut Side, levels: Vec<Level>) -> Result<(), ParseFloatError> {
    for level in levels {
        let price = level.0.parse::<f64>()?.to_bits();
        if level.1.parse::<f64>()? == 0.0 {
            side.remove(&price);
        } else {
            side.insert(price, level);
        }
    }
    Ok(())
}
