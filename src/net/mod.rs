//! The dialer: DNS, TCP, proxies and TLS.
