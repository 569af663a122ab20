//! Fetches a URL through an HTTP host: bodies go to standard output, and all else to standard error.
//!
//! ```text
//! cargo run --example fetch -- http://127.0.0.1:8080/ --repeat 3
//! ```
//!
//! It exits with 0 if every request got a final response of any status, 1 if not, 2 on bad usage.

use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use actix_tether::{
    BoxError, Manager,
    http::{self, ErrorKind, Host, Method, Request, Response},
    net,
};
use clap::Parser;

/// Sends an HTTP request, and prints the decoded body.
#[derive(Parser)]
struct Args {
    /// An http:// or https:// URL
    url: String,
    /// The method [default: GET, or POST with --data]
    #[arg(short = 'X', value_name = "METHOD")]
    method: Option<Method>,
    /// A header to send; may be repeated
    #[arg(short = 'H', long, value_name = "K: V")]
    header: Vec<String>,
    /// The body, sent as a form unless a Content-Type is given
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    data: Option<String>,
    /// How often to try again, where that is safe
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u32,
    /// How many requests to send, one after another
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    repeat: u64,
    /// The deadline for each whole request, body included
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    timeout: Duration,
    /// A PEM file of certificates to trust
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// An http, https, socks4, socks4a, socks5 or socks5h proxy
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,
    /// Offer HTTP/2 to an https server
    #[arg(long)]
    http2: bool,
    /// Print the body as it arrives, with no limit on its size
    #[arg(long)]
    stream: bool,
}

const BAD_USAGE: u8 = 2;

fn main() -> ExitCode {
    let args = Args::parse();
    actix::System::new().block_on(async {
        let manager = Manager::start();
        let code = match prepare(&manager, &args).await {
            Ok((host, request)) => repeat(&host, &request, &args).await,
            Err(error) => {
                report(&*error);
                ExitCode::from(BAD_USAGE)
            }
        };
        manager.shutdown(Duration::from_secs(1)).await;
        code
    })
}

async fn prepare(manager: &Manager, args: &Args) -> Result<(Host, Request), BoxError> {
    let mut net = net::Config::new();
    if let Some(path) = &args.ca {
        net = net.tls(net::Tls::new().ca_file(path)?);
    }
    if let Some(url) = &args.proxy {
        net = net.proxy(net::Proxy::new(url)?);
    }
    let config = http::Config::new(&args.url)?
        .net(net)
        .http2(args.http2)
        .max_retries(args.retries)
        .timeout(args.timeout)
        .attempt_timeout(args.timeout)
        .idle_timeout(args.timeout)
        .trip_after(None)
        .on_failure(|attempt| {
            if let Some(wait) = attempt.retry_in() {
                eprintln!("{}; trying again in {wait:.1?}", attempt.error());
            }
        });

    let usual = args.data.as_ref().map_or(Method::GET, |_| Method::POST);
    let mut request = Request::new(args.method.clone().unwrap_or(usual), "");
    let mut typed = false;
    for line in &args.header {
        let (name, value) = line
            .split_once(':')
            .ok_or("a header is written as 'K: V'")?;
        typed |= name.eq_ignore_ascii_case("content-type");
        request = request.append_header(name, value);
    }
    if let Some(data) = &args.data {
        request = request.body(data.clone());
        if !typed {
            request = request.header("content-type", "application/x-www-form-urlencoded");
        }
    }
    Ok((manager.host(config).await?, request))
}

async fn repeat(host: &Host, request: &Request, args: &Args) -> ExitCode {
    let mut code = ExitCode::SUCCESS;
    for _ in 0..args.repeat {
        let result = match args.stream {
            true => stream(host, request.clone(), args.timeout).await,
            false => print(host.send(request.clone()).await),
        };
        let Err(error) = result else { continue };
        report(&*error);
        // Neither a bad request nor a closed output gets better by repeating.
        if error.downcast_ref().map(http::Error::kind) == Some(ErrorKind::Invalid) {
            return ExitCode::from(BAD_USAGE);
        }
        code = ExitCode::FAILURE;
        if error.is::<io::Error>() {
            break;
        }
    }
    code
}

async fn stream(host: &Host, request: Request, timeout: Duration) -> Result<(), BoxError> {
    // A stream has only an idle deadline of its own.
    let whole = tokio::time::timeout(timeout, async {
        let mut body = match host.stream(request).await {
            Ok(body) => body,
            Err(error) => return print(Err(error)),
        };
        while let Some(chunk) = body.chunk().await? {
            write(&chunk)?;
        }
        print(body.finish().await)
    });
    whole.await.map_err(|_| "the request timed out")?
}

fn print(result: Result<Response, http::Error>) -> Result<(), BoxError> {
    let response = result.or_else(http::Error::into_response)?;
    write(response.bytes())?;
    let (status, timings) = (response.status().as_u16(), response.timings());
    let steps = [
        ("queue", Some(timings.queue())),
        ("dns", timings.dns()),
        ("connect", timings.connect()),
        ("tls", timings.tls()),
        ("first_byte", Some(timings.first_byte())),
        ("total", Some(timings.total())),
    ];
    let steps =
        steps.map(|(name, time)| time.map_or(String::new(), |t| format!(" {name}={t:.1?}")));
    let (version, attempts) = (response.version(), response.attempts());
    eprintln!("{version:?} {status} attempts={attempts}{}", steps.concat());
    Ok(())
}

fn write(bytes: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(bytes)?;
    out.flush()
}

fn report(error: &(dyn Error + 'static)) {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        // Some errors quote their cause already.
        if !line.contains(&cause.to_string()) {
            line += &format!(": {cause}");
        }
    }
    eprintln!("error: {line}");
}

fn seconds(text: &str) -> Result<Duration, BoxError> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}
