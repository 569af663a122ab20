//! DNS, TCP, TLS, proxies and the reading of HTTP/1.1, through both protocols.

mod addresses;
mod certificates;
#[cfg(unix)]
mod connector;
mod environment;
mod harness;
mod proxies;
mod proxy_failures;
mod replies;
mod requests;
mod tls;
