//! A run reports what faults did to a real connection, and a seed repeats it.

use std::time::Duration;

use actix_tether::testkit::{BreachKind, Fault, Metered, Report, Run, Schedule, Venue, simulate};
use tokio::time::sleep;

const SECOND: Duration = Duration::from_secs(1);

/// Publishes and submits `count` messages, `period` apart, while `schedule` plays.
async fn trade(venue: Venue, schedule: Schedule, count: u32, period: Duration) -> Report {
    let feed = super::connection(&venue).await;
    let run = Run::start(&venue, &feed);
    feed.connect().await.unwrap();
    let traffic = async {
        for n in 0..count {
            run.publish(format!("tick {n:05}"));
            _ = run.submit(format!("buy {n:05}"));
            run.note("<b>position</b> & more", n.into());
            sleep(period).await;
        }
    };
    tokio::join!(schedule.play(&venue), traffic);
    run.report()
}

fn random(seed: u64, faults: usize, count: u32, period: Duration) -> Report {
    let schedule = Schedule::new().random(seed, faults, count * period, &Fault::menu());
    simulate(seed, async {
        trade(Venue::start(), schedule, count, period).await
    })
}

#[test]
fn the_figures_match_a_known_outage() {
    let outage = SECOND * 21 / 2;
    let schedule = Schedule::new()
        .fault(outage, Fault::TooManyRequests, 5 * SECOND)
        .fault(outage, Fault::Reset, Duration::MAX)
        .fault(SECOND * 41 / 2, Fault::Delay(SECOND / 4), 4 * SECOND)
        .action(SECOND, "mine", || {});
    let report = simulate(1, async {
        trade(Venue::start(), schedule, 30, SECOND).await
    });

    let labels: Vec<_> = report.faults.iter().map(|fault| &fault.label).collect();
    assert_eq!(labels, ["mine", "429", "reset", "delay 250ms"]);
    let [recovery] = &report.recoveries[..] else {
        panic!("{:?}", report.recoveries)
    };
    assert_eq!(recovery.at, outage);
    assert!(
        (5.0..6.5).contains(&recovery.lasting.as_secs_f64()),
        "{recovery:?}"
    );
    assert_eq!(report.connected + recovery.lasting, report.duration);

    let missed = (recovery.at + recovery.lasting).as_secs() - 10;
    let inbound = &report.inbound;
    assert_eq!(
        (inbound.sent, inbound.lost, inbound.duplicated),
        (30, missed, 0)
    );
    assert_eq!(inbound.bytes_received, 10 * (30 - missed));
    let latency = inbound.latency.unwrap();
    assert_eq!((latency.p50, latency.max), (Duration::ZERO, SECOND / 4));
    assert_eq!(
        (report.receipts.refused, report.receipts.written),
        (missed, 30 - missed)
    );
    assert_eq!(
        (report.outbound.received, report.outbound.lost),
        (30 - missed, 0)
    );
    assert_eq!(report.breaches, []);

    let json: serde_json::Value = serde_json::from_str(&report.to_json()).unwrap();
    assert_eq!(json["recoveries"][0]["at"], 10.5);
    assert_eq!(
        json["series"][3]["points"][29],
        serde_json::json!([29.0, 29.0])
    );
    let svg = report.to_svg();
    assert!(svg.contains("delay 250ms") && svg.contains("&lt;b&gt;position&lt;/b&gt; &amp; more"));
}

#[test]
fn a_client_without_a_budget_is_caught_exceeding_the_limit() {
    let report = simulate(1, async {
        let venue = Venue::builder()
            .limit(Metered::Messages, 3, 60 * SECOND)
            .build();
        trade(venue, Schedule::new(), 4, SECOND).await
    });
    let breaches: Vec<_> = report
        .breaches
        .iter()
        .map(|breach| (breach.kind, breach.at))
        .collect();
    assert_eq!(breaches, [(BreachKind::OverLimit, 3 * SECOND)]);
}

#[test]
fn a_seed_repeats_a_run() {
    let run = |seed| random(seed, 22, 600, SECOND);
    let first = run(1);
    assert!(first.recoveries.len() > 3);
    assert_eq!(first, run(1));
    assert_ne!(first.faults, run(2).faults);
}

#[test]
fn a_day_of_faults_breaks_no_promise() {
    let report = random(3, 500, 8_640, 10 * SECOND);
    assert_eq!(report.duration.as_secs(), 86_400);
    assert!(report.recoveries.len() > 200 && report.inbound.received > 7_000);
    assert_eq!(report.breaches, []);
}

#[test]
fn an_empty_run_and_extreme_values_can_be_drawn() {
    simulate(1, async {
        let venue = Venue::start();
        let run = Run::start(&venue, &super::connection(&venue).await);
        for (series, values) in [
            ("nan", [f64::NAN, f64::INFINITY]),
            ("wide", [f64::MIN, f64::MAX]),
            ("huge", [0.0, f64::MAX]),
            ("narrow", [1.0, 1.0 + f64::EPSILON]),
            ("flat", [-3.0, -3.0]),
            ("tiny", [0.0, 1e-300]),
            ("large", [-1e299, 1e299]),
        ] {
            values.into_iter().for_each(|value| run.note(series, value));
        }
        assert!(run.report().to_svg().contains("flat"));
    });
}
