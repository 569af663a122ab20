//! What logs, errors and `Debug` show.

use std::{
    io,
    sync::{Arc, Mutex},
};

use actix_tether::{
    http::{Auth, Submit},
    limit::Cost,
    testkit::simulate,
};

use super::*;

#[derive(Clone, Default)]
pub(super) struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// Everything that is traced on this thread while `test` runs.
    pub(super) fn of(test: impl FnOnce()) -> String {
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
        traced(
            subscriber.with_writer(move || writer.clone()).finish(),
            test,
        );
        String::from_utf8_lossy(&log.0.lock().unwrap()).into()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn no_secret_reaches_a_log_an_error_or_debug() {
    let show = |value: &dyn std::fmt::Debug| tracing::info!("shown {value:?}");
    let log = Log::of(|| {
        simulate(1, async {
            let venue = venue(|request| match request.path() {
                "/302" => Reply::status(302).header("location", "ftp://x/?k=SECRET"),
                "/reset" | "/never" => by_path(request),
                _ => by_path(request)
                    .header("set-cookie", "a=SECRET")
                    .body("\"SECRET\""),
            });
            let url = venue
                .http_url("/?base=SECRET")
                .replace("://", "://user:SECRET@");
            let config = Config::new(&url)
                .unwrap()
                .net(venue.net())
                .header("x", "SECRET")
                .unwrap();
            let config = config
                .auth(Auth::api_key_query("key", "SECRET"))
                .trip_after(None);
            let config = config
                .on_failure(move |attempt| show(attempt))
                .sign(move |request| {
                    show(request);
                    Ok(())
                });
            show(&(&config, Auth::bearer("SECRET"), Auth::basic("a", "SECRET")));
            let host = start(config).await;
            let other = "http://user:a/SECRET@other.test/?k=SECRET";
            for path in [
                "/",
                "/503",
                "/302",
                "/reset",
                "/never",
                "/?typed=SECRET",
                &url,
                other,
            ] {
                let request = actix_tether::http::Request::get(path)
                    .query("q", "SECRET")
                    .body("SECRET");
                let request = request
                    .header("cookie", "SECRET")
                    .cost(Cost::weight(1).key("SECRET"));
                show(&(&host, Submit::new(request.clone())));
                show(&host.submit(request.clone().header("x", "SECRET\n")));
                show(&host.stream(request.clone()).await);
                let reply = host.send(request).await;
                show(&reply);
                let error = reply.and_then(|reply| reply.json::<u8>()).unwrap_err();
                show(&(chain(&error), error));
            }
        });
    });
    assert!(log.matches("shown").count() > 40 && log.contains("attempt failed"));
    let leaks: Vec<_> = log.lines().filter(|line| line.contains("SECRET")).collect();
    assert!(leaks.is_empty(), "{leaks:#?}");
}

#[test]
fn each_request_has_a_span_with_stable_fields() {
    let log = Log::of(|| {
        simulate(1, async {
            let venue = venue(by_path);
            let host = start(config(&venue).name("api")).await;
            host.get("/{code}?q=1")
                .param("code", 503)
                .send()
                .await
                .unwrap_err();
        });
    });
    let span = "http.request{host=\"api\" id=1 method=\"GET\" path=\"/{code}\" \
                error=Status status=503 attempts=3 outcome=Unknown}";
    assert!(log.contains(span), "{log}");
}
