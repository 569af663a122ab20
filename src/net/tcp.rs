//! DNS and TCP. Addresses are raced as in RFC 8305, so that a dead one costs a moment rather than
//! the whole deadline.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpSocket, TcpStream, lookup_host},
    time::timeout,
};

use super::{
    DialError, DialErrorKind, Stream, Transport,
    address::{Endpoint, canonical_host},
};
use crate::{ConfigError, ConfigErrorKind};

/// How long an attempt runs alone before the next address joins it.
const HEAD_START: Duration = Duration::from_millis(250);
const CAN_BIND_INTERFACE: bool = cfg!(any(target_os = "linux", target_os = "android"));

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub(super) local_address: Option<IpAddr>,
    pub(super) interface: Option<String>,
    pub(super) keepalive: Option<Duration>,
    pub(super) pinned: Vec<Pinned>,
}

/// The user's addresses for a name.
#[derive(Clone, Debug)]
pub(super) struct Pinned {
    host: String,
    addresses: Vec<IpAddr>,
}

impl Pinned {
    pub(super) fn new(host: &str, addresses: Vec<IpAddr>) -> Result<Self, ConfigError> {
        if addresses.is_empty() {
            let advice = "needs at least one address";
            return Err(ConfigError::new(
                "resolve",
                ConfigErrorKind::Missing,
                advice,
            ));
        }
        Ok(Self {
            host: canonical_host("resolve", host)?,
            addresses,
        })
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            local_address: None,
            interface: None,
            keepalive: Some(Duration::from_secs(30)),
            pinned: Vec::new(),
        }
    }
}

impl Options {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if let Some(idle) = self.keepalive {
            ConfigError::nonzero("tcp_keepalive", idle)?;
        }
        let (kind, advice) = match &self.interface {
            Some(_) if !CAN_BIND_INTERFACE => (
                ConfigErrorKind::Unsupported,
                "needs Linux or Android; use `local_address`",
            ),
            // The kernel would cut such a name short, or take an empty one to mean any interface.
            Some(name) if !(1..=15).contains(&name.len()) || name.contains('\0') => (
                ConfigErrorKind::Malformed,
                "must be a name of 1 to 15 bytes",
            ),
            _ => return Ok(()),
        };
        Err(ConfigError::new("interface", kind, advice))
    }

    /// The addresses of `endpoint`, in the order in which to try them.
    pub(super) async fn resolve(&self, endpoint: &Endpoint) -> Result<Vec<SocketAddr>, DialError> {
        let Endpoint { host, port } = endpoint;
        let at_port = |ips: &[IpAddr]| ips.iter().map(|&ip| SocketAddr::new(ip, *port)).collect();
        let found = if let Some(pinned) = self.pinned.iter().rfind(|pinned| pinned.host == *host) {
            at_port(&pinned.addresses)
        } else if let Some(ip) = endpoint.ip() {
            at_port(&[ip])
        } else if host.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
            // RFC 6761, section 6.3: these names mean loopback and are never sent to DNS.
            at_port(&[Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
        } else {
            let failed = |cause| {
                DialError::new(DialErrorKind::Dns, format!("cannot resolve {host}"))
                    .caused_by(cause)
            };
            lookup_host((host.as_str(), *port))
                .await
                .map_err(failed)?
                .collect()
        };
        Ok(alternate_families(found))
    }

    /// Connects to whichever of `addresses` answers first.
    pub(super) async fn connect(
        &self,
        endpoint: &Endpoint,
        mut addresses: Vec<SocketAddr>,
    ) -> Result<Transport, DialError> {
        if let Some(local) = self.local_address {
            addresses.retain(|address| address.is_ipv4() == local.is_ipv4());
            if addresses.is_empty() {
                let what =
                    format!("{endpoint} has no address in the family of the local address {local}");
                return Err(DialError::new(DialErrorKind::Bind, what));
            }
        }

        let mut waiting = addresses.into_iter();
        let mut running = FuturesUnordered::new();
        let mut first_failure = None;
        loop {
            running.extend(
                waiting
                    .next()
                    .map(|address| self.attempt(endpoint, address)),
            );
            let finished = match waiting.len() {
                0 => Ok(running.next().await),
                _ => timeout(HEAD_START, running.next()).await,
            };
            match finished {
                Ok(Some(Ok(transport))) => return Ok(transport),
                Ok(Some(Err(failure))) => first_failure = first_failure.or(Some(failure)),
                Ok(None) => break,
                Err(_still_running) => {}
            }
        }
        Err(first_failure.unwrap_or_else(|| {
            DialError::new(DialErrorKind::Dns, format!("{endpoint} has no address"))
        }))
    }

    async fn attempt(
        &self,
        endpoint: &Endpoint,
        address: SocketAddr,
    ) -> Result<Transport, DialError> {
        let failed = |cause| {
            DialError::new(
                DialErrorKind::Connect,
                format!("cannot connect to {endpoint}"),
            )
            .caused_by(cause)
        };
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4(),
            SocketAddr::V6(_) => TcpSocket::new_v6(),
        };
        let socket = socket.map_err(failed)?;
        self.bind(&socket)?;
        let stream = socket.connect(address).await.map_err(failed)?;
        self.tune(&stream).map_err(failed)?;
        Ok(Transport {
            stream: Stream::tcp(stream),
            remote: Some(address),
        })
    }

    fn bind(&self, socket: &TcpSocket) -> Result<(), DialError> {
        let failed =
            |what: String, cause| DialError::new(DialErrorKind::Bind, what).caused_by(cause);
        #[cfg(any(target_os = "linux", target_os = "android"))]
        if let Some(name) = &self.interface {
            let bound = socket.bind_device(Some(name.as_bytes()));
            bound.map_err(|cause| failed(format!("cannot use the interface {name}"), cause))?;
        }
        if let Some(local) = self.local_address {
            let bound = socket.bind(SocketAddr::new(local, 0));
            bound
                .map_err(|cause| failed(format!("cannot use the local address {local}"), cause))?;
        }
        Ok(())
    }

    fn tune(&self, stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let Some(idle) = self.keepalive else {
            return Ok(());
        };
        // Linux takes whole seconds, and refuses any outside this range.
        let idle = idle.clamp(Duration::from_secs(1), Duration::from_secs(32_767));
        let keepalive = TcpKeepalive::new().with_time(idle);
        #[cfg(any(
            target_os = "linux",
            target_os = "android",
            target_vendor = "apple",
            windows
        ))]
        let keepalive = keepalive
            .with_interval(idle.min(Duration::from_secs(10)))
            .with_retries(3);
        SockRef::from(stream).set_tcp_keepalive(&keepalive)
    }
}

/// Keeps the resolver's preference, but lets the other family go second.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let preferred = addresses.first().map(SocketAddr::is_ipv4);
    let (first, second): (Vec<_>, Vec<_>) = addresses
        .into_iter()
        .partition(|address| Some(address.is_ipv4()) == preferred);
    (0..first.len().max(second.len()))
        .flat_map(|index| [first.get(index), second.get(index)])
        .flatten()
        .copied()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn sockets_get_nodelay_and_a_keepalive_that_the_kernel_accepts() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        for keepalive in [None, Some(Duration::from_nanos(1)), Some(Duration::MAX)] {
            let stream = TcpStream::connect(listener.local_addr().unwrap())
                .await
                .unwrap();
            Options {
                keepalive,
                ..Options::default()
            }
            .tune(&stream)
            .unwrap();
            assert!(stream.nodelay().unwrap());
            assert_eq!(
                SockRef::from(&stream).keepalive().unwrap(),
                keepalive.is_some()
            );
        }
    }

    #[test]
    fn families_take_turns() {
        let [a, b, c, x] =
            ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"].map(|text| text.parse().unwrap());
        assert_eq!(alternate_families(vec![a, b, c, x]), [a, x, b, c]);
    }
}
