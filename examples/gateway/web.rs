//! The routes. They run on actix-web's workers, and reach the actors through ordinary handles.

use std::{convert::Infallible, time::Duration};

use actix_tether::{
    Manager,
    ws::{Connection, Event, Overflow, State},
};
use actix_web::{
    HttpResponse,
    http::StatusCode,
    web::{self, Bytes, Data},
};
use futures::{StreamExt, future::ready, stream};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::{Value, json};

pub(crate) struct Gateway {
    pub(crate) manager: Manager,
    pub(crate) feed: Connection,
    pub(crate) metrics: PrometheusHandle,
}

pub(crate) fn routes(app: &mut web::ServiceConfig) {
    app.route("/", web::get().to(page))
        .route("/events", web::get().to(events))
        .route("/health", web::get().to(health))
        .route("/metrics", web::get().to(metrics));
}

async fn page() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("text/html; charset=utf-8")
        .body(include_str!("index.html"))
}

async fn health(gateway: Data<Gateway>) -> HttpResponse {
    let status = gateway.manager.status();
    let code = match status
        .connections
        .iter()
        .all(|it| it.stats.state == State::Working)
    {
        true => StatusCode::OK,
        false => StatusCode::SERVICE_UNAVAILABLE,
    };
    HttpResponse::build(code).json(status)
}

async fn metrics(gateway: Data<Gateway>) -> HttpResponse {
    gateway.manager.publish_metrics();
    HttpResponse::Ok()
        .content_type("text/plain; version=0.0.4")
        .body(gateway.metrics.render())
}

/// The feed's messages, a `hole` wherever some may be missing, and a `status` every second.
async fn events(gateway: Data<Gateway>) -> HttpResponse {
    // A slow browser loses its own oldest messages, and holds up nobody else.
    let subscriber = gateway.feed.subscriber().overflow(Overflow::drop_oldest());
    let feed = subscriber.max_queued_bytes(1 << 20).events();
    let feed = feed.filter_map(|event| ready(relayed(&event)));

    // These writes are also what notices a browser that has left a quiet feed.
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let status = stream::poll_fn(move |cx| {
        let status = |_| Some(server_event("status", &json!(gateway.manager.status())));
        seconds.poll_tick(cx).map(status)
    });

    HttpResponse::Ok()
        .content_type("text/event-stream")
        .insert_header(("cache-control", "no-store"))
        .streaming(stream::select(status, feed).map(Ok::<_, Infallible>))
}

fn relayed(event: &Event) -> Option<Bytes> {
    match event {
        Event::Message(message) => Some(match message.text() {
            Some(text) => server_event("message", &json!(text)),
            None => server_event("binary", &json!(message.bytes())),
        }),
        _ => event
            .marks_hole()
            .then(|| server_event("hole", &Value::Null)),
    }
}

/// As JSON the data is one line, so no line break in a message can begin an event of its own.
fn server_event(name: &str, data: &Value) -> Bytes {
    format!("event: {name}\ndata: {data}\n\n").into()
}
