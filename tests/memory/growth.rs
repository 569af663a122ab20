//! A caller's loop, or a crowd of children, does not make each further call cost more.

use std::time::Duration;

use actix_tether::{Manager, http, testkit::simulate, ws};
use futures::FutureExt;

use super::{
    KIB,
    flood::Flood,
    gauge::{Held, peak_of},
    ran_in_child,
};

/// What the heap gains while the actors get no turn, as when another thread outruns theirs.
fn growth(rounds: usize, call: impl FnMut(usize)) -> usize {
    let before = Held::now().heap;
    (0..rounds).for_each(call);
    Held::now().heap.saturating_sub(before)
}

async fn connection() -> (ws::Connection, ws::Config) {
    let config = Flood::frames(b"", b"x", 0).reading().ws();
    let feed = Manager::start().connection(config.clone()).await;
    (feed.unwrap(), config)
}

#[test]
fn a_loop_on_join_and_leave_queues_nothing() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let (feed, _) = connection().await;
        let grown = growth(50_000, |n| {
            drop(feed.join(n.to_string()));
            feed.leave(&n.to_string());
        });
        println!("joins and leaves: {grown} bytes");
        assert!(grown < 16 * KIB, "{grown}");
    });
}

#[test]
fn a_loop_on_every_command_queues_a_bounded_number() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let (feed, config) = connection().await;
        let grown = growth(10_000, |_| {
            drop((feed.connect(), feed.join("a"), feed.ping(), feed.rotate()));
            feed.submit(ws::Outgoing::new("x").keep()).unwrap().cancel();
            drop((feed.reconfigure(config.clone()), feed.disconnect()));
            feed.leave("a");
            feed.renew();
        });
        println!("all commands: {grown} bytes");
        assert!(grown < 512 * KIB, "{grown}");
    });
}

#[test]
fn a_loop_that_reconfigures_a_host_queues_one_config() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let config = Flood::raw(b"", b"x", 0).http();
        let host = Manager::start().host(config.clone()).await.unwrap();
        let grown = growth(5_000, |_| drop(host.reconfigure(config.clone())));
        assert!(grown < 16 * KIB, "{grown}");
    });
}

/// The manager polls whatever it keeps for a removed child at each later removal.
#[test]
fn a_removed_child_leaves_nothing_behind_for_the_rest_of_its_grace() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let (manager, config) = (Manager::start(), Flood::frames(b"", b"x", 0).ws());
        let cycle = async |count| {
            for _ in 0..count {
                manager.connection(config.clone().name("a")).await.unwrap();
                assert!(manager.remove("a", Duration::from_secs(3600)).await);
            }
            Held::now().heap
        };
        let (after_100, after_2000) = (cycle(100).await, cycle(1900).await);
        println!("removals: {after_100} bytes, then {after_2000}");
        assert!(after_2000 < after_100 + 16 * KIB);
    });
}

#[test]
fn a_one_off_request_costs_the_same_among_many_hosts() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let (manager, net) = (Manager::start(), Flood::raw(b"", b"x", 0).net());
        let mut peaks = Vec::new();
        for ports in [1..10, 10..1000] {
            for port in ports {
                let config = http::Config::new(format!("http://flood.test:{port}")).unwrap();
                manager.host(config.net(net.clone())).await.unwrap();
            }
            let request = manager.get("http://flood.test:1/");
            peaks.push(peak_of(|| request.send().now_or_never()).1);
        }
        assert!(peaks[1] < peaks[0] + 4 * KIB, "{peaks:?}");
    });
}
