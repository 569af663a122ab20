//! A venue where the login and every call are signed, with an expiry.

use std::time::{Duration, SystemTime};

use actix_tether::{
    BoxError,
    ws::{Meaning, Message, Payload, Protocol, Session},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde::{Deserialize, Serialize};

pub(crate) const SIGNATURE_LIFE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Key(hmac::Key);

impl Key {
    pub(crate) fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn sign(&self, text: &str) -> String {
        BASE64_STANDARD.encode(hmac::sign(&self.0, text.as_bytes()))
    }
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Request {
    pub(crate) id: u64,
    pub(crate) op: String,
    pub(crate) body: String,
    pub(crate) expires: SystemTime,
    pub(crate) signature: String,
}

impl Request {
    pub(crate) fn signed_text(&self) -> String {
        serde_json::json!([self.op, self.body, self.expires]).to_string()
    }
}

pub(crate) struct Trading(pub(crate) Key);

impl Trading {
    /// This runs at the moment of sending, so no wait for the budget uses up the signature's life.
    fn request(&self, op: &str, body: &str, session: &Session) -> serde_json::Result<Payload> {
        let mut request = Request {
            id: session.request_id(),
            op: op.into(),
            body: body.into(),
            expires: SystemTime::now() + SIGNATURE_LIFE,
            signature: String::new(),
        };
        request.signature = self.0.sign(&request.signed_text());
        Payload::json(&request)
    }
}

impl Protocol for Trading {
    fn login(&mut self, session: &mut Session) -> Result<Option<Payload>, BoxError> {
        Ok(Some(self.request("login", "", session)?))
    }

    fn call(&mut self, order: &str, session: &mut Session) -> Result<Payload, BoxError> {
        Ok(self.request("order", order, session)?)
    }

    fn read<'a>(&mut self, message: &'a Message, _: &mut Session) -> Result<Meaning<'a>, BoxError> {
        #[derive(Deserialize)]
        struct Reply {
            id: u64,
            error: Option<String>,
        }
        let Reply { id, error } = message.json()?;
        Ok(error.map_or(Meaning::reply(id), |reason| Meaning::refusal(id, reason)))
    }
}
