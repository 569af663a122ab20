//! The venue's scripts, and the protocol that speaks to them. Messages are words and numbers.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    panic::resume_unwind,
    rc::Rc,
    sync::{Arc, Mutex},
};

use actix_tether::{
    BoxError,
    testkit::{Reply, Request, Seen, Session, Venue},
    ws::{self, Action, Meaning, Message, Payload, Protocol, Rules, Sequence},
};

use super::{
    history::{Arrival, Diary},
    judge::Promise,
    millis, one_in, pick, up_to,
};
use crate::promises::capture::SECRET;

/// The largest message or body that the client accepts.
pub(super) const MAX_SIZE: usize = 1024;

/// What the panics that the simulation causes say.
pub(super) const PLANNED: &str = "injected panic";

pub(super) struct Exchange {
    pub(super) sockets: Venue,
    pub(super) api: Venue,
    floor: Rc<Floor>,
}

#[derive(Default)]
struct Floor {
    /// The sessions that get the feed.
    joined: RefCell<Vec<Session>>,
    tick: Cell<u64>,
    calm: Cell<bool>,
}

impl Exchange {
    pub(super) fn open() -> Self {
        let floor = Rc::<Floor>::default();
        let (for_sockets, for_api) = (floor.clone(), floor.clone());
        let sockets = Venue::builder()
            .on_upgrade(|_| Reply::switch().header("set-cookie", SECRET))
            .on_session(async move |session| for_sockets.serve(session).await);
        let api = Venue::builder().on_request(move |request| for_api.answer(request));
        Self {
            sockets: sockets.build(),
            api: api.build(),
            floor,
        }
    }

    /// Sends the next tick to every session, and returns its text. Those that check sequences
    /// miss it if it is `lost`.
    pub(super) fn publish(&self, lost: bool) -> String {
        self.floor.tick.update(|tick| tick + 1);
        let text = format!("tick {}", self.floor.tick.get());
        for session in self.floor.joined.borrow().iter() {
            if !lost || session.request().path() == "/plain" {
                session.send(&*text);
            }
        }
        text
    }

    /// Does something rude on one session, and says what.
    pub(super) fn misbehave(&self) -> &'static str {
        self.floor.joined.borrow_mut().retain(Session::is_open);
        let Some(session) = fastrand::choice(self.floor.joined.borrow().clone()) else {
            return "nothing";
        };
        let deed = pick(&[
            "close",
            "hang up",
            "pings",
            "noise",
            "bad text",
            "oversized",
            "fragments",
            "huge header",
            "moving",
            "wait",
        ]);
        match deed {
            "close" => session.close(pick(&[1000, 1001, 1005, 1011]), ""),
            "hang up" => session.hang_up(),
            "pings" => (0..fastrand::u8(1..12)).for_each(|n| session.ping(vec![n])),
            "noise" => {
                session.send_raw(noise());
                session.hang_up();
            }
            "bad text" => session.send_raw(&b"\x81\x02\xc3\x28"[..]),
            "oversized" => session.send("x".repeat(MAX_SIZE + 1)),
            "fragments" => session.send_fragments("x".repeat(MAX_SIZE + 1), [400, 400]),
            "huge header" => session.send_raw(&b"\x82\x7f\x7f\xff\xff\xff\xff\xff\xff\xff"[..]),
            notice => session.send(notice),
        }
        deed
    }

    /// From now on the scripts answer everything, at once.
    pub(super) fn calm_down(&self) {
        self.floor.calm.set(true);
    }

    /// Copies the venues' records into the history.
    pub(super) fn testify(&self, diary: &Diary) {
        let mut dialled = BTreeMap::new();
        for entry in self.sockets.record().entries() {
            let (at, link) = (entry.at() - diary.start, entry.link());
            let order = match entry.seen() {
                Seen::Attempt => {
                    dialled.insert(link, at);
                    continue;
                }
                Seen::Message(payload) => match words(payload.text().unwrap()) {
                    ("order" | "call", number, _) => Some(number as usize),
                    _ => None,
                },
                Seen::Ping(_) | Seen::Pong(_) | Seen::Close(..) => None,
                Seen::Invalid(why) => {
                    diary.breach(Promise::OneResult, format!("a frame was mangled: {why}"));
                    continue;
                }
                _ => continue,
            };
            let socket = Some((link, dialled[&link]));
            diary.edit().arrivals.push(Arrival { at, order, socket });
        }
        let mut history = diary.edit();
        history.dials = dialled.into_values().collect();
        for request in self.api.record().requests() {
            history.arrivals.push(Arrival {
                at: request.at() - diary.start,
                order: Some(request.path()[1..].parse().unwrap()),
                socket: None,
            });
        }
        history.arrivals.sort_by_key(|arrival| arrival.at);
    }
}

impl Floor {
    async fn serve(&self, session: Session) {
        let mut joined = session.request().path() == "/plain";
        if joined {
            self.joined.borrow_mut().push(session.clone());
        }
        while let Some(message) = session.recv().await {
            match words(message.text().unwrap()) {
                ("call", ..) if !self.calm.get() && one_in(4) => {}
                ("call", order, id) => session.send(format!("ok {id} {order}")),
                (verb @ ("login" | "join" | "leave"), id, _) => {
                    session.send(format!("ok {id}"));
                    if verb == "join" && !std::mem::replace(&mut joined, true) {
                        self.joined.borrow_mut().push(session.clone());
                    }
                }
                _ => {}
            }
        }
    }

    fn answer(&self, request: &Request) -> Reply {
        let good = Reply::ok(request.path()[1..].to_owned()).header("set-cookie", SECRET);
        match fastrand::u8(..16) {
            _ if self.calm.get() => good,
            0 => Reply::never(),
            1 => Reply::reset(),
            2 => Reply::status(503).body(SECRET),
            3 => Reply::raw(noise()).then_hang_up(),
            4 => Reply::ok(vec![b'x'; MAX_SIZE + 1]),
            5 => good.then_hang_up(),
            6..9 => good.after(up_to(1_500)),
            _ => good,
        }
    }
}

fn noise() -> Vec<u8> {
    (0..fastrand::u8(1..24)).map(|_| fastrand::u8(..)).collect()
}

/// A message's verb and its first two numbers, which are 0 if absent.
pub(super) fn words(text: &str) -> (&str, u64, u64) {
    let mut words = text.splitn(4, ' ');
    let verb = words.next().unwrap_or_default();
    let mut number = || words.next().and_then(|it| it.parse().ok()).unwrap_or(0);
    (verb, number(), number())
}

/// Makes one of the user's hooks panic, the next time that it runs.
#[derive(Clone, Default)]
pub(super) struct Fuse(Arc<Mutex<Option<&'static str>>>);

impl Fuse {
    pub(super) const HOOKS: &[&str] = &[
        "attempt", "login", "join", "call", "read", "closed", "retire", "sign", "classify",
        "failure",
    ];

    pub(super) fn set(&self, hook: Option<&'static str>) {
        *self.0.lock().unwrap() = hook;
    }

    pub(super) fn pass(&self, hook: &str) {
        let blown = self.0.lock().unwrap().take_if(|armed| *armed == hook);
        if blown.is_some() {
            planned_panic();
        }
    }
}

/// Skips the panic hook, which would print.
pub(super) fn planned_panic() -> ! {
    resume_unwind(Box::new(PLANNED))
}

pub(super) struct Dialect(pub(super) Fuse);

impl Protocol for Dialect {
    fn rules(&self) -> Rules {
        Rules::new().stage_timeout(millis(2_000))
    }

    fn login(&mut self, session: &mut ws::Session) -> Result<Option<Payload>, BoxError> {
        self.0.pass("login");
        Ok(Some(
            format!(
                "login {} {}",
                session.request_id(),
                session.token().ok_or("no token")?
            )
            .into(),
        ))
    }

    fn join(&mut self, _: &[&str], session: &mut ws::Session) -> Option<Payload> {
        self.0.pass("join");
        Some(format!("join {}", session.request_id()).into())
    }

    fn leave(&mut self, _: &[&str], session: &mut ws::Session) -> Option<Payload> {
        Some(format!("leave {}", session.request_id()).into())
    }

    fn call(&mut self, order: &str, session: &mut ws::Session) -> Result<Payload, BoxError> {
        self.0.pass("call");
        Ok(format!("call {order} {}", session.request_id()).into())
    }

    fn read<'a>(
        &mut self,
        message: &'a Message,
        session: &mut ws::Session,
    ) -> Result<Meaning<'a>, BoxError> {
        self.0.pass("read");
        match words(message.text().ok_or("not text")?) {
            ("tick", n, _) => return Ok(Meaning::data("ticks").sequence(Sequence::counter(n))),
            ("ok", id, _) => return Ok(Meaning::reply(id)),
            ("moving", ..) => session.act(Action::Rotate),
            ("wait", ..) => session.act(Action::Wait(millis(700))),
            _ => return Ok(Meaning::Other),
        }
        Ok(Meaning::Internal)
    }

    fn closed(&mut self, code: u16, _: &str) -> Action {
        self.0.pass("closed");
        match code {
            1001 => Action::Rotate,
            _ => Action::Retry,
        }
    }

    fn retire(&mut self, _: &mut ws::Session) {
        self.0.pass("retire");
    }
}
