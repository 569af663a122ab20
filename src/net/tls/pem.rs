//! PEM as editors save it: with byte-order marks, CRLF or indentation, or in UTF-16.

use std::{fs, path::Path};

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::{ConfigError, ConfigErrorKind};

pub(super) fn read(setting: &'static str, path: &Path) -> Result<Vec<u8>, ConfigError> {
    fs::read(path).map_err(|cause| {
        // A "path" that holds PEM text may be a private key.
        let advice = match path.to_string_lossy() {
            path if path.contains("-----") => "needs a path, and was given PEM text".to_owned(),
            path => format!("cannot read {path}: {}", cause.kind()),
        };
        ConfigError::new(setting, ConfigErrorKind::Unreadable, advice).caused_by(cause)
    })
}

// The parser's errors quote lines, which may be key material, so they are not kept as sources.

pub(super) fn certificates(
    setting: &'static str,
    text: &[u8],
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidy(text).as_bytes()).collect();
    let (kind, advice) = match found {
        Ok(found) if !found.is_empty() => return Ok(found),
        Ok(_) => (
            ConfigErrorKind::Missing,
            "there is no PEM section `BEGIN CERTIFICATE`",
        ),
        Err(_) => (
            ConfigErrorKind::Malformed,
            "a PEM section is damaged or cut short",
        ),
    };
    Err(ConfigError::new(setting, kind, advice))
}

pub(super) fn private_key(
    setting: &'static str,
    text: &[u8],
) -> Result<PrivateKeyDer<'static>, ConfigError> {
    let text = tidy(text);
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        let (kind, advice) = if text.contains("ENCRYPTED") {
            (
                ConfigErrorKind::Unsupported,
                "the key is encrypted; decrypt it with `openssl pkey`",
            )
        } else if text.contains("PRIVATE KEY") {
            (
                ConfigErrorKind::Malformed,
                "the key is not intact PKCS #8, PKCS #1 or SEC1",
            )
        } else {
            (
                ConfigErrorKind::Missing,
                "there is no PEM section `BEGIN PRIVATE KEY`",
            )
        };
        ConfigError::new(setting, kind, advice)
    })
}

/// PEM is ASCII. Dropping all else removes marks anywhere in joined files, and UTF-16's zero bytes.
fn tidy(text: &[u8]) -> String {
    let ascii: String = text
        .iter()
        .filter(|byte| matches!(byte, 1..=127))
        .map(|&byte| char::from(byte))
        .collect();
    // A file that lacks its last line break runs into the next one.
    let ascii = ascii.replace("----------BEGIN", "-----\n-----BEGIN");
    ascii.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}
