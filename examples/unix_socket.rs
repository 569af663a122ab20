//! Talks WebSocket and HTTP over a Unix socket, through a `Connector` of its own.
//!
//! `cargo run --example unix_socket` starts a venue behind a socket in a temporary folder. The same
//! connector reaches a local gateway, a sidecar or a node's IPC endpoint.

#[cfg(unix)]
#[actix_rt::main]
async fn main() -> Result<(), actix_tether::BoxError> {
    unix::run().await
}

#[cfg(not(unix))]
fn main() {
    eprintln!("this example needs Unix sockets");
}

#[cfg(unix)]
mod unix {
    use std::{
        io,
        net::SocketAddr,
        path::{Path, PathBuf},
        time::Duration,
    };

    use actix_tether::{
        BoxError, http,
        manager::Manager,
        net::{self, Connecting, Connector, Transport},
        testkit::{Reply, Venue},
        ws,
    };
    use futures::StreamExt;
    use tokio::{
        io::copy_bidirectional,
        net::{TcpStream, UnixListener, UnixStream},
    };

    /// Sends every connection to one socket. The URL still supplies the `Host` header and the path.
    struct UnixSocket(PathBuf);

    impl Connector for UnixSocket {
        fn connect(&self, _host: &str, _port: u16) -> Connecting {
            let path = self.0.clone();
            Box::pin(async move { UnixStream::connect(path).await.map(Transport::new) })
        }
    }

    pub(super) async fn run() -> Result<(), BoxError> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("venue.sock");
        let venue = Venue::builder()
            .echo()
            .on_request(|_| Reply::ok("up"))
            .build();
        expose(venue.addr().ok_or("the venue has no address")?, &path)?;

        let net = net::Config::new().connector(UnixSocket(path));
        let manager = Manager::start();

        let api = manager
            .host(http::Config::new("http://gateway")?.net(net.clone()))
            .await?;
        let response = api.get("/status").send().await?;
        println!("http: {} {}", response.status(), response.text()?);

        let feed = manager
            .connection(ws::Config::new("ws://gateway/feed")?.net(net))
            .await?;
        let mut events = feed.events();
        feed.connect().await?;
        feed.submit("hello")?.await?;
        while let Some(event) = events.next().await {
            if let ws::Event::Message(message) = event {
                println!("ws: {}", message.text().unwrap_or("(binary)"));
                break;
            }
        }

        manager.shutdown(Duration::from_secs(5)).await;
        Ok(())
    }

    /// Stands in for the gateway: relays a Unix socket to the embedded venue.
    fn expose(venue: SocketAddr, path: &Path) -> io::Result<()> {
        let listener = UnixListener::bind(path)?;
        actix_rt::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                actix_rt::spawn(async move {
                    copy_bidirectional(&mut client, &mut TcpStream::connect(venue).await?).await
                });
            }
        });
        Ok(())
    }
}
