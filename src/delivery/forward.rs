//! Moves a queue into an actor's mailbox, no faster than the actor handles it.

use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use actix::{Message, Recipient, dev::RecipientRequest};
use futures::future::BoxFuture;

use super::{Parcel, Receiver, Taken};

/// The task behind one `Recipient`. It runs apart from the producer, so a restart spares it.
pub(crate) type Forwarder = BoxFuture<'static, ()>;

/// A round ends with the parcel that takes it to this many mailbox messages.
const ROUND: usize = 256;

/// Sends in rounds. The mailbox is first in, first out, so the answer to a round's last message
/// proves that the whole round was handled, at the price of one answer per round.
pub(crate) fn forward<P, M, I>(
    queue: Receiver<P>,
    recipient: Recipient<M>,
    unpack: impl FnMut(Taken<P>) -> I + Send + 'static,
) -> Forwarder
where
    P: Parcel,
    M: Message<Result = ()> + Send + 'static,
    I: IntoIterator<Item = M> + 'static,
{
    let mut route = Route {
        queue,
        recipient,
        unpack: Box::new(unpack),
        awaited: Box::pin(None),
    };
    Box::pin(async move {
        while route.recipient.connected() {
            let sender = &mut route;
            let Some(last) = poll_fn(move |cx| sender.poll_round(cx)).await else {
                return;
            };
            // An error means that the actor stopped, which the loop checks, or restarted.
            route.awaited.set(Some(route.recipient.send(last)));
            let handled = match route.awaited.as_mut().as_pin_mut() {
                Some(answer) => answer.await.is_ok(),
                None => false,
            };
            route.awaited.set(None);
            route.queue.release(handled);
        }
    })
}

struct Route<P: Parcel, M: Message<Result = ()> + Send + 'static, I: IntoIterator<Item = M>> {
    queue: Receiver<P>,
    recipient: Recipient<M>,
    unpack: Box<dyn FnMut(Taken<P>) -> I + Send>,
    awaited: Pin<Box<Option<RecipientRequest<M>>>>,
}

impl<P: Parcel, M: Message<Result = ()> + Send + 'static, I: IntoIterator<Item = M>>
    Route<P, M, I>
{
    /// Sends a round but for its last message, which it returns.
    fn poll_round(&mut self, cx: &Context<'_>) -> Poll<Option<M>> {
        let (mut last, mut count) = (None, 0);
        while count < ROUND {
            let taken = match self.queue.poll_hold(cx) {
                Poll::Ready(Some(taken)) => taken,
                Poll::Pending if last.is_none() => return Poll::Pending,
                _ => break,
            };
            for message in (self.unpack)(taken) {
                count += 1;
                if let Some(earlier) = last.replace(message) {
                    self.recipient.do_send(earlier);
                }
            }
        }
        Poll::Ready(last)
    }
}

/// The task's thread can stop before the actor's. What is queued then is bounded, and is owed.
impl<P: Parcel, M: Message<Result = ()> + Send + 'static, I: IntoIterator<Item = M>> Drop
    for Route<P, M, I>
{
    fn drop(&mut self) {
        // actix skips a message whose answer nobody awaits, so this small allocation must stay.
        if self.awaited.is_some() {
            mem::forget(mem::replace(&mut self.awaited, Box::pin(None)));
        }
        self.queue.seal();
        let cx = Context::from_waker(Waker::noop());
        while self.recipient.connected()
            && let Poll::Ready(Some(last)) = self.poll_round(&cx)
        {
            self.recipient.do_send(last);
        }
    }
}
