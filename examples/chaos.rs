//! Puts a bot through random faults in virtual time, and checks that the promises held.
//!
//! `cargo run --example chaos -- --seed 7` writes `chaos.json` and `chaos.svg`. The same seed
//! gives the same files.

use std::{fs, path::PathBuf, process::ExitCode, time::Duration};

use actix::prelude::*;
use actix_tether::{
    BoxError, Manager,
    limit::{Budget, Limit},
    testkit::{Fault, Metered, Report, Run, Schedule, Venue, simulate},
    ws,
};
use clap::Parser;
use tokio::time::{Instant, sleep};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// Simulates a bot on a faulty venue. Exits with 0 only if every promise held.
#[derive(Parser)]
#[command(name = "chaos")]
struct Args {
    /// Decides the faults and every jitter
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How much time to simulate, up to a week
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(2..=10_080))]
    minutes: u32,
    /// The folder for chaos.json and chaos.svg
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
}

/// Requotes a ladder of orders on every eighth tick, and reports how old its view of the market is.
struct Bot {
    run: Run,
    last_tick: Instant,
    ticks: u64,
}

impl Actor for Bot {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_interval(2 * SECOND, |bot, _| {
            bot.run.note(
                "age of the bot's last price (s)",
                bot.last_tick.elapsed().as_secs_f64(),
            );
        });
    }
}

impl Handler<ws::Event> for Bot {
    type Result = ();

    fn handle(&mut self, event: ws::Event, _: &mut Context<Self>) {
        let ws::Event::Message(_) = event else { return };
        self.last_tick = Instant::now();
        self.ticks += 1;
        if self.ticks.is_multiple_of(8) {
            for level in 0..3 {
                // A quote that is refused or late is worthless: the next one replaces it.
                let order =
                    ws::Outgoing::new(format!(r#"{{"quote":{},"level":{level}}}"#, self.ticks));
                _ = self.run.submit(order.expires_in(10 * SECOND));
            }
        }
    }
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<(), BoxError> {
    let cannot_write = |error| format!("cannot write to {}: {error}", args.out.display());
    fs::create_dir_all(&args.out).map_err(cannot_write)?;
    let report = simulate(args.seed, trade(args.seed, args.minutes))?;
    summarise(&report);
    for (name, content) in [
        ("chaos.json", report.to_json()),
        ("chaos.svg", report.to_svg()),
    ] {
        fs::write(args.out.join(name), content).map_err(cannot_write)?;
        println!("wrote {}", args.out.join(name).display());
    }
    match &report.breaches[..] {
        [] => println!("every promise held"),
        [first, ..] => return Err(format!("a promise was broken: {first:?}").into()),
    }
    Ok(())
}

async fn trade(seed: u64, minutes: u32) -> Result<Report, BoxError> {
    let venue = Venue::builder()
        .on_session(async |_| {})
        .limit(Metered::Upgrades, 10, MINUTE)
        .build();
    let manager = Manager::start();
    let config = ws::Config::new(venue.ws_url("/market"))?
        .net(venue.net())
        .connect_budget(Budget::new([Limit::rolling("connects", 10, MINUTE)])?)
        .budget(Budget::rolling(2, SECOND)?);
    let feed = manager.connection(config).await?;
    let run = Run::start(&venue, &feed);
    let bot = Bot {
        run: run.clone(),
        last_tick: Instant::now(),
        ticks: 0,
    };
    feed.subscribe(bot.start().recipient());
    feed.connect().await?;

    let (span, victim) = (minutes * MINUTE, feed.clone());
    let faults = Schedule::new()
        .random(
            seed,
            (minutes as usize * 2).div_ceil(3),
            span - MINUTE,
            &Fault::menu(),
        )
        .action(span / 3, "actor panic", move || victim.inject_panic());
    let story = async {
        tokio::join!(faults.play(&venue), sleep(span - MINUTE));
        // Once the venue behaves, the client must find its way back without help.
        venue.heal();
        sleep(MINUTE).await;
    };
    let market = async {
        for tick in 0_u64.. {
            run.publish(format!(r#"{{"tick":{tick:>8},"book":"{:.<300}"}}"#, ""));
            sleep(SECOND / 4).await;
        }
    };
    tokio::select! {
        biased;
        () = story => {}
        () = market => {}
    }
    let recovered = feed.state() == ws::State::Working;
    manager.shutdown(5 * SECOND).await;
    sleep(SECOND).await;
    match recovered {
        true => Ok(run.report()),
        false => Err("the connection did not recover".into()),
    }
}

fn summarise(report: &Report) {
    let slowest = report
        .recoveries
        .iter()
        .map(|span| span.lasting)
        .max()
        .unwrap_or_default();
    println!(
        "{} faults and actions in {:.0?}: connected for {:.0?}, {} recoveries, the slowest in {slowest:.1?}",
        report.faults.len(),
        report.duration,
        report.connected,
        report.recoveries.len(),
    );
    for (direction, traffic) in [("inbound", &report.inbound), ("outbound", &report.outbound)] {
        let p99 = traffic
            .latency
            .map(|latency| latency.p99)
            .unwrap_or_default();
        println!(
            "{direction}: {} sent, {} received, {} lost, {} duplicated, p99 latency {p99:.0?}",
            traffic.sent, traffic.received, traffic.lost, traffic.duplicated,
        );
    }
}
