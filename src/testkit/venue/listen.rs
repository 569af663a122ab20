//! Takes in new links and gives each a task, which the venue can reset at any moment.

use std::{io, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    stream::{self, LocalBoxStream},
};
use tokio::{net::TcpSocket, sync::mpsc, task::spawn_local, time::sleep};

use super::{
    builder::Scripts,
    exchange::{self, Exchanges},
    line::{Io, Line, ResetFlag, Socket},
    shared::Shared,
    tls,
};
use crate::testkit::{Fault, Session};

/// A link's number, and the venue's end of it.
pub(super) type Arrival = (u64, Line);
type Arrivals = LocalBoxStream<'static, Arrival>;

pub(super) fn bind(addr: SocketAddr, shared: Arc<Shared>) -> io::Result<(SocketAddr, Arrivals)> {
    let socket = if addr.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(addr)?;
    let listener = socket.listen(4096)?;
    let addr = listener.local_addr()?;
    let arrivals = stream::unfold((listener, shared), async |(listener, shared)| {
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                // Out of descriptors, most likely: spinning would not free one.
                sleep(Duration::from_millis(10)).await;
                continue;
            };
            _ = socket.set_nodelay(true);
            let line = Line::new(
                Socket::Tcp(socket),
                Arc::clone(&shared),
                ResetFlag::default(),
            );
            let (link, reachable) = shared.attempt();
            if reachable {
                return Some(((link, line), (listener, shared)));
            }
            line.reset.raise();
            shared.remove_link(link);
        }
    });
    Ok((addr, arrivals.boxed_local()))
}

pub(super) struct Server {
    pub(super) shared: Arc<Shared>,
    pub(super) scripts: Scripts,
    pub(super) secure: bool,
    /// Where sessions go when there is no script for them.
    pub(super) unscripted: Option<mpsc::UnboundedSender<Session>>,
}

impl Server {
    pub(super) async fn run(self, mut arrivals: Arrivals) {
        let server = Rc::new(self);
        while let Some((link, line)) = arrivals.next().await {
            let reset = line.reset.clone();
            let open = Open(Rc::clone(&server), link);
            let task = spawn_local(async move {
                let Open(server, link) = &open;
                server.shared.guard(server.serve(*link, line)).await;
            });
            server.shared.add_link(link, task.abort_handle(), reset);
        }
    }

    pub(super) fn hand_over(&self, session: Session) {
        if let Some(script) = &self.scripts.session {
            let (script, shared) = (script(session), Arc::clone(&self.shared));
            let task = spawn_local(async move { shared.guard(script).await });
            self.shared.add_script(task.abort_handle());
        } else if let Some(unscripted) = &self.unscripted {
            _ = unscripted.send(session);
        }
    }

    async fn serve(&self, link: u64, mut line: Line) -> io::Result<()> {
        if self.shared.remaining(Fault::Unanswered).is_some() {
            return exchange::drain(&mut line).await;
        }
        let reset = line.reset.clone();
        let io: Box<dyn Io> = match self.secure {
            true => Box::new(tls::acceptor().accept(line).await?),
            false => Box::new(line),
        };
        Exchanges::new(self, link, io, reset).run().await
    }
}

/// Records the end of a link, also when its task is aborted.
struct Open(Rc<Server>, u64);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.shared.remove_link(self.1);
    }
}
