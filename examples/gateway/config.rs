//! The gateway's TOML file, as any editor saves it.

use std::{fs, net::SocketAddr, path::Path};

use actix_tether::{BoxError, settings::Settings};
use serde::Deserialize;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) listen: SocketAddr,
    pub(crate) relay: String,
    pub(crate) tether: Settings,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, BoxError> {
        let read = || Self::parse(&decode(&fs::read(path)?)?);
        let mut config = read().map_err(|error| format!("{}: {error}", path.display()))?;
        config.tether = config.tether.relative_to(path.parent().unwrap_or(path));
        Ok(config)
    }

    pub(crate) fn parse(text: &str) -> Result<Self, BoxError> {
        // The error's own `Display` quotes the line, which may hold a secret.
        toml::from_str(text).map_err(|error: toml::de::Error| {
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            format!("line {line}: {}", error.message()).into()
        })
    }
}

/// Notepad may begin UTF-8 with a byte-order mark, and Windows PowerShell writes UTF-16.
fn decode(bytes: &[u8]) -> Result<String, BoxError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            Ok(char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>()?)
        }
        _ => Err("the UTF-16 text is cut short".into()),
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => Err("this is not UTF-8; save the file as UTF-8".into()),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            str::from_utf8(rest).map(Into::into).map_err(|error| {
                let line = line_at(rest, error.valid_up_to());
                format!("line {line} is not UTF-8; save the file as UTF-8").into()
            })
        }
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text
        .iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
}
