//! The cast of one run and its course: trouble, then perhaps a recovery, then the shutdown.

use std::{cell::Cell, time::Duration};

use actix_tether::{
    Manager, Panic, http,
    limit::{Backoff, Budget},
    manager::{Report, RestartPolicy},
    ws::{self, Stopped},
};
use tokio::time::{sleep, timeout};

use super::{
    exchange::{Dialect, Exchange, Fuse, MAX_SIZE, PLANNED},
    history::{Diary, Fate, History, Kind, Policy, What},
    judge::{Promise, WINDOW},
    millis, one_in, pick,
    steps::Step,
};
use crate::promises::capture::{SECRET, recipient, show, show_error};

const STEPS: usize = 36;
pub(super) const LONGEST_FAULT: u64 = 4_000;
/// The bound of each send queue and request queue.
const QUEUE: usize = 4;
/// Longer than all deadlines, backoffs and naps together.
const AGES: Duration = millis(300_000);

pub(super) struct World {
    pub(super) diary: Diary,
    pub(super) exchange: Exchange,
    pub(super) manager: Manager,
    pub(super) feeds: Vec<Feed>,
    pub(super) hosts: Vec<http::Host>,
    pub(super) fuse: Fuse,
    /// Large messages. They would take too long over a wire that is cut into pieces.
    pub(super) bulky: bool,
    /// Shared by every connection and host.
    weight: Budget,
    dials: Budget,
}

pub(super) struct Feed {
    pub(super) handle: ws::Connection,
    /// Whether it has a protocol.
    pub(super) sequenced: bool,
    /// The time of the latest `reconfigure` or `disconnect`.
    pub(super) fence: Cell<Duration>,
}

impl World {
    pub(super) async fn create() -> Self {
        let (diary, weight, dials) = (Diary::new(), pick(&[5, 10, 40]), pick(&[2, 6]));
        diary.edit().weight_limit = weight;
        diary.edit().dial_limit = dials;
        let restart = RestartPolicy::new(pick(&[1, 50, 50]), AGES).backoff(backoff());
        let mut world = Self {
            diary,
            exchange: Exchange::open(),
            manager: Manager::builder().restart(restart).build().unwrap(),
            feeds: Vec::new(),
            hosts: Vec::new(),
            fuse: Fuse::default(),
            bulky: one_in(5),
            weight: Budget::rolling(weight, WINDOW).unwrap(),
            dials: Budget::rolling(dials, WINDOW).unwrap(),
        };
        world.watch_for_panics();
        for number in 0..pick(&[1, 2, 2, 3]) {
            let sequenced = !one_in(3);
            let config = world.feed_config(sequenced).name(format!("feed {number}"));
            let handle = world.manager.connection(config).await.unwrap();
            world.feeds.push(Feed {
                handle,
                sequenced,
                fence: Cell::default(),
            });
            world.add_witness(number);
            if one_in(2) {
                world.add_listener(number);
            }
            let feed = &world.feeds[number].handle;
            if sequenced {
                world.expect("join", feed.join("ticks"));
            }
            world.expect("connect", feed.connect());
        }
        for number in 0..pick(&[1, 2]) {
            let config = world.host_config().name(format!("host {number}"));
            world.hosts.push(world.manager.host(config).await.unwrap());
        }
        world
    }

    pub(super) async fn live(self) -> History {
        let repertoire = Step::repertoire();
        sleep(millis(pick(&[0, 500, 500]))).await;
        for _ in 0..STEPS {
            // With no pause, the actors find several steps waiting at once.
            match fastrand::u8(..4) {
                0 => {}
                1 => tokio::task::yield_now().await,
                _ => sleep(super::up_to(pick(&[20, 400, 400, 400]))).await,
            }
            self.step(pick(&repertoire)).await;
            self.check_queues();
            if one_in(8) {
                self.check_mailboxes().await;
            }
        }
        if one_in(2) {
            self.recover().await;
        }
        self.shut_down().await;
        sleep(AGES).await;
        self.exchange.testify(&self.diary);
        std::mem::take(&mut *self.diary.edit())
    }

    pub(super) fn feed_config(&self, sequenced: bool) -> ws::Config {
        let path = if sequenced { "sequenced" } else { "plain" };
        let url = self
            .exchange
            .sockets
            .ws_url(&format!("/{path}?key={SECRET}"));
        let (for_hook, for_protocol) = (self.fuse.clone(), self.fuse.clone());
        let hook_time = millis(pick(&[0, 0, 150]));
        let mut config = (ws::Config::new(url)
            .unwrap()
            .header("x-key", SECRET)
            .unwrap())
        .net(self.exchange.sockets.net())
        .budget(self.weight.clone())
        .connect_budget(self.dials.clone())
        .backoff(backoff())
        .healthy_after(millis(1_000))
        .open_timeout(millis(2_000))
        .dead_after(millis(3_000))
        .close_timeout(millis(pick(&[100, 1_000])))
        .overlap(millis(pick(&[50, 1_000])))
        .max_message_size(MAX_SIZE)
        .max_queued_messages(QUEUE)
        .max_queued_bytes(self.queue_bytes())
        .before_attempt(move |attempt| {
            let fuse = for_hook.clone();
            async move {
                sleep(hook_time).await;
                fuse.pass("attempt");
                Ok(attempt.token(SECRET))
            }
        });
        if sequenced {
            config = config.protocol(move || Dialect(for_protocol.clone()));
        }
        match fastrand::u8(..8) {
            0 => config.rotate_after(millis(4_000)),
            1 => config.max_reconnects(1),
            2 => config.on_open("hello"),
            _ => config,
        }
    }

    pub(super) fn host_config(&self) -> http::Config {
        let [sign, classify, failure] = [(); 3].map(|()| self.fuse.clone());
        (http::Config::new(self.exchange.api.http_url("")).unwrap())
            .net(self.exchange.api.net())
            .budget(self.weight.clone())
            .auth(http::Auth::bearer(SECRET).unwrap())
            .max_queued_requests(QUEUE)
            .max_queued_bytes(1 << 20)
            .max_in_flight(pick(&[1, 4]))
            .serial(one_in(4))
            .backoff(backoff())
            .trip_after(pick(&[2, 5]))
            .cool_down(millis(1_000))
            .attempt_timeout(millis(1_000))
            .max_body_size(MAX_SIZE)
            .sign(move |_| {
                sign.pass("sign");
                Ok(())
            })
            .classify(move |_| {
                classify.pass("classify");
                None
            })
            .on_failure(move |_| failure.pass("failure"))
    }

    /// Notes a command that must complete.
    pub(super) fn expect(
        &self,
        name: &'static str,
        done: impl Future<Output: std::fmt::Debug> + 'static,
    ) {
        let (diary, awaited) = (self.diary.clone(), &mut self.diary.edit().awaited);
        let key = awaited.last_key_value().map_or(0, |(last, _)| last + 1);
        awaited.insert(key, name);
        actix::spawn(async move {
            show(&done.await);
            diary.edit().awaited.remove(&key);
        });
    }

    fn queue_bytes(&self) -> usize {
        if self.bulky { 90_000 } else { 500 }
    }

    fn watch_for_panics(&self) {
        let diary = self.diary.clone();
        self.manager.subscribe(recipient(move |report| {
            let panic = match &report {
                Report::Restarted { panic, .. } | Report::Failed { panic, .. } => Some(panic),
                Report::Error { error, .. } => {
                    show_error(&**error);
                    error.downcast_ref::<Panic>()
                }
                _ => None,
            };
            if panic.is_some_and(|panic| panic.message() != PLANNED) {
                diary.breach(Promise::PeerIsHarmless, report);
            }
        }));
    }

    fn check_queues(&self) {
        for (number, feed) in self.feeds.iter().enumerate() {
            let stats = feed.handle.stats();
            let too_large = stats.queued_messages > 1 && stats.queued_bytes > self.queue_bytes();
            if stats.queued_messages > QUEUE || too_large {
                self.diary.breach(Promise::Bounded, format!("{stats:?}"));
            }
            let may_wait = (self.diary.edit().listeners.iter())
                .filter(|it| it.connection == number)
                .skip(1)
                .any(|it| it.policy == Policy::Wait);
            if stats.stalled && !may_wait {
                self.diary
                    .breach(Promise::NeverBlocks, "a lossy subscriber holds up reading");
            }
        }
        for stats in self.hosts.iter().map(http::Host::stats) {
            if stats.queued_requests + stats.in_flight > QUEUE {
                self.diary.breach(Promise::Bounded, format!("{stats:?}"));
            }
        }
    }

    /// Whatever an actor is waiting for, it answers before the clock moves.
    async fn check_mailboxes(&self) {
        let asked = self.diary.now();
        for feed in &self.feeds {
            _ = feed.handle.addr().send(ws::Inspect).await;
        }
        for host in &self.hosts {
            _ = host.addr().send(http::Inspect).await;
        }
        if self.diary.now() != asked {
            self.diary.breach(
                Promise::NeverBlocks,
                format!("a message of {asked:?} is answered"),
            );
        }
    }

    /// Once the trouble is over, all that has not ended for good must work again. A missed
    /// wake-up shows here, where a shutdown would hide it.
    async fn recover(&self) {
        self.diary
            .edit()
            .steps
            .push((self.diary.now(), "calm".into()));
        self.fuse.set(None);
        self.exchange.calm_down();
        sleep(millis(LONGEST_FAULT + 1_000)).await;
        for feed in &self.feeds {
            self.expect("connect", feed.handle.connect());
        }
        let settled = |it: &History| {
            it.awaited.is_empty() && it.orders.iter().all(|order| !order.results.is_empty())
        };
        if !self.eventually(settled).await {
            let what = format!("work is stuck, with {:?}", self.diary.edit().awaited);
            return self.diary.breach(Promise::OneResult, what);
        }
        for (number, feed) in self.feeds.iter().enumerate() {
            if timeout(AGES, self.probe_feed(number, &feed.handle))
                .await
                .is_err()
            {
                self.diary
                    .breach(Promise::NoSilentLoss, format!("feed {number} stays dead"));
            }
        }
        for (number, host) in self.hosts.iter().enumerate() {
            let slip = self.slip(Kind::Get, number);
            let request = host.get(format!("/{}", slip.number));
            let result = request.weight(slip.edit(|it| it.weight)).send().await;
            let is_gone = host.state() == http::State::Stopped;
            if result
                .as_ref()
                .is_err_and(|it| !is_gone && it.kind() != http::ErrorKind::Tripped)
            {
                self.diary
                    .breach(Promise::OneResult, format!("host {number}: {result:?}"));
            }
            slip.settle_request(result);
        }
    }

    /// Returns when a message has gone each way. A planned rotation can cost a try.
    async fn probe_feed(&self, number: usize, feed: &ws::Connection) {
        loop {
            if matches!(
                feed.connect().await,
                Err(Stopped::Panicked(_) | Stopped::ShutDown)
            ) {
                return;
            }
            let slip = self.slip(Kind::Message, number);
            let message = ws::Outgoing::new(format!("order {}", slip.number));
            slip.settle_message(feed.send(message.cost(slip.edit(|it| it.weight))).await);
            let tick = self.exchange.publish(false);
            let is_tick = |what: &What| matches!(what, What::Message { text, .. } if *text == tick);
            let heard = |it: &History| it.witness(number).heard.iter().any(|it| is_tick(&it.what));
            if self.eventually(heard).await && slip.edit(|it| it.results[0].1 == Fate::Sent) {
                return;
            }
            sleep(WINDOW).await;
        }
    }

    async fn eventually(&self, done: impl Fn(&History) -> bool) -> bool {
        for round in 0..16 {
            sleep(millis(1 << round)).await;
            if done(&self.diary.edit()) {
                return true;
            }
        }
        false
    }

    async fn shut_down(&self) {
        let (began, grace) = (self.diary.now(), millis(pick(&[0, 300, 5_000])));
        self.diary
            .edit()
            .steps
            .push((began, format!("shutdown {grace:?}")));
        let latecomers = async {
            tokio::task::yield_now().await;
            self.send_message(0);
            self.send_request(0);
        };
        futures::join!(self.manager.shutdown(grace), latecomers);
        // The manager gives a child 10 ms to end by itself.
        if self.diary.now() > began + grace + millis(15) {
            self.diary
                .breach(Promise::NeverBlocks, "the shutdown ends, past its grace");
        }
    }
}

fn backoff() -> Backoff {
    Backoff::new(millis(50), millis(1_000))
}
