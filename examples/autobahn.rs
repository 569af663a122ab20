//! Runs every case that an Autobahn fuzzing server offers, and has it write its report.
//!
//! `interop/autobahn.sh` starts the server, runs this and judges the report.

use std::{process::ExitCode, time::Duration};

use actix_tether::{BoxError, Manager, ws};
use clap::Parser;
use futures::StreamExt;

const AGENT: &str = "actix-tether";

/// Runs every case of an Autobahn fuzzing server. The verdicts are in the server's report.
#[derive(Parser)]
#[command(name = "autobahn")]
struct Args {
    /// The server, such as ws://127.0.0.1:9001
    url: String,
}

#[actix::main]
async fn main() -> ExitCode {
    let Args { url } = Args::parse();
    if let Err(error) = ws::Config::new(&url) {
        eprintln!("error: {error}");
        return ExitCode::from(2);
    }
    match run(url.trim_end_matches('/')).await {
        Ok(count) => {
            println!("ran {count} cases");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(server: &str) -> Result<u32, BoxError> {
    let manager = Manager::start();
    let mut count = None;
    visit(
        &manager,
        &format!("{server}/getCaseCount"),
        async |_, message| count = message.json().ok(),
    )
    .await?;
    let count = count.ok_or("the server did not say how many cases it has")?;

    for case in 1..=count {
        visit(
            &manager,
            &format!("{server}/runCase?case={case}&agent={AGENT}"),
            echo,
        )
        .await?;
    }
    visit(
        &manager,
        &format!("{server}/updateReports?agent={AGENT}"),
        async |_, _| {},
    )
    .await?;
    Ok(count)
}

/// Many cases end the socket before an echo is out. The server judges whether that was right.
async fn echo(socket: &ws::Connection, message: ws::Message) {
    _ = socket.submit_or_wait(message.payload()).await;
}

/// Holds one socket until it ends. Only failing to open it is an error.
async fn visit(
    manager: &Manager,
    url: &str,
    mut on_message: impl AsyncFnMut(&ws::Connection, ws::Message),
) -> Result<(), BoxError> {
    let config = ws::Config::new(url)?
        .name(AGENT)
        .deflate(true)
        .max_reconnects(0)
        // The server is silent while it writes a report.
        .dead_after(Duration::from_secs(600));
    let socket = manager.connection(config).await?;
    let mut events = socket.events();
    drop(socket.connect());
    let mut opened = false;
    while let Some(event) = events.next().await {
        match event {
            ws::Event::Open(_) => opened = true,
            ws::Event::Message(message) => on_message(&socket, message).await,
            ws::Event::Stopped(_) if opened => break,
            ws::Event::Stopped(reason) => return Err(reason.into()),
            _ => {}
        }
    }
    manager.remove(AGENT, Duration::from_secs(5)).await;
    Ok(())
}
