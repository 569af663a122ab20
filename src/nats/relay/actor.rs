//! A relay's place in the manager's care, around its publisher.

use std::{rc::Rc, sync::Arc, time::Duration};

use actix::{
    Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, Supervised, WrapFuture,
};
use tokio::{sync::Mutex, time::sleep};

use super::{Publisher, Relay, Shared, publisher::End};
use crate::{
    manager::Remove,
    supervise::{Child, ChildKind, Seat, Terminate, Verdict},
};

pub(super) struct RelayActor {
    /// Lent to the actor's one future, which a panic drops.
    publisher: Rc<Mutex<Publisher>>,
    shared: Arc<Shared>,
    seat: Rc<Seat>,
    /// How long to stay off the network after starting.
    delay: Duration,
}

impl RelayActor {
    pub(super) fn new(publisher: Publisher, shared: Arc<Shared>, seat: Seat) -> Self {
        Self {
            publisher: Rc::new(Mutex::new(publisher)),
            shared,
            seat: Rc::new(seat),
            delay: Duration::ZERO,
        }
    }

    /// An evicted relay stays listed, as failed.
    fn end(&self, end: End, ctx: &mut Context<Self>) {
        if end == End::Orderly {
            let remove = Remove::new(&*self.shared.name, Duration::ZERO);
            self.shared.manager.addr().do_send(remove);
        }
        ctx.stop();
    }
}

impl Actor for RelayActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let (publisher, seat, delay) = (self.publisher.clone(), self.seat.clone(), self.delay);
        let run = async move {
            sleep(delay).await;
            publisher.lock().await.run(&seat).await
        };
        ctx.spawn(
            run.into_actor(self)
                .map(|end, actor, ctx| actor.end(end, ctx)),
        );
    }
}

impl Supervised for RelayActor {
    fn restarting(&mut self, _: &mut Context<Self>) {
        self.shared.stats.lock().connected = false;
        if let Some(Verdict::Restart(delay)) = self.seat.take_crash().map(|crash| crash.verdict) {
            self.delay = delay;
        }
    }
}

impl Child for RelayActor {
    const KIND: ChildKind = ChildKind::Relay;
    type Handle = Relay;
}

impl Handler<Terminate> for RelayActor {
    type Result = ();

    fn handle(&mut self, _: Terminate, _: &mut Context<Self>) {
        self.shared.closing.notify_one();
    }
}

impl Drop for RelayActor {
    fn drop(&mut self) {
        self.shared.stats.lock().connected = false;
        self.shared.has_ended.send_replace(true);
    }
}

#[cfg(feature = "testkit")]
impl Handler<crate::supervise::InjectPanic> for RelayActor {
    type Result = ();

    fn handle(&mut self, panic: crate::supervise::InjectPanic, _: &mut Context<Self>) {
        panic.raise();
    }
}
