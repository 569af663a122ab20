//! One throwaway authority and certificate for all the venues of a process.

use std::sync::{Arc, LazyLock};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PKCS_ED25519,
};
use rustls::{ServerConfig, pki_types::PrivatePkcs8KeyDer};
use tokio_rustls::TlsAcceptor;

use super::memory;
use crate::BoxError;

static IDENTITY: LazyLock<(String, Arc<ServerConfig>)> =
    LazyLock::new(|| generate().expect("fixed parameters make a valid certificate"));

pub(super) fn ca_pem() -> &'static str {
    &IDENTITY.0
}

pub(super) fn acceptor() -> TlsAcceptor {
    Arc::clone(&IDENTITY.1).into()
}

/// Ed25519, fixed serial numbers and no resumption give every handshake the same length, which a
/// seed needs in order to repeat a run with partial writes.
#[allow(
    deprecated,
    reason = "a test server needs no post-quantum key exchange"
)]
fn generate() -> Result<(String, Arc<ServerConfig>), BoxError> {
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name
        .push(DnType::CommonName, "actix-tether test venue");
    ca.serial_number = Some(1.into());
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate_for(&PKCS_ED25519)?)?;

    let names = ["localhost", "127.0.0.1", "::1", memory::HOST];
    let mut leaf = CertificateParams::new(names.map(String::from))?;
    leaf.serial_number = Some(2.into());
    let key = KeyPair::generate_for(&PKCS_ED25519)?;
    let chain = vec![leaf.signed_by(&key, &ca)?.der().clone()];

    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    config.send_tls13_tickets = 0;
    Ok((ca.pem(), Arc::new(config)))
}
