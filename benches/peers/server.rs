//! The other process. It prepares its bytes in advance, so that the client is the slower side.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::process::parent_id,
    process,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivateKeyDer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::{
    Result,
    bare::on_tokio,
    book,
    job::{Kind, Work, provider},
    meter::{self, Digest, STAMP},
    order,
};

pub const PACE: Duration = Duration::from_micros(500);

pub trait Link: Read + Write + Send {}
impl<T: Read + Write + Send> Link for T {}
pub type Client = BufReader<Box<dyn Link>>;

/// Prints its port and certificate, and serves until its input closes.
pub fn serve(work: Work) -> Result {
    let messages: Arc<[String]> = work.corpus.load()?.into();
    let listener = TcpListener::bind("127.0.0.1:0")?;
    // Where the default is BBR, its pacing timers move the server's sending to the client's core,
    // which adds to any client's time at random.
    rustix::net::sockopt::set_tcp_congestion(&listener, "reno")?;
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let key = PrivateKeyDer::try_from(identity.signing_key.serialize_der())?;
    let tls = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let tls = Arc::new(tls.with_single_cert(vec![identity.cert.der().clone()], key)?);
    let greeting = (listener.local_addr()?.port(), identity.cert.pem());
    println!("{}", serde_json::to_string(&greeting)?);
    thread::spawn(|| {
        let _ = io::stdin().read(&mut [0]);
        process::exit(0);
    });

    if work.kind == Kind::Http {
        return on_tokio(answer_requests(listener, &messages[0]));
    }
    if work.kind == Kind::Order {
        return order::serve(listener.accept()?.0, &messages, work.count);
    }
    let mut idle = Vec::new();
    for socket in listener.incoming() {
        let mut client = wrap(socket?, work.tls.then(|| tls.clone()))?;
        if work.kind == Kind::Greet {
            upgrade(&mut client)?;
            client.get_mut().write_all(&frames([&messages[0]]))?;
            idle.push(client.into_inner());
            continue;
        }
        let messages = messages.clone();
        // A failure here shows as a failure of the client, or is the client leaving.
        thread::spawn(move || match work.kind {
            Kind::Book => book::serve(client, &messages),
            _ => converse(client, work, &messages),
        });
    }
    drop(idle);
    Ok(())
}

pub fn frames(messages: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for message in messages {
        let message = message.as_ref();
        bytes.push(0x81);
        match message.len() {
            len @ 0..126 => bytes.push(len as u8),
            len @ 126..65_536 => bytes.extend([126].into_iter().chain((len as u16).to_be_bytes())),
            len => bytes.extend([127].into_iter().chain((len as u64).to_be_bytes())),
        }
        bytes.extend_from_slice(message);
    }
    bytes
}

/// The reply to an upgrade. Its length does not depend on the key.
pub fn acceptance(key: &str) -> String {
    format!(
        "HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\n\
         sec-websocket-accept: {}\r\n\r\n",
        derive_accept_key(key.as_bytes())
    )
}

fn wrap(socket: TcpStream, tls: Option<Arc<ServerConfig>>) -> Result<Client> {
    socket.set_nodelay(true)?;
    let link: Box<dyn Link> = match tls {
        Some(tls) => Box::new(StreamOwned::new(ServerConnection::new(tls)?, socket)),
        None => Box::new(socket),
    };
    Ok(BufReader::with_capacity(128 * 1024, link))
}

fn converse(mut client: Client, work: Work, messages: &[String]) -> Result {
    upgrade(&mut client)?;
    match work.kind {
        Kind::Paced => pace(&mut client, messages, work.count)?,
        Kind::Lone => one_by_one(&mut client, messages, work.count)?,
        Kind::Sink => sink(&mut client, work.count)?,
        Kind::Echo => echo(&mut client, None)?,
        Kind::Hoard => echo(&mut client, Some(work.count))?,
        _ => flood(&mut client, messages, work.count)?,
    }
    client.get_mut().flush()?;
    io::copy(&mut client, &mut io::sink())?;
    Ok(())
}

fn flood(client: &mut Client, messages: &[String], count: usize) -> Result {
    let circle = frames(messages);
    for _ in 0..count / messages.len() {
        client.get_mut().write_all(&circle)?;
    }
    let rest = frames(&messages[..count % messages.len()]);
    Ok(client.get_mut().write_all(&rest)?)
}

fn pace(client: &mut Client, messages: &[String], count: usize) -> Result {
    let mut due = Instant::now() + 20 * PACE;
    for message in messages.iter().cycle().take(count) {
        let mut frame = frames([message]);
        let at = frame.len() - message.len();
        thread::sleep(due.saturating_duration_since(Instant::now()));
        // After a delay it does not catch up, which would put several messages in one read.
        due = (due + PACE).max(Instant::now() + PACE / 2);
        write!(&mut frame[at..][STAMP], "{:020}", meter::monotonic())?;
        client.get_mut().write_all(&frame)?;
    }
    Ok(())
}

fn one_by_one(client: &mut Client, messages: &[String], count: usize) -> Result {
    let status = format!("/proc/{}/stat", parent_id());
    for message in messages.iter().cycle().take(count) {
        thread::sleep(PACE / 2);
        while !fs::read_to_string(&status)?.contains(") S ") {
            thread::sleep(PACE / 2);
        }
        client.get_mut().write_all(&frames([message]))?;
    }
    Ok(())
}

fn sink(client: &mut Client, count: usize) -> Result {
    let (mut digest, mut message) = (Digest::default(), Vec::new());
    while digest.count < count {
        read_text(client, &mut message)?;
        digest.add(&message);
    }
    Ok(client.get_mut().write_all(&frames([digest.to_text()]))?)
}

fn echo(client: &mut Client, hoard: Option<usize>) -> Result {
    let mut held = Vec::new();
    loop {
        let mut message = Vec::new();
        read_text(client, &mut message)?;
        held.push(message);
        if hoard.map_or(client.buffer().is_empty(), |count| held.len() == count) {
            client.get_mut().write_all(&frames(held.drain(..)))?;
        }
    }
}

/// Skips frames of other kinds. Clients here send no fragments and nothing over 64 KiB.
pub fn read_text(client: &mut Client, message: &mut Vec<u8>) -> Result {
    loop {
        let [lead, len] = read_array(client)?;
        let len = match len & 0x7f {
            126 => u16::from_be_bytes(read_array(client)?),
            len => len.into(),
        };
        let mask: [u8; 4] = read_array(client)?;
        message.resize(len.into(), 0);
        client.read_exact(message)?;
        let (words, rest) = message.as_chunks_mut::<4>();
        for word in words {
            *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
        }
        rest.iter_mut()
            .zip(mask)
            .for_each(|(byte, key)| *byte ^= key);
        if lead == 0x81 {
            return Ok(());
        }
    }
}

fn read_array<const N: usize>(client: &mut Client) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).map(|()| bytes)
}

/// One thread for all connections. It never sleeps: on loopback the client's write would pay for
/// waking it, which no client pays for a remote server.
async fn answer_requests(listener: TcpListener, body: &str) -> Result {
    let head = "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length";
    let reply = format!("{head}: {}\r\n\r\n{body}", body.len());
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    tokio::spawn(async {
        loop {
            tokio::task::yield_now().await;
        }
    });
    loop {
        let (mut socket, reply) = (listener.accept().await?.0, reply.clone());
        socket.set_nodelay(true)?;
        tokio::spawn(async move {
            let mut request = Vec::with_capacity(1024);
            while socket.read_buf(&mut request).await? > 0 {
                if request.ends_with(b"\r\n\r\n") {
                    socket.write_all(reply.as_bytes()).await?;
                    request.clear();
                }
            }
            Result::Ok(())
        });
    }
}

pub fn upgrade(client: &mut Client) -> Result {
    let head = read_head(client)?;
    let mut fields = head.lines().filter_map(|line| line.split_once(": "));
    let key = fields.find(|(name, _)| name.eq_ignore_ascii_case("sec-websocket-key"));
    let reply = acceptance(key.ok_or("not an upgrade")?.1);
    Ok(client.get_mut().write_all(reply.as_bytes())?)
}

fn read_head(client: &mut Client) -> Result<String> {
    let mut head = String::with_capacity(256);
    while !head.ends_with("\r\n\r\n") {
        if client.read_line(&mut head)? == 0 {
            return Err("the client has left".into());
        }
    }
    Ok(head)
}
