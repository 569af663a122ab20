//! A network without sockets. A paused clock would run ahead of real ones.

use std::{collections::BTreeMap, fmt, io, sync::Arc};

use futures::{FutureExt, channel::mpsc, future};
use parking_lot::Mutex;

use super::{
    line::{Line, ResetFlag, Socket},
    listen::Arrival,
    shared::Shared,
};
use crate::net::{Connecting, Connector, Transport};

/// A name that can never resolve, so that a client without [`super::Venue::net`] reaches nobody.
pub(super) const HOST: &str = "venue.invalid";

/// What one direction of a link holds before its writer must wait.
const BUFFER: usize = 64 * 1024;

/// Five digits each, so that the length of a request does not depend on other tests.
const PORTS: std::ops::RangeInclusive<u16> = 10_000..=u16::MAX;

static LISTENING: Mutex<BTreeMap<u16, Door>> = Mutex::new(BTreeMap::new());
static LAST_PORT: Mutex<u16> = Mutex::new(0);

/// An in-memory venue's address, held for as long as it runs.
pub(super) struct Port(u16, Door);

impl Port {
    pub(super) fn open(shared: &Arc<Shared>) -> (Self, mpsc::UnboundedReceiver<Arrival>) {
        let (arrive, arrivals) = mpsc::unbounded();
        let door = Door {
            shared: Arc::clone(shared),
            arrive,
        };
        // Going on from the last port keeps the URL of a dropped venue from reaching a new one.
        let (mut listening, mut last) = (LISTENING.lock(), LAST_PORT.lock());
        let mut ports = ((*last).max(*PORTS.start())..=u16::MAX)
            .skip(1)
            .chain(PORTS);
        let free = ports.find(|port| !listening.contains_key(port));
        *last = free.expect("fewer than 55,000 venues run at once");
        listening.insert(*last, door.clone());
        (Self(*last, door), arrivals)
    }

    pub(super) fn connector(&self) -> impl Connector + use<> {
        self.1.clone()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{HOST}:{}", self.0)
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        LISTENING.lock().remove(&self.0);
    }
}

#[derive(Clone)]
struct Door {
    shared: Arc<Shared>,
    arrive: mpsc::UnboundedSender<Arrival>,
}

impl Door {
    fn enter(&self) -> Option<Transport> {
        let (link, reachable) = self.shared.attempt();
        if !reachable {
            self.shared.remove_link(link);
            return None;
        }
        let reset = ResetFlag::default();
        let line = |pipe| {
            Line::new(
                Socket::Memory(pipe),
                Arc::clone(&self.shared),
                reset.clone(),
            )
        };
        let (client, server) = tokio::io::duplex(BUFFER);
        self.arrive.unbounded_send((link, line(server))).ok()?;
        Some(Transport::new(line(client)))
    }
}

impl Connector for Door {
    fn connect(&self, host: &str, port: u16) -> Connecting {
        let door = match host {
            HOST => LISTENING.lock().get(&port).cloned(),
            _ => Some(self.clone()),
        };
        let transport = door.and_then(|door| door.enter());
        future::ready(transport.ok_or_else(|| io::ErrorKind::ConnectionRefused.into()))
            .boxed_local()
    }
}
