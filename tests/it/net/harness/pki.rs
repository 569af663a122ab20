//! Certificates made on the spot.

use std::sync::Arc;

use actix_tether::net::{self, Tls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    RootCertStore, ServerConfig, SupportedProtocolVersion,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

const NAMES: [&str; 5] = [
    "localhost",
    "venue.test",
    "xn--bcher-kva.test",
    "127.0.0.1",
    "::1",
];

pub(crate) struct Ca(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, as PEM.
pub(crate) struct Identity {
    pub(crate) cert: String,
    pub(crate) key: String,
}

impl Ca {
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
    }

    pub(crate) fn tls(&self) -> Tls {
        Tls::new().ca_pem(self.pem()).unwrap()
    }

    pub(crate) fn net(&self) -> net::Config {
        net::Config::new().tls(self.tls())
    }

    pub(crate) fn issue(&self, change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let (params, key) = request(change);
        let cert = params.signed_by(&key, &self.0).unwrap().pem();
        Identity {
            cert,
            key: key.serialize_pem(),
        }
    }

    /// A valid server that speaks both TLS versions.
    pub(crate) fn server(&self) -> ServerConfig {
        self.issue(|_| {}).server()
    }
}

impl Identity {
    /// What `openssl req -x509` makes: self-signed, and marked as a CA.
    pub(crate) fn self_signed(change: impl FnOnce(&mut CertificateParams)) -> Self {
        let (mut params, key) = request(change);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self {
            cert: params.self_signed(&key).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    pub(crate) fn server(&self) -> ServerConfig {
        server_tls(self, rustls::ALL_VERSIONS, None)
    }
}

fn request(change: impl FnOnce(&mut CertificateParams)) -> (CertificateParams, KeyPair) {
    let mut params = CertificateParams::new(NAMES.map(String::from)).unwrap();
    change(&mut params);
    (params, KeyPair::generate().unwrap())
}

/// With `clients`, the server demands a certificate from that CA.
pub(crate) fn server_tls(
    identity: &Identity,
    versions: &[&'static SupportedProtocolVersion],
    clients: Option<&Ca>,
) -> ServerConfig {
    #[allow(deprecated, reason = "the provider that the library builds with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = clients.map_or_else(WebPkiClientVerifier::no_client_auth, |ca| {
        let mut roots = RootCertStore::empty();
        roots.add(ca.0.der().clone()).unwrap();
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .unwrap()
    });
    let cert = CertificateDer::from_pem_slice(identity.cert.as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
    let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(versions);
    builder
        .unwrap()
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![cert], key)
        .unwrap()
}
