//! A file written by `tail` plays back with its sockets, its timing and its close codes.

use actix_tether::{
    testkit::{Replay, ReplayError, Venue, simulate},
    ws::Event,
};
use futures::StreamExt;
use tokio::time::Instant;

const RECORDING: &str = r#"{"event":"error","error":"refused"}
{"event":"open","epoch":1,"at":10}
{"event":"message","epoch":1,"text":"one","at":12}
{"event":"closed","epoch":1,"code":1001,"at":12}

{"event":"open","epoch":2,"at":20}
{"event":"message","epoch":2,"base64":"AP8=","at":23}
{"event":"closed","epoch":2,"code":1000}
"#;

#[test]
fn each_epoch_plays_to_one_session_at_the_recorded_pace() {
    simulate(1, async {
        let venue = Venue::builder()
            .replay(RECORDING.parse::<Replay>().unwrap().paced())
            .build();
        let feed = super::connection(&venue).await;
        let mut events = feed.events();
        feed.connect().await.unwrap();
        let (mut seen, mut opened) = (Vec::new(), Instant::now());
        while seen.len() < 3 {
            match events.next().await.unwrap() {
                Event::Open(_) => opened = Instant::now(),
                Event::Message(message) => seen.push(format!(
                    "{:?} after {:.0?}",
                    message.bytes(),
                    opened.elapsed()
                )),
                Event::Closed(closed) => seen.push(closed.code().to_string()),
                _ => {}
            }
        }
        assert_eq!(
            seen,
            ["[111, 110, 101] after 2s", "1001", "[0, 255] after 3s"]
        );
    });
}

#[test]
fn a_malformed_recording_is_refused_with_its_line_number() {
    for bad in [
        "{",
        r#"{"event":"message"}"#,
        r#"{"event":"message","base64":"!"}"#,
        r#"{"event":"open","at":-1}"#,
    ] {
        let error = format!("{RECORDING}{bad}").parse::<Replay>().unwrap_err();
        assert!(
            matches!(error, ReplayError::Malformed { line: 9, .. }),
            "{error:?}"
        );
    }
    let folder = tempfile::tempdir().unwrap();
    let error = Replay::read(folder.path().join("absent")).unwrap_err();
    assert!(matches!(error, ReplayError::Unreadable(_)));
}
