//! A thousand connections on loopback whose server keeps dropping them, for as long as asked.
//!
//! ```sh
//! ulimit -n 4096
//! TETHER_SOAK_SECONDS=600 cargo test --all-features --test soak -- --ignored --nocapture
//! ```
//!
//! The server runs in this process, so the figures include its half of each connection.

#[path = "memory/gauge.rs"]
mod gauge;

use std::{cell::RefCell, env, net::SocketAddr, rc::Rc, time::Duration};

use actix_tether::{BoxError, Manager, limit::Backoff, ws};
use futures::{SinkExt, StreamExt};
use gauge::Held;
use socket2::SockRef;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpSocket, TcpStream},
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_tungstenite::{accept_async_with_config, tungstenite::protocol::WebSocketConfig};

const CONNECTIONS: usize = 1_000;
const SECOND: Duration = Duration::from_secs(1);
/// Long enough for the first quarter to see most connections dropped once.
const SHORTEST: usize = 120;

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    opened: usize,
    messages: usize,
    out_of_order: usize,
}

#[actix_rt::test]
#[ignore = "runs for TETHER_SOAK_SECONDS, two minutes at least"]
async fn memory_tasks_and_descriptors_stay_flat_under_constant_drops() {
    let seconds = env::var("TETHER_SOAK_SECONDS").map_or(Ok(SHORTEST), |text| text.parse());
    let seconds = seconds.expect("TETHER_SOAK_SECONDS is a whole number");
    assert!(seconds >= SHORTEST, "a trend needs {SHORTEST} s at least");
    let mut samples = Vec::with_capacity(seconds);
    let server = listen();
    let idle = Held::now();

    let (manager, totals) = (Manager::start(), Rc::new(RefCell::<Totals>::default()));
    let mut feeds = Vec::new();
    for _ in 0..CONNECTIONS {
        feeds.push(start(&manager, server, &totals).await);
    }
    let began = Instant::now();
    while began.elapsed().as_secs() < seconds as u64 {
        sleep(SECOND).await;
        let (held, second) = (Held::now(), samples.len());
        samples.push(held);
        if second % 60 == 0 {
            println!("{:.0?}: {held:?}, {:?}", began.elapsed(), totals.borrow());
        }
        // Connections come and go too, and some rotate.
        let old = feeds.swap_remove(fastrand::usize(..CONNECTIONS));
        assert!(manager.remove(old.name(), Duration::ZERO).await);
        feeds.push(start(&manager, server, &totals).await);
        drop(feeds[fastrand::usize(..CONNECTIONS)].rotate());
    }
    let working = feeds.iter().filter(|it| it.state() == ws::State::Working);
    let (working, totals) = (working.count(), totals.take());
    println!("{working} working at the end, {totals:?}");
    assert!(working > CONNECTIONS * 9 / 10);
    assert!(feeds.iter().all(|it| it.state() != ws::State::Stopped));
    assert!(totals.opened > CONNECTIONS * seconds / 60);
    assert_eq!(totals.out_of_order, 0);

    assert_flat("heap bytes", &samples, |held| held.heap);
    assert_flat("tasks", &samples, |held| held.tasks);
    assert_flat("descriptors", &samples, |held| held.descriptors);
    drop((feeds, manager));
    // The runtime keeps the room that its queues have grown to.
    let left = idle.regained(256 * 1024).await;
    println!("before {idle:?}, after {left:?}");
}

/// The median of the last quarter may be 2% above that of the second.
fn assert_flat(what: &str, samples: &[Held], figure: fn(&Held) -> usize) {
    let median = |quarter: usize| {
        let part = &samples[samples.len() * quarter / 4..samples.len() * (quarter + 1) / 4];
        let mut figures: Vec<_> = part.iter().map(figure).collect();
        figures.sort_unstable();
        figures[figures.len() / 2]
    };
    let medians = [0, 1, 2, 3].map(median);
    println!("{what} by quarter: {medians:?}");
    assert!(medians[3] <= medians[1] + medians[1] / 50, "{what} grew");
}

/// A connection whose subscriber checks the numbering of each socket's messages, and answers them.
async fn start(
    manager: &Manager,
    server: SocketAddr,
    totals: &Rc<RefCell<Totals>>,
) -> ws::Connection {
    let config = ws::Config::new(format!("ws://{server}")).unwrap();
    let config = config.dead_after(5 * SECOND).on_open("subscribe");
    let config = config.backoff(Backoff::new(SECOND / 10, SECOND / 2));
    let feed = manager.connection(config).await.unwrap();
    let (mut events, sender, totals) = (feed.events(), feed.detached(), totals.clone());
    actix::spawn(async move {
        let mut last = (0, 0);
        while let Some(event) = events.next().await {
            match event {
                ws::Event::Open(_) => totals.borrow_mut().opened += 1,
                ws::Event::Message(message) => {
                    let this: (u64, u32) = (message.epoch(), message.json().unwrap());
                    if this.0 == last.0 && this.1 != last.1 + 1 {
                        totals.borrow_mut().out_of_order += 1;
                    }
                    last = this;
                    totals.borrow_mut().messages += 1;
                    drop(sender.submit("seen"));
                }
                _ => {}
            }
        }
    });
    drop(feed.connect());
    feed
}

fn listen() -> SocketAddr {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener: TcpListener = socket.listen(2 * CONNECTIONS as u32).unwrap();
    let addr = listener.local_addr().unwrap();
    actix::spawn(async move {
        loop {
            let accepted = listener.accept().await;
            actix::spawn(serve(accepted.expect("`ulimit -n` allows 4,096").0));
        }
    });
    addr
}

/// Sends a numbered message every two seconds for up to 40, then ends in one of five ways.
async fn serve(stream: TcpStream) -> Result<(), BoxError> {
    let config = WebSocketConfig::default().read_buffer_size(256);
    let mut socket = accept_async_with_config(stream, Some(config)).await?;
    for number in 0..fastrand::u32(..20) {
        socket.send(format!("{number:<150}").into()).await?;
        let next = Instant::now() + SECOND.mul_f32(1.5 + fastrand::f32());
        while let Ok(read) = timeout_at(next, socket.next()).await {
            read.ok_or("closed")??;
        }
    }
    match fastrand::u8(..5) {
        0 => return Ok(()),
        1 => return Ok(SockRef::from(socket.get_ref()).set_linger(Some(Duration::ZERO))?),
        2 => socket.close(None).await?,
        3 => socket.get_mut().write_all(b"\xff\xff").await?,
        _ => {}
    }
    // Mute from here on, until the client has gone.
    let mut void = tokio::io::sink();
    timeout(60 * SECOND, tokio::io::copy(socket.get_mut(), &mut void)).await??;
    Ok(())
}
