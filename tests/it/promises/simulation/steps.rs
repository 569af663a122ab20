//! One random thing that the bot, the venue or the network does.

use actix_tether::testkit::Fault;
use tokio::time::sleep;

use super::{
    exchange::Fuse,
    millis, one_in, pick, up_to,
    world::{LONGEST_FAULT, World},
};

#[derive(Clone, Copy)]
pub(super) enum Step {
    Messages,
    Calls,
    Requests,
    Ticks,
    Fault,
    /// Ends a socket in the middle of a write of several messages.
    Cut,
    Rudeness,
    Rotation,
    Command,
    HostCommand,
    PanickingHook,
    Subscriber,
}

impl Step {
    /// What one run draws from. Each leaves some steps out and overdoes others, which goes deeper
    /// than the same mix every time.
    pub(super) fn repertoire() -> Vec<Self> {
        let usual = [
            (Self::Messages, 7),
            (Self::Calls, 3),
            (Self::Requests, 3),
            (Self::Ticks, 4),
            (Self::Fault, 4),
            (Self::Cut, 1),
            (Self::Rudeness, 2),
            (Self::Rotation, 2),
            (Self::Command, 3),
            (Self::HostCommand, 1),
            (Self::PanickingHook, 1),
            (Self::Subscriber, 1),
        ];
        let vary = |(step, share): (Self, usize)| vec![step; share * pick(&[0, 1, 1, 3])];
        usual
            .into_iter()
            .flat_map(vary)
            .chain([Self::Messages])
            .collect()
    }
}

impl World {
    pub(super) async fn step(&self, step: Step) {
        let feed = fastrand::usize(..self.feeds.len());
        let host = fastrand::usize(..self.hosts.len());
        let burst = 0..pick(&[1, 1, 2, 6]);
        let step = match step {
            Step::Messages => {
                burst.for_each(|_| self.send_message(feed));
                format!("messages on {feed}")
            }
            Step::Calls => {
                burst.for_each(|_| self.send_call(feed));
                format!("calls on {feed}")
            }
            Step::Requests => {
                burst.for_each(|_| self.send_request(host));
                format!("requests on {host}")
            }
            Step::Fault => self.inject(self.any_fault()),
            Step::Cut if self.bulky => self.inject(Fault::StallReads),
            Step::Cut => {
                let squeeze = self.inject(Fault::Bandwidth(400));
                (0..4).for_each(|_| self.send_message(feed));
                sleep(up_to(200)).await;
                format!(
                    "{squeeze}, messages on {feed}, {}",
                    self.inject(Fault::Reset)
                )
            }
            Step::Rudeness => format!("venue: {}", self.exchange.misbehave()),
            Step::Command => {
                let command = self.command(feed);
                if one_in(2) {
                    burst.for_each(|_| self.send_message(feed));
                }
                format!("{command} on {feed}")
            }
            Step::HostCommand => format!("{} on host {host}", self.command_host(host)),
            Step::PanickingHook => {
                let hook = pick(Fuse::HOOKS);
                self.fuse.set(Some(hook));
                format!("the {hook} hook will panic")
            }
            Step::Subscriber => {
                self.add_listener(feed);
                format!("a subscriber of {feed}")
            }
            Step::Rotation => {
                self.expect("rotate", self.feeds[feed].handle.rotate());
                format!("rotate on {feed}")
            }
            Step::Ticks => {
                burst.for_each(|_| _ = self.exchange.publish(one_in(8)));
                "ticks".into()
            }
        };
        if one_in(2) {
            self.exchange.publish(false);
        }
        self.diary.edit().steps.push((self.diary.now(), step));
    }

    fn any_fault(&self) -> Fault {
        match fastrand::u8(..14) {
            0 => Fault::Delay(up_to(600)),
            1 => Fault::Jitter(up_to(300)),
            2..5 if !self.bulky => pick(&[
                Fault::Bandwidth(400),
                Fault::Bandwidth(1_500),
                Fault::PartialWrites(40),
            ]),
            2..6 => Fault::StallReads,
            6 | 7 => Fault::Mute,
            8 => Fault::Unreachable,
            9 => Fault::Unanswered,
            10 => Fault::RefuseUpgrade(pick(&[401, 503])),
            11 => Fault::TooManyRequests,
            _ => Fault::Reset,
        }
    }

    fn inject(&self, fault: Fault) -> String {
        let lasting = pick(&[up_to(1_000), up_to(LONGEST_FAULT), millis(LONGEST_FAULT)]);
        let (now, mut history) = (self.diary.now(), self.diary.edit());
        match fault {
            Fault::StallReads => history.stalls.push((now, now + lasting)),
            Fault::Bandwidth(_) => history.squeezes.push((now, now + lasting)),
            Fault::Reset => history.resets.push(now),
            _ => {}
        }
        self.exchange.sockets.inject(fault, lasting);
        if one_in(2) {
            self.exchange.api.inject(fault, lasting);
        }
        format!("{fault} for {lasting:?}")
    }

    fn command(&self, number: usize) -> &'static str {
        let (feed, sequenced) = (&self.feeds[number].handle, self.feeds[number].sequenced);
        let name = pick(&[
            "reconfigure",
            "reconfigure",
            "connect",
            "connect",
            "reconnect",
            "disconnect",
            "panic",
            "ping",
            "renew",
            "join",
            "leave",
            "remove",
        ]);
        if matches!(name, "reconfigure" | "reconnect" | "disconnect") {
            self.feeds[number].fence.set(self.diary.now());
        }
        match name {
            "reconfigure" => {
                let config = self.feed_config(sequenced);
                self.expect(name, feed.reconfigure(config));
            }
            "connect" => self.expect(name, feed.connect()),
            "reconnect" => {
                self.expect("disconnect", feed.disconnect());
                self.expect("connect", feed.connect());
            }
            "disconnect" => self.expect(name, feed.close(4000, "done").unwrap()),
            "panic" => feed.inject_panic(),
            "ping" => self.expect(name, feed.ping()),
            "renew" => feed.renew(),
            "join" if sequenced => self.expect(name, feed.join("quiet")),
            "leave" => _ = feed.leave("quiet"),
            "remove" if one_in(4) => {
                let (manager, child) = (self.manager.detached(), feed.name().to_owned());
                self.expect(
                    name,
                    async move { manager.remove(&child, up_to(500)).await },
                );
            }
            _ => return "nothing",
        }
        name
    }

    fn command_host(&self, number: usize) -> &'static str {
        let host = self.hosts[number].detached();
        let name = pick(&["reconfigure", "panic", "cancel all"]);
        match name {
            "reconfigure" => {
                let config = self.host_config();
                self.expect(name, async move { host.reconfigure(config).await });
            }
            "panic" => host.inject_panic(),
            _ => _ = host.cancel_all(),
        }
        name
    }
}
