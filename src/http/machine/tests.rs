use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const RULES: Rules = Rules {
    max_in_flight: 8,
    serial: false,
    trip_after: Some(2),
    cool_down: Duration::from_secs(5),
};
const PLAIN: Lane<u8> = (Priority::Normal, 1);

fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

fn loaded(rules: Rules, count: u64, now: Instant) -> Machine<u8> {
    let mut machine = Machine::new(rules);
    for id in 0..count {
        machine.handle_submit(RequestId(id), PLAIN, now + secs(60));
    }
    machine
}

fn start_all(machine: &mut Machine<u8>, now: Instant) -> Vec<u64> {
    machine.handle_time(now);
    let next = || {
        let (id, _) = machine.poll_next(now)?;
        machine.handle_started(id, now);
        Some(id.0)
    };
    std::iter::from_fn(next).collect()
}

fn end(machine: &mut Machine<u8>, id: u64, signal: Signal, now: Instant) {
    machine.handle_signal(RequestId(id), signal, now);
    machine.handle_done(RequestId(id));
}

#[test]
fn a_blocked_lane_holds_up_no_other() {
    let now = Instant::now();
    let mut machine = loaded(RULES, 2, now);
    machine.handle_blocked(&PLAIN);
    machine.handle_submit(RequestId(2), (Priority::Low, 2), now + secs(60));
    assert_eq!(start_all(&mut machine, now), [2]);
    machine.handle_unblocked(&PLAIN);
    assert_eq!(start_all(&mut machine, now), [0, 1]);
    assert_eq!(machine.poll_output(), Some(Output::Abandoned(PLAIN)));
}

#[test]
fn the_window_after_a_pause_grows_with_each_answer_or_second() {
    let now = Instant::now();
    let mut machine = loaded(RULES, 9, now);
    machine.handle_pause(now + secs(3));
    assert!(start_all(&mut machine, now).is_empty());
    assert_eq!(start_all(&mut machine, now + secs(3)), [0]);
    assert_eq!(machine.state(), State::Probing);
    end(&mut machine, 0, Signal::Up, now + secs(3));
    assert_eq!(start_all(&mut machine, now + secs(3)), [1, 2]);
    assert_eq!(machine.poll_deadline(), Some(now + secs(4)));
    assert_eq!(start_all(&mut machine, now + secs(4)), [3]);
}

#[test]
fn a_request_that_is_late_on_arrival_is_not_offered() {
    let now = Instant::now();
    let mut machine = loaded(RULES, 1, now);
    machine.handle_submit(RequestId(1), PLAIN, now);
    assert_eq!(start_all(&mut machine, now), [0]);
    assert_eq!(machine.poll_output(), Some(Output::Expired(RequestId(1))));
    assert_eq!(machine.poll_deadline(), None);
}

#[test]
fn attempts_that_fail_together_count_once() {
    let now = Instant::now();
    let mut machine = loaded(RULES, 9, now);
    for id in start_all(&mut machine, now) {
        end(&mut machine, id, Signal::Down, now);
    }
    assert_eq!(machine.state(), State::Ready);
    assert_eq!(start_all(&mut machine, now), [8]);
    end(&mut machine, 8, Signal::Down, now);
    assert_eq!(machine.state(), State::Tripped);
}

#[test]
fn a_cancelled_probe_makes_way_for_another() {
    let now = Instant::now();
    let trip_after = Some(1);
    let mut machine = loaded(
        Rules {
            trip_after,
            ..RULES
        },
        1,
        now,
    );
    start_all(&mut machine, now);
    end(&mut machine, 0, Signal::Down, now);
    let later = now + secs(5);
    machine.handle_time(later);
    for id in 1..5 {
        machine.handle_submit(RequestId(id), PLAIN, later + secs(60));
    }
    assert_eq!(start_all(&mut machine, later), [1]);
    machine.handle_done(RequestId(1));
    assert_eq!(start_all(&mut machine, later), [2]);
    end(&mut machine, 2, Signal::Up, later);
    assert_eq!(start_all(&mut machine, later), [3, 4]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_ends_once_and_leaves_nothing_behind(
        serial: bool,
        steps in prop::collection::vec((0..10u8, 0..3u8), 0..120),
    ) {
        let mut now = Instant::now();
        let mut machine = Machine::new(Rules { serial, max_in_flight: 3, ..RULES });
        let (mut live, mut flying) = (BTreeSet::new(), VecDeque::new());
        let drain = [(6, 0); 4].into_iter().chain([(9, 200)]).cycle().take(20);
        for (id, (step, n)) in (0..).zip(steps.into_iter().chain(drain)) {
            let lane = ([Priority::Low, Priority::Normal, Priority::High][usize::from(n % 3)], n);
            match step {
                0..=2 => {
                    machine.handle_submit(RequestId(id), lane, now + secs(9));
                    live.insert(id);
                }
                3 => machine.handle_blocked(&lane),
                4 => machine.handle_unblocked(&lane),
                5 => machine.handle_pause(now + secs(n.into())),
                6 | 7 => if let Some(id) = flying.pop_front() {
                    let signal = [Signal::Up, Signal::Down, Signal::Silent][usize::from(n)];
                    machine.handle_signal(RequestId(id), signal, now);
                    if step == 6 {
                        machine.handle_done(RequestId(id));
                        live.remove(&id);
                    } else {
                        machine.handle_again(RequestId(id), lane, now + secs(1));
                    }
                },
                _ => now += secs(n.into()),
            }
            flying.extend(start_all(&mut machine, now));
            while let Some(output) = machine.poll_output() {
                if let Output::Expired(id) | Output::Tripped(id) = output {
                    prop_assert!(live.remove(&id.0) && !flying.contains(&id.0));
                }
            }
            prop_assert!(flying.len() <= 3);
            prop_assert!(!serial || flying.iter().all(|id| Some(id) == live.first()));
            prop_assert!(machine.poll_deadline().is_none_or(|at| at > now));
        }
        prop_assert!(live.is_empty() && machine.is_empty());
        prop_assert!(machine.lanes.is_empty() && machine.ready.is_empty());
        prop_assert!(machine.timers.is_empty() && machine.untimed.is_empty() && machine.held.is_empty());
    }
}
