//! An NTP server on loopback that can be wrong in any way. It shares no code with the client.

use std::{
    net::UdpSocket,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use actix_tether::time::jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

pub(super) type Packet = [u8; 48];

/// It has a thread of its own, so that the client's work does not delay its stamps.
pub(super) struct Server {
    socket: UdpSocket,
    asked: Arc<Mutex<Vec<Instant>>>,
}

impl Server {
    /// Answers correctly, by a clock that is `ahead` of the system's.
    pub(super) fn ahead(ahead: SignedDuration) -> Self {
        Self::start(ahead, |reply, client| client.send(&reply))
    }

    pub(super) fn silent() -> Self {
        Self::start(SignedDuration::ZERO, |_, _| ())
    }

    /// Changes a correct reply before sending it.
    pub(super) fn editing(edit: impl Fn(&mut Packet) + Send + 'static) -> Self {
        Self::start(SignedDuration::ZERO, move |mut reply, client| {
            edit(&mut reply);
            client.send(&reply);
        })
    }

    /// `answer` gets a correct reply, and sends what it likes.
    pub(super) fn start(
        ahead: SignedDuration,
        answer: impl Fn(Packet, Client<'_>) + Send + 'static,
    ) -> Self {
        let server = Self {
            socket: UdpSocket::bind("127.0.0.1:0").unwrap(),
            asked: Arc::default(),
        };
        let (socket, asked) = (server.socket.try_clone().unwrap(), server.asked.clone());
        socket
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        thread::spawn(move || {
            let mut question = [0; 48];
            while let Ok((48, addr)) = socket.recv_from(&mut question) {
                let since_1900 =
                    (Timestamp::now() + ahead).as_nanosecond() + 2_208_988_800_000_000_000;
                let stamp = (((since_1900 << 32) / 1_000_000_000) as u64).to_be_bytes();
                asked.lock().push(Instant::now());
                let mut reply = [0; 48];
                reply[..2].copy_from_slice(&[0x24, 2]);
                reply[24..].copy_from_slice(&[&question[40..], &stamp, &stamp].concat());
                answer(
                    reply,
                    Client {
                        socket: &socket,
                        addr,
                    },
                );
            }
        });
        server
    }

    pub(super) fn addr(&self) -> String {
        self.socket.local_addr().unwrap().to_string()
    }

    /// When each question arrived.
    pub(super) fn asked(&self) -> Vec<Instant> {
        self.asked.lock().clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // An empty packet ends the thread.
        self.socket.send_to(&[], self.addr()).ok();
    }
}

pub(super) struct Client<'a> {
    socket: &'a UdpSocket,
    pub(super) addr: std::net::SocketAddr,
}

impl Client<'_> {
    pub(super) fn send(&self, packet: &[u8]) {
        self.socket.send_to(packet, self.addr).unwrap();
    }
}
