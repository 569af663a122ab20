//! Collects all that a secret could leak into: `tracing`, the `log` crate, errors and `Debug`.

use std::{cell::RefCell, error::Error, fmt, io};

use actix::{Actor, Context, Handler, Message, Recipient};
use tracing_subscriber::fmt::format::FmtSpan;

/// Part of every credential that these tests use.
pub(super) const SECRET: &str = "hunter2";

thread_local! {
    static CAPTURED: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `test`, and returns everything that was logged, at any level, or shown on this thread.
pub(super) fn capture<T>(test: impl FnOnce() -> T) -> (T, String) {
    // Only the first call in the process installs it.
    _ = log::set_logger(&Sink);
    log::set_max_level(log::LevelFilter::Trace);
    // With just one dispatcher alive, another thread can cache "never" for a call site.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::TRACE)
        .with_span_events(FmtSpan::CLOSE)
        .without_time()
        .with_writer(|| Sink);
    CAPTURED.set(Some(String::new()));
    let result = tracing::subscriber::with_default(subscriber.finish(), test);
    (result, CAPTURED.take().unwrap())
}

pub(super) fn lines_with<'a>(log: &'a str, text: &'a str) -> impl Iterator<Item = &'a str> {
    let line_around = |(at, _)| {
        let start = log[..at].rfind('\n').map_or(0, |end| end + 1);
        log[start..].lines().next().unwrap_or_default()
    };
    log.match_indices(text).map(line_around)
}

pub(super) fn show(value: &impl fmt::Debug) {
    append(format_args!("shown {value:?}\n"));
}

/// Shows an error and each of its causes, in both forms.
pub(super) fn show_error(error: &dyn Error) {
    append(format_args!("shown {error}: {error:?}\n"));
    error.source().into_iter().for_each(show_error);
}

/// An actor that hands each message to `handle`.
pub(super) fn recipient<M>(handle: impl FnMut(M) + Unpin + 'static) -> Recipient<M>
where
    M: Message<Result = ()> + Send + 'static,
{
    struct Relay<F>(F);

    impl<F: Unpin + 'static> Actor for Relay<F> {
        type Context = Context<Self>;
    }

    impl<M: Message<Result = ()>, F: FnMut(M) + Unpin + 'static> Handler<M> for Relay<F> {
        type Result = ();

        fn handle(&mut self, message: M, _: &mut Context<Self>) {
            (self.0)(message);
        }
    }

    Relay(handle).start().recipient()
}

fn append(text: fmt::Arguments<'_>) {
    if CAPTURED.try_with(|it| it.borrow().is_some()) == Ok(true) {
        // Formatted first, as that may log too.
        let text = text.to_string();
        CAPTURED.with_borrow_mut(|it| it.iter_mut().for_each(|it| it.push_str(&text)));
    }
}

struct Sink;

impl io::Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        append(format_args!("{}", String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl log::Log for Sink {
    /// tungstenite is the venue's codec, not the client's.
    fn enabled(&self, about: &log::Metadata<'_>) -> bool {
        !about.target().contains("tungstenite")
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            append(format_args!("log {}: {}\n", record.target(), record.args()));
        }
    }

    fn flush(&self) {}
}
