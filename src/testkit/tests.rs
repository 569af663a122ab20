//! Each fault does what it says in memory. The bare dialer is the client, since a connection actor
//! would hide the faults by recovering from them.

use std::{io, time::Duration};

use futures::{SinkExt, StreamExt};
use tokio::{
    io::AsyncReadExt,
    time::{Instant, sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, Message},
};

use super::*;
use crate::net::{Address, Dialer, Purpose, Schemes, Stream};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

type Client = WebSocketStream<Stream>;

async fn dial(through: &Venue, url: &str) -> Result<Client, Error> {
    let address = Address::parse(url, Schemes::Ws).unwrap();
    let dialer = Dialer::new(&through.net()).unwrap();
    let dialed = dialer.dial(address.origin(), Purpose::Upgrade).await;
    Ok(client_async(url, dialed.map_err(io::Error::other)?.stream)
        .await?
        .0)
}

async fn connect(venue: &Venue) -> Result<Client, Error> {
    dial(venue, &venue.ws_url("/")).await
}

async fn open() -> (Venue, Client, Session) {
    let venue = Venue::start();
    let client = connect(&venue).await.unwrap();
    let session = venue.accept().await;
    (venue, client, session)
}

/// The next message, and how long it took.
async fn next(client: &mut Client) -> (Message, Duration) {
    let start = Instant::now();
    (client.next().await.unwrap().unwrap(), start.elapsed())
}

#[test]
fn delay_holds_each_message_back_without_adding_up() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        venue.inject(Fault::Delay(SECOND), MINUTE);
        session.send("a");
        session.send("b");
        assert_eq!(next(&mut client).await, ("a".into(), SECOND));
        assert_eq!(next(&mut client).await, ("b".into(), Duration::ZERO));
        sleep(MINUTE).await;
        session.send("c");
        assert_eq!(next(&mut client).await, ("c".into(), Duration::ZERO));
    });
}

#[test]
fn jitter_keeps_order_and_follows_the_seed() {
    let run = |seed| {
        simulate(seed, async {
            let (venue, mut client, session) = open().await;
            venue.inject(Fault::Jitter(SECOND), Duration::MAX);
            (0..20).for_each(|n| session.send(n.to_string()));
            let mut waits = Vec::new();
            for n in 0..20 {
                let (message, wait) = next(&mut client).await;
                assert_eq!(message, n.to_string().into());
                waits.push(wait);
            }
            assert!(waits.iter().sum::<Duration>() <= SECOND);
            waits
        })
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn bandwidth_sets_the_time_that_a_message_takes() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        venue.inject(Fault::Bandwidth(1_000), MINUTE);
        session.send(vec![0; 9_996]);
        let (_, took) = next(&mut client).await;
        assert!((9.9..=10.0).contains(&took.as_secs_f64()), "{took:?}");
    });
}

#[test]
fn partial_writes_reach_the_reader_in_pieces() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        venue.inject(Fault::PartialWrites(1), MINUTE);
        session.send_raw(vec![0; 100]);
        let (mut total, mut reads) = (0, 0);
        while total < 100 {
            total += client.get_mut().read(&mut [0; 100]).await.unwrap();
            reads += 1;
        }
        assert!(reads > 1, "the pieces were joined");
    });
}

#[test]
fn a_mute_session_records_and_answers_only_afterwards() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        session.send("before");
        venue.inject(Fault::Mute, MINUTE);
        client.send(Message::Ping("p".into())).await.unwrap();
        assert_eq!(next(&mut client).await, ("before".into(), Duration::ZERO));
        assert_eq!(next(&mut client).await, (Message::Pong("p".into()), MINUTE));
        assert_eq!(venue.record().pings()[0].elapsed(), MINUTE);
    });
}

#[test]
fn stalled_reads_block_the_client_until_resumed() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        session.stall_reads();
        assert!(
            timeout(MINUTE, client.send(vec![0; 1 << 17].into()))
                .await
                .is_err()
        );
        assert_eq!(venue.record().messages(), []);
        session.resume();
        client.flush().await.unwrap();
        assert_eq!(session.recv().await.unwrap().bytes().len(), 1 << 17);
    });
}

#[test]
fn a_reset_in_memory_is_an_error_after_the_last_message() {
    simulate(1, async {
        let (venue, mut client, session) = open().await;
        session.send("last");
        session.reset();
        assert_eq!(next(&mut client).await.0, "last".into());
        let error = client.next().await.unwrap().unwrap_err();
        assert!(
            matches!(error, Error::Io(error) if error.kind() == io::ErrorKind::ConnectionReset)
        );
        assert!(!session.flush().await);
        assert_eq!(venue.open_links(), 0);
    });
}

#[test]
fn faults_at_the_door_turn_new_links_away_while_they_last() {
    simulate(1, async {
        let venue = Venue::start();
        venue.inject(Fault::Unreachable, MINUTE);
        assert!(matches!(connect(&venue).await, Err(Error::Io(_))));
        venue.heal();
        venue.inject(Fault::Unanswered, SECOND);
        assert!(timeout(MINUTE, connect(&venue)).await.is_err());
        venue.inject(Fault::RefuseUpgrade(503), MINUTE);
        assert!(matches!(connect(&venue).await, Err(Error::Http(reply)) if reply.status() == 503));
        venue.inject(Fault::TooManyRequests, MINUTE);
        sleep(SECOND).await;
        let Err(Error::Http(reply)) = connect(&venue).await else {
            panic!("not refused")
        };
        assert_eq!(reply.headers()["retry-after"], "59");
        sleep(59 * SECOND).await;
        connect(&venue).await.unwrap();
        assert_eq!(venue.record().attempts().len(), 5);
    });
}

#[test]
fn a_limit_counts_in_a_rolling_window() {
    simulate(1, async {
        let venue = Venue::builder()
            .limit(Metered::Upgrades, 2, 10 * SECOND)
            .build();
        for (wait, allowed) in [
            (0, true),
            (9, true),
            (0, false),
            (1, true),
            (8, false),
            (1, true),
        ] {
            sleep(wait * SECOND).await;
            assert_eq!(connect(&venue).await.is_ok(), allowed);
        }
    });
}

#[test]
fn one_network_reaches_several_venues_over_tls() {
    simulate(1, async {
        let [first, second] = [(); 2].map(|()| Venue::builder().tls().echo().build());
        first.inject(Fault::PartialWrites(50), MINUTE);
        for venue in [&first, &second] {
            let mut client = dial(&first, &venue.ws_url("/")).await.unwrap();
            client.send("echo".into()).await.unwrap();
            assert_eq!(next(&mut client).await.0, "echo".into());
            assert_eq!(venue.record().texts(), ["echo"]);
        }
    });
}

#[test]
#[should_panic(expected = "the venue waited 172800s for a session")]
fn waiting_in_vain_fails_the_test() {
    simulate(1, async { Venue::start().accept().await });
}
