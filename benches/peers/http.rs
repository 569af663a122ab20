//! Small GET requests over HTTP/1.1, from a fixed number of tasks.

use actix::System;
use actix_tether::{Manager, http};
use bytes::Bytes;
use futures::future::try_join_all;

use crate::{
    Result,
    bare::on_tokio,
    job::Job,
    meter::{self, Sample, Tally},
};

pub fn tether(job: &Job) -> Result<Sample> {
    System::new().block_on(async {
        let config = http::Config::new(job.url("http"))?;
        let host = Manager::start().host(config).await?;
        let get = async move || Ok(host.get("/").send().await?.into_bytes());
        run(job, |tally| actix::spawn(repeat(get.clone(), tally))).await
    })
}

pub fn reqwest(job: &Job) -> Result<Sample> {
    on_tokio(async {
        let client = reqwest::Client::builder().no_proxy().build()?;
        let url = reqwest::Url::parse(&job.url("http"))?;
        run(job, |mut tally| {
            let (client, url) = (client.clone(), url.clone());
            tokio::spawn(async move {
                while !tally.is_complete() {
                    let reply = client.get(url.clone()).send().await?;
                    tally.record(&reply.error_for_status()?.bytes().await?);
                }
                Ok(tally)
            })
        })
        .await
    })
}

pub fn awc(job: &Job) -> Result<Sample> {
    System::new().block_on(async {
        let connector = awc::Connector::new().rustls_0_23(job.tls()?);
        let client = awc::Client::builder().connector(connector).finish();
        let url: awc::http::Uri = job.url("http").parse()?;
        let get = async move || {
            let reply = client.get(&url).send().await;
            Ok(reply.map_err(|it| it.to_string())?.body().await?)
        };
        run(job, |tally| actix::spawn(repeat(get.clone(), tally))).await
    })
}

async fn run(
    job: &Job,
    spawn: impl Fn(Tally) -> tokio::task::JoinHandle<Result<Tally>>,
) -> Result<Sample> {
    let (tasks, each) = (job.work.consumers, job.work.count / job.work.consumers);
    let tally = Tally::awaiting(std::iter::repeat_n(&*job.messages[0], each), false);
    let tallies = try_join_all((0..tasks).map(|_| spawn(tally.clone()))).await?;
    let tallies: Result<Vec<_>> = tallies.into_iter().collect();
    meter::finish(tasks * each, tallies?)
}

async fn repeat(get: impl AsyncFn() -> Result<Bytes>, mut tally: Tally) -> Result<Tally> {
    while !tally.is_complete() {
        tally.record(&get().await?);
    }
    Ok(tally)
}
