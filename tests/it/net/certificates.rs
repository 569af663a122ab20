//! Who is trusted, and how certificates are loaded.

use actix_tether::{
    ConfigErrorKind::{Conflict, Malformed, Missing, Unreadable, Unsupported},
    net::{self, DialErrorKind, Tls},
};
use rcgen::{CertificateParams, date_time_ymd};
use rustls::version::{TLS12, TLS13};

use super::harness::{
    Ca, Identity, PATIENCE, Server, both_protocols_work, check, connection, fetch, server_tls,
};

fn expire(params: &mut CertificateParams) {
    params.not_after = date_time_ymd(2001, 1, 1);
}

fn rename(params: &mut CertificateParams) {
    params.subject_alt_names.remove(0);
}

#[actix_rt::test]
async fn a_bad_certificate_is_a_lasting_error_unless_verification_is_skipped() {
    let ca = Ca::new("ca");
    for identity in [
        Ca::new("stranger").issue(|_| {}),
        ca.issue(expire),
        ca.issue(rename),
        Identity::self_signed(|_| {}),
    ] {
        let server = Server::start(identity.server()).await;
        let url = server.url("ws", "localhost");
        // A session from the careless config must not be resumed by the careful one.
        let careful = ca.tls();
        let careless = net::Config::new().tls(careful.clone().danger_skip_verification());
        both_protocols_work(&careless, &server, "localhost").await;
        let error = check(&net::Config::new().tls(careful), &url)
            .await
            .unwrap_err();
        assert_eq!(
            (error.kind(), error.is_permanent()),
            (DialErrorKind::Certificate, true)
        );
    }
}

#[actix_rt::test]
async fn a_self_signed_server_can_be_trusted_but_its_name_and_dates_still_count() {
    for (identity, valid) in [
        (Identity::self_signed(|_| {}), true),
        (Identity::self_signed(expire), false),
        (Identity::self_signed(rename), false),
    ] {
        let server = Server::start(identity.server()).await;
        let net = net::Config::new().tls(Tls::new().ca_pem(&identity.cert).unwrap());
        assert_eq!(
            check(&net, &server.url("http", "localhost")).await.is_ok(),
            valid
        );
    }
}

#[actix_rt::test]
async fn a_client_certificate_opens_a_server_that_demands_one() {
    let ca = Ca::new("ca");
    let client = ca.issue(|_| {});
    let known =
        net::Config::new().tls(ca.tls().client_cert_pem(&client.cert, &client.key).unwrap());
    for version in [&TLS12, &TLS13] {
        let server = Server::start(server_tls(&ca.issue(|_| {}), &[version], Some(&ca))).await;
        fetch(&ca.net(), &server.url("http", "localhost"))
            .await
            .unwrap_err();
        // It gives up: the default policy would otherwise try for ever.
        let feed = connection(&ca.net(), &server.url("ws", "localhost")).await;
        tokio::time::timeout(PATIENCE, feed.connect())
            .await
            .unwrap()
            .unwrap_err();
        assert!(server.seen().is_empty());
        both_protocols_work(&known, &server, "localhost").await;
    }
}

#[actix_rt::test]
async fn files_saved_on_windows_work() {
    let ca = Ca::new("ca");
    let client = ca.issue(|_| {});
    let server = Server::start(server_tls(&ca.issue(|_| {}), &[&TLS13], Some(&ca))).await;
    let notepad = |text: &str| format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n"));
    let utf8: fn(String) -> Vec<u8> = String::into_bytes;
    let utf16: fn(String) -> Vec<u8> =
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();

    let folder = tempfile::tempdir().unwrap();
    let (bundle, both) = (
        folder.path().join("ca.pem"),
        folder.path().join("client.pem"),
    );
    for encode in [utf8, utf16] {
        std::fs::write(
            &bundle,
            encode(notepad(&Ca::new("other").pem()) + &notepad(&ca.pem())),
        )
        .unwrap();
        std::fs::write(&both, encode(notepad(&client.key) + &notepad(&client.cert))).unwrap();
        let tls = Tls::new()
            .ca_file(&bundle)
            .unwrap()
            .client_cert_files(&both, &both)
            .unwrap();
        both_protocols_work(&net::Config::new().tls(tls), &server, "localhost").await;
    }
}

#[test]
fn bad_pem_is_refused_at_once_and_no_key_is_shown() {
    let ca = Ca::new("ca");
    let (Identity { cert, key }, other) = (ca.issue(|_| {}), ca.issue(|_| {}));
    let secret = key.lines().nth(2).unwrap();
    let not_x509 = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----";
    let with_key = |key: &str| Tls::new().client_cert_pem(&cert, key);
    for (result, kind) in [
        (Tls::new().ca_file("absent.pem"), Unreadable),
        (Tls::new().client_cert_files(&key, &key), Unreadable),
        (Tls::new().ca_pem(""), Missing),
        (Tls::new().ca_pem(&key), Missing),
        (Tls::new().ca_pem(&cert[..100]), Malformed),
        (Tls::new().ca_pem(not_x509), Malformed),
        (Tls::new().client_cert_pem(&other.cert, &key), Conflict),
        (with_key(&cert), Missing),
        (with_key(&key.replace('\n', "")), Malformed),
        (
            with_key(&key.replace("PRIVATE", "ENCRYPTED PRIVATE")),
            Unsupported,
        ),
    ] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(!format!("{error} {error:?}").contains(secret));
    }
    assert!(!format!("{:?}", with_key(&key).unwrap()).contains(secret));
}
