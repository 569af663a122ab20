//! Talks to the token endpoint: the `oauth2` crate writes and reads, and a host carries.

use std::sync::{Arc, OnceLock};

use ::oauth2::{
    AsyncHttpClient, AuthType, AuthorizationCode, EndpointNotSet, EndpointSet, HttpRequest,
    HttpResponse, PkceCodeVerifier, RefreshToken, RequestTokenError, TokenResponse, TokenUrl,
    basic::{BasicClient, BasicRequestTokenError, BasicTokenResponse},
};
use futures::future::BoxFuture;

use super::{Config, Token};
use crate::{
    Panic,
    http::{self, Host, Response},
    supervise::guarded,
};

/// Why there is no token. None of these quotes a reply, which may hold one.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no token that works or can be refreshed: the user must authorize.
    #[error("there is no usable token; authorization is needed")]
    Unauthorized,
    /// The callback is not the answer to this authorization, and may be forged.
    #[error("the callback's state does not match")]
    StateMismatch,
    /// The callback is not a URL with a code.
    #[error("the callback has no code")]
    NoCode,
    /// The server refused, with this error code, such as `access_denied` or `invalid_grant`.
    #[error("the server refused: {code:?}")]
    #[non_exhaustive]
    Refused {
        /// The `error` of its answer.
        code: String,
    },
    /// The request to the token endpoint failed.
    #[error("the token request failed")]
    Request(#[source] http::Error),
    /// The token endpoint's reply holds no usable token. The source is a custom parser's error.
    #[error("the token endpoint's reply is not a token")]
    #[non_exhaustive]
    Malformed {
        /// What is wrong with it, where that can be said without quoting it.
        source: Option<Arc<dyn std::error::Error + Send + Sync>>,
    },
    /// A custom parser panicked.
    #[error(transparent)]
    Panicked(Panic),
}

type Client = BasicClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointSet>;

pub(super) struct Endpoint {
    pub(super) config: Config,
    pub(super) client: Client,
    pub(super) host: Host,
}

impl Endpoint {
    pub(super) fn new(config: Config, host: Host) -> Self {
        // The crate wants a URL here, but the host and `token_path` decide where requests go.
        let unused = TokenUrl::new("https://token.invalid/".into()).expect("it is a URL");
        let mut client = BasicClient::new(config.client_id.clone())
            .set_auth_uri(config.authorize_url.clone())
            .set_token_uri(unused);
        if let Some(secret) = config.client_secret.clone() {
            client = client.set_client_secret(secret);
        }
        if let Some(url) = config.redirect_url.clone() {
            client = client.set_redirect_uri(url);
        }
        if config.secret_in_body {
            client = client.set_auth_type(AuthType::RequestBody);
        }
        Self {
            config,
            client,
            host,
        }
    }

    pub(super) async fn exchange(
        &self,
        code: &str,
        verifier: Option<&str>,
    ) -> Result<Token, Error> {
        let mut request = self
            .client
            .exchange_code(AuthorizationCode::new(code.into()));
        if let Some(verifier) = verifier {
            request = request.set_pkce_verifier(PkceCodeVerifier::new(verifier.into()));
        }
        let call = Call(self, OnceLock::new());
        let parsed = request.request_async(&call).await;
        call.token(parsed)
    }

    pub(super) async fn refresh(&self, refresh_token: String) -> Result<Token, Error> {
        let (secret, call) = (
            RefreshToken::new(refresh_token),
            Call(self, OnceLock::new()),
        );
        let parsed = self
            .client
            .exchange_refresh_token(&secret)
            .request_async(&call)
            .await;
        call.token(parsed)
    }
}

/// One token request, and its reply once there is one.
struct Call<'a>(&'a Endpoint, OnceLock<Response>);

impl Call<'_> {
    fn token(
        &self,
        parsed: Result<BasicTokenResponse, BasicRequestTokenError<http::Error>>,
    ) -> Result<Token, Error> {
        let success = self.1.get().filter(|reply| reply.status().is_success());
        if let Some((parser, reply)) = self.0.config.parser.as_ref().zip(success) {
            let token = guarded(|| parser(reply)).map_err(Error::Panicked)?;
            return token.map_err(|error| Error::Malformed {
                source: Some(error.into()),
            });
        }
        let reply = parsed.map_err(|error| match error {
            RequestTokenError::ServerResponse(reply) => Error::Refused {
                code: reply.error().to_string(),
            },
            RequestTokenError::Request(error) => Error::Request(error),
            RequestTokenError::Parse(..) | RequestTokenError::Other(_) => {
                Error::Malformed { source: None }
            }
        })?;
        let mut token = Token::new(reply.access_token().secret());
        token.refresh_token = reply.refresh_token().map(|token| token.secret().clone());
        token.scope = reply.scopes().map(|scopes| {
            let names: Vec<_> = scopes.iter().map(|scope| scope.as_str()).collect();
            names.join(" ")
        });
        Ok(reply
            .expires_in()
            .into_iter()
            .fold(token, Token::with_lifetime))
    }
}

impl<'c> AsyncHttpClient<'c> for Call<'_> {
    type Error = http::Error;
    type Future = BoxFuture<'c, Result<HttpResponse, http::Error>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        let (head, body) = request.into_parts();
        // Refusals come as 400 or 401. A redirect would take the secrets in the body elsewhere.
        let mut request = (self.0.host.post(&self.0.config.token_path).body(body))
            .accept((200..300).chain([400, 401]))
            .max_redirects(0)
            .unsigned();
        for (name, value) in &head.headers {
            request = request.header(name.as_str(), String::from_utf8_lossy(value.as_bytes()));
        }
        let seen = &self.1;
        Box::pin(async move {
            let reply = request.send().await?;
            let mut response = HttpResponse::new(reply.bytes().to_vec());
            *response.status_mut() = reply.status();
            let _ = seen.set(reply);
            Ok(response)
        })
    }
}
