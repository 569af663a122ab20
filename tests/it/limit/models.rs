//! Each kind of limit against a naive model that counts a millisecond at a time.

use actix_tether::limit::{Cost, Limit, Priority};
use futures::future::try_join_all;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use tokio::time::{Instant, advance, sleep, timeout};

use super::{aligned, budget, ms, take, used, wait};

/// What the aligned limits' clock reads at the start.
const WALL: u64 = 1_000_003;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Rolling,
    Aligned,
    Bucket { refill: u32 },
}

#[derive(Clone, Copy, Debug)]
struct Rule {
    kind: Kind,
    capacity: u32,
    window: u64,
    headroom: u64,
}

impl Rule {
    fn limit(self, name: &'static str) -> Limit {
        let limit = match self.kind {
            Kind::Rolling => Limit::rolling(name, self.capacity, ms(self.window)),
            Kind::Aligned => aligned(name, self.capacity, self.window, WALL),
            Kind::Bucket { refill } => Limit::bucket(name, self.capacity, refill, ms(self.window)),
        };
        limit.headroom(ms(self.headroom))
    }

    /// Whether a server with this rule accepts all of these `(time, weight)` arrivals.
    fn server_accepts(self, arrivals: &[(u64, u32)]) -> bool {
        let sum = |within: &dyn Fn(u64) -> bool| -> u32 {
            arrivals
                .iter()
                .filter(|(at, _)| within(*at))
                .map(|(_, weight)| weight)
                .sum()
        };
        let mut times = arrivals.iter().map(|(at, _)| *at);
        let Self {
            capacity, window, ..
        } = self;
        match self.kind {
            Kind::Rolling => {
                times.all(|from| sum(&|at| (from..from + window).contains(&at)) <= capacity)
            }
            Kind::Aligned => times.all(|with| sum(&|at| at / window == with / window) <= capacity),
            Kind::Bucket { refill } => {
                let full = i64::from(capacity) * window as i64;
                let mut level = full;
                (times.clone().min().unwrap_or(0)..=times.max().unwrap_or(0)).all(|now| {
                    level = full.min(level + i64::from(refill));
                    level -= i64::from(sum(&|at| at == now)) * window as i64;
                    level >= 0
                })
            }
        }
    }

    /// Whether the server accepts one more write, even if it is quick and all before it were slow.
    fn is_safe(self, writes: &[(u64, u32)], now: u64, weight: u32) -> bool {
        // An aligned server's clock may also be behind ours.
        let arrival = match self.kind {
            Kind::Aligned => now - self.headroom,
            _ => now,
        };
        let slow = writes
            .iter()
            .map(|&(at, weight)| ((at + self.headroom).min(arrival), weight));
        let mut arrivals: Vec<_> = slow.chain([(arrival, weight)]).collect();
        if !matches!(self.kind, Kind::Bucket { .. }) {
            arrivals.retain(|(at, _)| at + self.window > arrival);
        }
        self.server_accepts(&arrivals)
    }
}

fn rule() -> impl Strategy<Value = Rule> {
    let bucket = (1..6u32).prop_map(|refill| Kind::Bucket { refill });
    let kind = prop_oneof![Just(Kind::Rolling), Just(Kind::Aligned), bucket];
    (kind, 4..12u32, 5..40u64, 0..8u64).prop_map(|(kind, capacity, window, headroom)| Rule {
        kind,
        capacity,
        window,
        headroom,
    })
}

fn in_virtual_time(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(test);
}

fn wall(start: Instant) -> u64 {
    WALL + start.elapsed().as_millis() as u64
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_limit_grants_exactly_what_is_safe(rule in rule(), steps in vec((0..9u64, 1..5u32), 1..30)) {
        in_virtual_time(async {
            let (budget, start, mut writes) = (budget([rule.limit("a")]), Instant::now(), vec![]);
            for (gap, weight) in steps {
                advance(ms(gap)).await;
                let safe = rule.is_safe(&writes, wall(start), weight);
                assert_eq!(take(&budget, weight), safe, "{weight} after {writes:?}");
                writes.extend(safe.then_some((wall(start), weight)));
            }
        });
    }

    #[test]
    fn a_waiter_is_granted_at_the_first_safe_moment(rule in rule(), weights in vec(1..5u32, 1..12)) {
        in_virtual_time(async {
            let (budget, start, mut writes) = (budget([rule.limit("a")]), Instant::now(), vec![]);
            for weight in weights {
                let waited = wait(&budget, weight, Priority::Normal).await;
                assert!(rule.is_safe(&writes, wall(start), weight));
                assert!(waited == 0 || !rule.is_safe(&writes, wall(start) - 1, weight));
                writes.push((wall(start), weight));
            }
        });
    }

    #[test]
    fn a_crowd_is_served_in_full_and_the_server_refuses_none(rules in [rule(), rule(), rule()], seed: u64) {
        in_virtual_time(crowd(rules, fastrand::Rng::with_seed(seed)));
    }
}

/// Mixed weights, keys and priorities, with waiters that give up, slow writes, refunds and pauses.
async fn crowd(rules: [Rule; 3], mut rng: fastrand::Rng) {
    let [a, b, c] = rules;
    let budget = budget([
        a.limit("a"),
        b.limit("b").specific(),
        c.limit("c").specific().per_key(),
    ]);
    let start = Instant::now();
    let tasks = (0..40).map(|_| {
        let (budget, mut rng) = (budget.clone(), rng.fork());
        tokio::spawn(async move {
            sleep(ms(rng.u64(..100))).await;
            if rng.u8(..20) == 0 {
                budget.pause_for(ms(rng.u64(..30)));
            }
            let (weights, key) = ([(); 3].map(|()| rng.u32(..5) * rng.u32(..2)), rng.u8(..2));
            let cost = Cost::weight(weights[0])
                .and("b", weights[1])
                .and("c", weights[2]);
            let priority = [Priority::Low, Priority::Normal, Priority::Control][rng.usize(..3)];
            let acquire = budget.acquire(cost.key(key.to_string()), priority);
            let grant = match rng.u8(..5) {
                0 => timeout(ms(rng.u64(..50)), acquire).await.ok()?,
                _ => timeout(ms(1_000_000), acquire)
                    .await
                    .expect("the waiter was never served"),
            };
            assert!(priority == Priority::Control || budget.paused_until().is_none());
            sleep(ms(rng.u64(..10))).await;
            (rng.u8(..5) > 0).then(|| {
                grant.unwrap().spend();
                (wall(start), weights, key)
            })
        })
    });
    let writes = try_join_all(tasks).await.unwrap();
    for (index, only_key) in [(0, None), (1, None), (2, Some(0)), (2, Some(1))] {
        let arrivals: Vec<_> = (writes.iter().flatten())
            .filter(|(.., key)| only_key.is_none_or(|only| only == *key))
            .map(|(at, weights, _)| (at + rng.u64(..=rules[index].headroom), weights[index]))
            .collect();
        assert!(
            rules[index].server_accepts(&arrivals),
            "limit {index}: {arrivals:?}"
        );
    }
    sleep(ms(10_000)).await;
    assert_eq!((used(&budget), budget.status().waiting), (vec![0; 3], 0));
}
