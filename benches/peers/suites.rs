//! The table of what is run, and what is compared with what.

use crate::{
    Result, actor,
    bare::{self, Awc, Fast, LARGE, Tungstenite, Websockets},
    book, busy, channel, http,
    job::{self, Corpus, Job, Kind, Work},
    meter::Sample,
    order,
    report::Metric,
    routing, scale,
    tether::{self, Form, Subscribed},
};

/// Clients that do the same work, in turn.
pub struct Suite {
    pub name: &'static str,
    pub title: &'static str,
    pub columns: &'static [Metric],
    /// Each round that was asked for is run this many times.
    pub repeats: usize,
    pub entries: Vec<Entry>,
    pub cases: Vec<Case>,
}

pub struct Entry {
    pub name: &'static str,
    pub work: Work,
    pub run: Run,
}

/// One of our figures, over that of the best client in `against`, or alone if there is none.
pub struct Case {
    pub name: &'static str,
    pub metric: Metric,
    pub ours: &'static str,
    pub against: Vec<&'static str>,
    pub target: Option<f64>,
}

type Run = fn(&Job) -> Result<Sample>;
type Client = (&'static str, Run);

const BATCH: Client = ("tether-batch", |job| tether::feed(job, Form::Batch));
const STREAM: Client = ("tether-stream", |job| tether::feed(job, Form::Stream));
const MAILBOX: Client = ("tether-mailbox", |job| tether::feed(job, Form::Mailbox));
const PROTOCOL: Client = ("tether-protocol", routing::one_topic);
const CHANNEL: Client = ("channel", channel::feed::<false>);
const ACTOR: Client = ("fastwebsockets+actor", actor::feed);
const TIMED: Client = ("channel+timer", channel::feed::<true>);
const EZSOCKETS: Client = ("ezsockets", channel::ezsockets);
const RAW: Client = ("raw-reads", bare::raw);
const TUNGSTENITE: Client = ("tokio-tungstenite", bare::feed::<Tungstenite>);
const FAST: [Client; 2] = [
    ("fastwebsockets", bare::feed::<Fast<0>>),
    ("fastwebsockets+buffer", bare::feed::<Fast<LARGE>>),
];
const BARE: [Client; 6] = [
    TUNGSTENITE,
    FAST[0],
    FAST[1],
    ("tokio-websockets", bare::feed::<Websockets<0>>),
    ("tokio-websockets+buffer", bare::feed::<Websockets<LARGE>>),
    ("awc", bare::feed::<Awc>),
];
const TETHER_IDLE: Client = ("tether", bare::idle::<Subscribed>);
const IDLE: [Client; 4] = [
    TETHER_IDLE,
    ("tokio-tungstenite", bare::idle::<Tungstenite>),
    ("fastwebsockets", bare::idle::<Fast<0>>),
    ("tokio-websockets", bare::idle::<Websockets<0>>),
];

pub fn all(quick: bool) -> Vec<Suite> {
    let work = |kind, len, count: usize| Work {
        count: if quick { count / 4 } else { count },
        ..exactly(kind, len, count)
    };
    let mut suites = lone_messages(work);
    suites.extend(floods(work));
    suites.extend(others(work));
    suites.extend(memory_and_scale());
    if job::recordings().is_some() {
        suites.extend(recorded(work(Kind::Flood, 0, 300_000)));
    }
    suites.extend(latencies(work));
    suites.extend(book::recordings().map(|_| book()));
    suites
}

fn lone_messages(work: impl Fn(Kind, usize, usize) -> Work) -> Vec<Suite> {
    let (lone, paced) = (
        exactly(Kind::Lone, 150, 2_500),
        work(Kind::Paced, 150, 1_000),
    );
    vec![
        Suite::new("lone", "150-byte text, one per read")
            .columns(&[Metric::Instructions])
            .with(lone, &[STREAM, PROTOCOL])
            .with(lone, &FAST)
            .with(lone, &[ACTOR, CHANNEL, RAW])
            .case("lone-instructions", STREAM, &FAST, 1.50)
            .case("lone-protocol-instructions", PROTOCOL, &FAST, 1.75)
            .case("lone-actor-instructions", STREAM, &[ACTOR], None)
            .case("lone-channel-instructions", STREAM, &[CHANNEL], None),
        Suite::new("paced", "150-byte text, one per read, 2,000 a second")
            .repeats(3)
            .columns(&[Metric::Cpu, Metric::P50, Metric::P99])
            .with(paced, &[STREAM, PROTOCOL, MAILBOX])
            .with(paced, &[CHANNEL, TIMED, TUNGSTENITE])
            .case("paced", STREAM, &[CHANNEL], 1.05)
            .case("paced-protocol", PROTOCOL, &[CHANNEL], None)
            .case("paced-timer", STREAM, &[TIMED], None)
            .case("latency-p50", STREAM, &[CHANNEL], 1.05)
            .measuring(Metric::P50)
            .case("latency-p99", STREAM, &[CHANNEL], None)
            .measuring(Metric::P99),
    ]
}

fn floods(work: impl Fn(Kind, usize, usize) -> Work) -> Vec<Suite> {
    let small = work(Kind::Flood, 150, 1_000_000);
    let large = work(Kind::Flood, 4096, 100_000);
    let secure = Work { tls: true, ..small };
    let fanout = Work {
        consumers: 8,
        ..work(Kind::Flood, 150, 500_000)
    };
    vec![
        Suite::new("feed", "150-byte text, one subscriber")
            .repeats(3)
            .with(small, &[BATCH, STREAM, PROTOCOL, MAILBOX])
            .with(small, &BARE)
            .with(small, &[CHANNEL, EZSOCKETS, RAW])
            .case("feed-batch", BATCH, &BARE, 0.60)
            .case("feed-stream", STREAM, &BARE, 0.85)
            .case("feed-protocol", PROTOCOL, &FAST, 0.80)
            .case("feed-mailbox", MAILBOX, &[CHANNEL], 0.65)
            .case("feed-stream-tungstenite", STREAM, &[TUNGSTENITE], None)
            .case("feed-batch-floor", BATCH, &[RAW], None),
        Suite::new("4k", "4 KiB text, one subscriber")
            .repeats(5)
            .with(large, &[STREAM])
            .with(large, &BARE)
            .with(large, &[RAW])
            .case("feed-4k", STREAM, &BARE, 1.00),
        Suite::new("tls", "150-byte text over TLS, one subscriber")
            .with(secure, &[STREAM])
            .with(secure, &BARE)
            .with(secure, &[RAW])
            .case("feed-tls", STREAM, &BARE, 0.90),
        Suite::new("fanout", "150-byte text, 8 subscribers")
            .with(fanout, &[BATCH, STREAM, MAILBOX, CHANNEL])
            .case("fanout-batch", BATCH, &[CHANNEL], 0.10)
            .case("fanout-stream", STREAM, &[CHANNEL], 0.30),
    ]
}

fn others(work: impl Fn(Kind, usize, usize) -> Work) -> Vec<Suite> {
    let submits: Client = ("tether", tether::send);
    let writer: Client = ("channel", channel::send::<1024>);
    let eager: Client = ("channel, flushing each", channel::send::<1>);
    let (host, reqwest): (Client, Client) = (("tether", http::tether), ("reqwest", http::reqwest));
    let requests = Work {
        consumers: 32,
        ..work(Kind::Http, 200, 20_000)
    };
    vec![
        Suite::new("send", "150-byte submits")
            .repeats(3)
            .with(work(Kind::Sink, 150, 500_000), &[submits, writer])
            .with(work(Kind::Sink, 150, 50_000), &[eager])
            .case("send", submits, &[writer], 0.80)
            .case("send-flushing-each", submits, &[eager], None),
        Suite::new("http", "200-byte replies, 32 requests in flight")
            .repeats(3)
            .with(requests, &[host, reqwest, ("awc", http::awc)])
            .case("http", host, &[reqwest], 0.90),
    ]
}

fn memory_and_scale() -> Vec<Suite> {
    let scale = |name, title, kind, run: Run| {
        let work = |count| Work {
            consumers: 32,
            ..exactly(kind, 200, count)
        };
        let (few, many) = (("1,000", run), ("10,000", run));
        Suite::new(name, title)
            .with(work(1_000), &[few])
            .with(work(10_000), &[many])
            .case(name, many, &[few], None)
    };
    vec![
        Suite::new("idle", "10,000 idle connections, after a message each")
            .columns(&[Metric::Kib])
            .with(exactly(Kind::Greet, 150, 10_000), &IDLE)
            .case("idle", TETHER_IDLE, &[], 10.0)
            .case("idle-peers", TETHER_IDLE, &IDLE[1..], None),
        Suite::new("huge", "one connection, after a message of 48 MiB")
            .columns(&[Metric::Kib])
            .with(exactly(Kind::Greet, 48 << 20, 1), &IDLE)
            .case("after-huge", TETHER_IDLE, &IDLE[1..], None),
        scale(
            "scale-connections",
            "connections",
            Kind::Greet,
            TETHER_IDLE.1,
        ),
        scale(
            "scale-requests",
            "queued requests",
            Kind::Http,
            scale::requests,
        ),
        scale("scale-topics", "topics", Kind::Echo, scale::topics),
        scale("scale-calls", "pending calls", Kind::Hoard, scale::calls),
    ]
}

fn recorded(flood: Work) -> Vec<Suite> {
    let [all, binance] = ["", "BINANCE_FUTURES"].map(|prefix| Work {
        corpus: Corpus::Recorded(prefix),
        ..flood
    });
    let routed: Client = ("tether-protocol", routing::tether);
    let by_hand: Client = ("channel-per-topic", routing::channel);
    vec![
        Suite::new("recorded", "recorded text of several venues")
            .with(all, &[BATCH, STREAM])
            .with(all, &BARE)
            .with(all, &[RAW])
            .case("recorded", STREAM, &BARE, None),
        Suite::new("routed", "recorded Binance futures, by topic")
            .with(binance, &[STREAM, routed, by_hand])
            .case("recorded-protocol", routed, &[by_hand], 0.80),
    ]
}

fn latencies(work: impl Fn(Kind, usize, usize) -> Work) -> Vec<Suite> {
    let latency = |name, title, work, [ours, theirs]: [Client; 2], [p50, p99]: [_; 2], target| {
        Suite::new(name, title)
            .repeats(3)
            .columns(&[Metric::P50, Metric::P99])
            .with(work, &[ours, theirs])
            .case(p50, ours, &[theirs], target)
            .case(p99, ours, &[theirs], None)
            .measuring(Metric::P99)
    };
    let spinners: [Client; 2] = [("tether-busy", busy::tether), ("boomnet", busy::boomnet)];
    let (paced, ticks) = (work(Kind::Paced, 150, 1_000), work(Kind::Order, 150, 600));
    let bot: Client = ("tether", order::tether);
    let timed: Client = ("channels+timer", order::channels::<true>);
    vec![
        latency(
            "busy",
            "150-byte text, 2,000 a second, with busy polling",
            paced,
            spinners,
            ["busy-p50", "busy-p99"],
            Some(1.20),
        ),
        latency(
            "busy-tls",
            "the same over TLS",
            Work { tls: true, ..paced },
            spinners,
            ["busy-tls-p50", "busy-tls-p99"],
            None,
        ),
        latency(
            "order",
            "from the server's tick to its reading of our order",
            ticks,
            [bot, ("channels", order::channels::<false>)],
            ["order-p50", "order-p99"],
            Some(1.00),
        )
        .with(ticks, &[timed])
        .case("order-timer-p50", bot, &[timed], None),
    ]
}

fn book() -> Suite {
    let (ours, barter): (Client, Client) =
        (("tether", book::tether), ("barter-data", book::barter));
    let work = Work {
        corpus: Corpus::Book,
        ..exactly(Kind::Book, 0, 1)
    };
    Suite::new("book", "recorded Binance USD-M depth, into a book")
        .repeats(2)
        .with(work, &[ours, barter])
        .case("book", ours, &[barter], 0.50)
}

fn exactly(kind: Kind, len: usize, count: usize) -> Work {
    Work {
        kind,
        corpus: Corpus::Made(len),
        count,
        consumers: 1,
        tls: false,
    }
}

impl Suite {
    /// Keeps the cases that match a filter and the clients that they need. Returns whether any do.
    pub fn narrow(&mut self, filters: &[String]) -> bool {
        let Self { cases, entries, .. } = self;
        cases.retain(|case| filters.iter().any(|filter| case.name.contains(filter)));
        let needs = |case: &Case, name| case.ours == name || case.against.contains(&name);
        entries.retain(|entry| cases.iter().any(|case| needs(case, entry.name)));
        !cases.is_empty()
    }

    /// Whether its figures come from callgrind.
    pub fn is_counted(&self) -> bool {
        self.columns == [Metric::Instructions]
    }

    fn new(name: &'static str, title: &'static str) -> Self {
        Self {
            name,
            title,
            columns: &[Metric::Cpu],
            repeats: 1,
            entries: Vec::new(),
            cases: Vec::new(),
        }
    }

    fn columns(self, columns: &'static [Metric]) -> Self {
        Self { columns, ..self }
    }

    /// For a close race, whose median would otherwise be decided by the machine's noise.
    fn repeats(self, repeats: usize) -> Self {
        Self { repeats, ..self }
    }

    fn with(mut self, work: Work, clients: &[Client]) -> Self {
        let entries = clients.iter().map(|&(name, run)| Entry { name, work, run });
        self.entries.extend(entries);
        self
    }

    /// A case on the first column.
    fn case(
        mut self,
        name: &'static str,
        (ours, _): Client,
        against: &[Client],
        target: impl Into<Option<f64>>,
    ) -> Self {
        self.cases.push(Case {
            name,
            metric: self.columns[0],
            ours,
            against: against.iter().map(|&(name, _)| name).collect(),
            target: target.into(),
        });
        self
    }

    /// Moves the last case to another column.
    fn measuring(mut self, metric: Metric) -> Self {
        self.cases.last_mut().expect("there is a case").metric = metric;
        self
    }
}
