//! Measures the system clock against NTP servers once, and prints the result as a line of JSON.
//!
//! `offset_us` is the servers' time minus ours. With no argument it asks an embedded server.

use std::{
    io::{self, Write},
    net::UdpSocket,
    process::ExitCode,
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use actix_tether::{BoxError, Manager, time::ClockConfig};
use clap::Parser;

/// Measures this machine's clock against NTP servers. Exits with 1 unless most of them answer.
#[derive(Parser)]
struct Args {
    /// The servers to ask [default: an embedded one]
    #[arg(value_name = "HOST:PORT")]
    servers: Vec<String>,
}

const PATIENCE: Duration = Duration::from_secs(5);

#[actix::main]
async fn main() -> ExitCode {
    match measure(Args::parse().servers).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("clock: {error}");
            // Returning would wait for a name lookup that has outlived the timeout.
            std::process::exit(1)
        }
    }
}

async fn measure(mut servers: Vec<String>) -> Result<(), BoxError> {
    if servers.is_empty() {
        servers.push(embedded_server()?);
    }
    let config = ClockConfig::ntp(&servers)?
        .sample(servers.len())
        .timeout(PATIENCE)
        .max_delay(PATIENCE);
    let manager = Manager::start();
    let status = manager.clock(config).await?.synchronised().await?;
    writeln!(io::stdout(), "{}", serde_json::to_string(&status)?)?;
    manager.shutdown(PATIENCE).await;
    Ok(())
}

/// Answers one question on loopback with this machine's own time.
fn embedded_server() -> io::Result<String> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let addr = socket.local_addr()?;
    thread::spawn(move || -> Result<(), BoxError> {
        let mut packet = [0; 48];
        let (_, client) = socket.recv_from(&mut packet)?;
        let since_1900 =
            SystemTime::now().duration_since(UNIX_EPOCH)? + Duration::from_secs(2_208_988_800);
        let stamp = (((since_1900.as_nanos() << 32) / 1_000_000_000) as u64).to_be_bytes();
        packet[..2].copy_from_slice(&[0x24, 1]); // a version 4 server of stratum 1
        packet.copy_within(40.., 24); // the client's stamp, echoed
        packet[32..].copy_from_slice(&[stamp, stamp].concat());
        socket.send_to(&packet, client)?;
        Ok(())
    });
    Ok(addr.to_string())
}
