//! An actix-web application that holds one upstream feed and relays it to any number of browsers.
//!
//! By default it relays an embedded venue, visits its own pages once, and exits.

mod config;
mod venue;
mod web;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use actix_tether::{BoxError, Manager, http};
use actix_web::{App, HttpServer, web::Data};
use clap::Parser;
use futures::StreamExt;
use metrics_exporter_prometheus::PrometheusBuilder;

use self::{config::Config, web::Gateway};

/// Relays a WebSocket feed as server-sent events, with /health, /metrics and a live page.
#[derive(Parser)]
struct Args {
    /// A file like examples/gateway/gateway.toml [default: that one, with an embedded venue]
    config: Option<PathBuf>,
    /// Keep running until interrupted
    #[arg(long)]
    serve: bool,
    /// Print what the file describes, and start nothing
    #[arg(long, requires = "config", conflicts_with = "serve")]
    check: bool,
}

const PATIENCE: Duration = Duration::from_secs(30);

#[actix::main]
async fn main() -> ExitCode {
    let args = Args::parse();
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    match run(args).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<(), BoxError> {
    let (config, _venue) = match &args.config {
        Some(path) => (Config::load(path)?, None),
        None => {
            let (mut config, venue) =
                (Config::parse(include_str!("gateway.toml"))?, venue::start());
            let url = venue.ws_url("/");
            config.tether = config.tether.variables(move |_| Some(url.clone()));
            (config, Some(venue))
        }
    };
    let plan = config.tether.plan()?;
    let unknown = "`relay` must name one of `tether.connections`";
    let relayed = plan.connection(&config.relay).ok_or(unknown)?;
    if args.check {
        println!("would listen on {} and relay {relayed:#?}", config.listen);
        return Ok(());
    }

    let metrics = PrometheusBuilder::new().install_recorder()?;
    let upkeep = metrics.clone();
    actix::spawn(async move {
        // The exporter keeps every histogram sample until this, or a scrape, folds it in.
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let manager = plan.start().await?;
    let gateway = Data::new(Gateway {
        feed: manager.find_connection(&config.relay).ok_or(unknown)?,
        manager: manager.clone(),
        metrics,
    });
    let server =
        HttpServer::new(move || App::new().app_data(gateway.clone()).configure(web::routes))
            .workers(2)
            // Event streams never end by themselves.
            .shutdown_timeout(1)
            .bind(config.listen)
            .map_err(|error| format!("cannot listen on {}: {error}", config.listen))?;
    let url = format!("http://{}", server.addrs()[0]);
    println!("listening on {url}");

    let server = server.run();
    let (handle, serving) = (server.handle(), actix::spawn(server));
    let mut outcome = Ok(());
    if args.serve {
        // A feed that gives up is logged, and shows in /health.
        manager
            .connections()
            .iter()
            .for_each(|it| drop(it.connect()));
    } else {
        let tour = tokio::time::timeout(PATIENCE, tour(&manager, &url)).await;
        outcome = tour.unwrap_or_else(|_| Err("the feed gave no three messages in 30 s".into()));
        handle.stop(false).await;
    }
    let served = serving.await;
    manager.shutdown(PATIENCE).await;
    served??;
    outcome
}

/// Does what a browser and a monitor would.
async fn tour(manager: &Manager, url: &str) -> Result<(), BoxError> {
    let visitor = Manager::start();
    let gateway = visitor.host(http::Config::new(url)?).await?;
    let mut events = gateway.get("/events").server_events().await?;
    for connection in manager.connections() {
        connection.connect().await?;
    }
    let mut messages = 0;
    while messages < 3 {
        let event = events.next().await.ok_or("the event stream ended")??;
        if ["message", "binary"].contains(&event.name()) {
            println!("/events  {}", event.data());
            messages += 1;
        }
    }
    println!("/health  {}", gateway.get("/health").send().await?.text()?);
    let metrics = gateway.get("/metrics").send().await?;
    let received = |line: &&str| line.starts_with("tether_ws_received");
    metrics
        .text()?
        .lines()
        .filter(received)
        .for_each(|line| println!("/metrics {line}"));
    Ok(())
}
