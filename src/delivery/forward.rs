//! Moves a queue into an actor's mailbox, no faster than the actor handles it.

use std::{future::poll_fn, task::Poll};

use actix::{Message, Recipient};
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
    unpack: fn(Taken<P>) -> I,
) -> Forwarder
where
    P: Parcel,
    M: Message<Result = ()> + Send + 'static,
    I: IntoIterator<Item = M> + 'static,
{
    Box::pin(async move {
        while recipient.connected() {
            let round = poll_fn(|cx| {
                let (mut last, mut count) = (None, 0);
                while count < ROUND {
                    let taken = match queue.poll_hold(cx) {
                        Poll::Ready(Some(taken)) => taken,
                        Poll::Pending if last.is_none() => return Poll::Pending,
                        _ => break,
                    };
                    for message in unpack(taken) {
                        count += 1;
                        if let Some(earlier) = last.replace(message) {
                            recipient.do_send(earlier);
                        }
                    }
                }
                Poll::Ready(last)
            });
            let Some(last) = round.await else { return };
            // An error means that the actor stopped, which the loop checks, or restarted.
            let _ = recipient.send(last).await;
            queue.release();
        }
    })
}
