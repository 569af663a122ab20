//! HTTP `CONNECT` (RFC 9110, section 9.3.6).

use std::io;

use ::http::StatusCode;
use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Proxy;
use crate::{
    BoxError,
    net::{DialError, Stream, USER_AGENT, address::Endpoint, h1::HeadReader},
};

pub(in crate::net) async fn open(
    stream: &mut Stream,
    proxy: &Proxy,
    server: &Endpoint,
) -> Result<(), DialError> {
    let status = ask(stream, proxy, server)
        .await
        .map_err(|cause| proxy.broken(cause))?;
    match status {
        _ if status.is_success() => Ok(()),
        // tinyproxy answers a wrong password with 401.
        StatusCode::PROXY_AUTHENTICATION_REQUIRED | StatusCode::UNAUTHORIZED => {
            Err(proxy.login_failed())
        }
        _ => {
            let forbidden = matches!(
                status,
                StatusCode::FORBIDDEN | StatusCode::METHOD_NOT_ALLOWED
            );
            Err(proxy.refused(server, status).permanent_if(forbidden))
        }
    }
}

async fn ask(
    stream: &mut Stream,
    proxy: &Proxy,
    server: &Endpoint,
) -> Result<StatusCode, BoxError> {
    let mut request =
        format!("CONNECT {server} HTTP/1.1\r\nHost: {server}\r\nUser-Agent: {USER_AGENT}\r\n")
            .into_bytes();
    if let Some(value) = proxy.authorization() {
        request.extend([b"Proxy-Authorization: ", value.as_bytes(), b"\r\n"].concat());
    }
    request.extend(b"\r\n");
    stream.write_all(&request).await?;
    stream.flush().await?;

    // A byte at a time, because whatever follows the head belongs to the tunnel.
    let (mut reader, mut input) = (HeadReader::default(), BytesMut::new());
    loop {
        input.put_u8(stream.read_u8().await.map_err(name_hang_up)?);
        if let Some(head) = reader.read(&mut input)? {
            return Ok(head.status);
        }
    }
}

pub(super) fn name_hang_up(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "the proxy closed the connection")
        }
        _ => error,
    }
}
