//! URLs, `NO_PROXY`, `Retry-After`, dates, timeframes and recordings.

#![no_main]

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use actix_tether::{
    fuzzing,
    http::HeaderValue,
    net::{self, Connecting, Connector, Proxy},
    testkit::Replay,
    time::{self, Timeframe, jiff::Timestamp, unix},
};
use futures::FutureExt;
use serde_json::{Value, json};

libfuzzer_sys::fuzz_target!(|input: (u8, &str)| {
    let (mode, text) = input;
    match mode % 10 {
        0 => url(text),
        1 => url(&format!("https://{text}")),
        2 => proxy(text),
        3 => no_proxy(text),
        4 => retry_after(text),
        5 => date(text),
        6 => date(&format!("2024-07-08{text}")),
        7 => timeframe(text),
        8 => unix_time(text),
        _ => replay(text),
    }
});

/// It goes where the `url` crate would go, cannot break a request line, and shows no secret.
fn url(text: &str) {
    let Ok(ours) = fuzzing::url(text) else { return };
    assert!(ours.target.starts_with('/'));
    assert!(
        ours.target
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b'#')
    );
    let theirs = url::Url::parse(text.trim()).unwrap().origin();
    assert_eq!(url::Url::parse(&ours.origin).unwrap().origin(), theirs);
    let plain = format!("{}{}", ours.origin, ours.target);
    assert_eq!(fuzzing::url(&plain).unwrap(), ours);
    let hidden = |secret: &str| {
        let text = plain.replacen("://", &format!("://user:{secret}@"), 1);
        fuzzing::url(&format!("{text}?&key={secret}"))
            .unwrap()
            .shown
    };
    assert_eq!(hidden("one"), hidden("other"));
}

fn proxy(text: &str) {
    let Ok(proxy) = Proxy::new(text) else { return };
    let shown = proxy.to_string();
    assert!(!shown.contains('@'));
    assert_eq!(Proxy::new(&shown).unwrap().to_string(), shown);
}

/// Entries act alone, and only `*` covers a host that none of them names.
fn no_proxy(list: &str) {
    for url in ["ws://a.b:81", "ws://10.0.0.1", "ws://[::1]"] {
        let any = list.split(',').any(|entry| is_direct(entry, url));
        assert_eq!(is_direct(list, url), any);
    }
    assert!(is_direct(&format!("{list},b"), "ws://a.b"));
    let stranger = format!("ws://{}", "x".repeat(250));
    assert!(list.contains('*') || list.len() > 60 || !is_direct(list, &stranger));
}

fn is_direct(exceptions: &str, url: &str) -> bool {
    struct Spy(Mutex<u16>);
    impl Connector for Spy {
        fn connect(&self, _: &str, port: u16) -> Connecting {
            *self.0.lock().unwrap() = port;
            Box::pin(async { Err(io::ErrorKind::ConnectionRefused.into()) })
        }
    }
    let spy = Arc::new(Spy(Mutex::new(0)));
    let proxy = Proxy::new("127.0.0.1:3128").unwrap().except(exceptions);
    let net = net::Config::new().connector(spy.clone()).proxy(proxy);
    fuzzing::tunnel(&net, url)
        .now_or_never()
        .unwrap()
        .unwrap_err();
    *spy.0.lock().unwrap() != 3128
}

fn retry_after(text: &str) {
    let wait = |text: &str| fuzzing::retry_after(HeaderValue::from_str(text).ok()?);
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        // Past 32 bits it need only stay that long.
        let seconds = text.parse().unwrap_or(u32::MAX);
        let most = Duration::from_secs(u32::MAX.into());
        assert_eq!(wait(text).unwrap().min(most).as_secs(), u64::from(seconds));
    }
    assert_eq!(wait(text), wait(&format!(" {text}\t")));
    if let Some(wait) = wait(&format!("Sun, 06 Nov 1994 08:{text} GMT")) {
        assert!((784_108_800..784_112_400).contains(&wait.as_secs()));
    }
}

/// It agrees with jiff wherever both read a text, and reads back what it has read.
fn date(text: &str) {
    let _ = time::zone(text);
    let Ok(ours) = time::parse(text) else { return };
    if let Ok(theirs) = text.parse::<Timestamp>() {
        assert_eq!(ours.timestamp(), theirs);
    }
    if ours.timestamp().as_second() > 0 {
        let again = time::parse(&ours.timestamp().to_string()).unwrap();
        assert_eq!(again.timestamp(), ours.timestamp());
    }
}

fn timeframe(text: &str) {
    let Ok(frame) = text.parse::<Timeframe>() else {
        return;
    };
    assert_eq!(frame.to_string().parse::<Timeframe>().unwrap(), frame);
    let now = Timestamp::from_second(1_718_973_296).unwrap();
    assert!((frame.start(now)..frame.end(now)).contains(&now));
}

fn unix_time(text: &str) {
    let read = unix::millis::deserialize(Value::from(text));
    if let Ok(count) = text.parse::<i64>() {
        let bare = unix::millis::deserialize(Value::from(count)).ok();
        assert!(text.starts_with('+') || read.as_ref().ok() == bare.as_ref());
    }
    if let Ok(time) = read {
        let error = time.as_nanosecond() as f64 / 1e6 - text.parse::<f64>().unwrap();
        assert!(error.abs() < 0.1);
    }
}

/// A message of any text comes back, and a line after it changes nothing before it.
fn replay(text: &str) {
    let line = json!({"event": "message", "epoch": 1, "text": text});
    let first = |file: String| Some(file.parse::<Replay>().ok()?.messages().next().cloned());
    assert_eq!(first(line.to_string()), Some(Some(text.into())));
    for start in [
        "",
        r#"{"event":"message","base64":""#,
        r#"{"event":"closed","at":"#,
    ] {
        let read = first(format!("{line}\n{start}{text}"));
        assert!(read.is_none_or(|message| message == Some(text.into())));
    }
}
