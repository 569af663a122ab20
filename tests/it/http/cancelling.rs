//! Cancelling requests and groups, wherever they are.

use actix_tether::{
    http::Group,
    limit::{Backoff, Budget},
    testkit::simulate,
};
use futures::FutureExt;
use tokio::time::{sleep, timeout};

use super::*;

#[test]
fn a_group_is_cancelled_whether_resting_in_flight_queued_or_waiting_for_room() {
    simulate(1, async {
        let venue = venue(by_path);
        let config = config(&venue)
            .max_in_flight(1)
            .max_queued_requests(4)
            .max_queued_bytes(1024);
        let host = start(config.backoff(Backoff::new(secs(10), secs(10)))).await;
        let group = Group::new();
        let [resting, flying, queued] = ["/503", "/never", "/queued"]
            .map(|path| host.get(path).group(&group).submit().unwrap());
        let outsider = host.get("/outsider").submit().unwrap();
        let outside = actix_rt::spawn(host.get("/no-room").group(&group).send());
        received(&venue, 2).await;

        assert_eq!(group.cancel(), 4);
        group.wait().await;
        let ready = |receipt: actix_tether::http::Receipt| receipt.now_or_never().unwrap();
        assert_eq!(
            failure(ready(resting)),
            (ErrorKind::Cancelled, Outcome::Unknown)
        );
        assert_eq!(
            failure(ready(flying)),
            (ErrorKind::Cancelled, Outcome::Unknown)
        );
        assert_eq!(
            failure(ready(queued)),
            (ErrorKind::Cancelled, Outcome::NotSent)
        );
        assert_eq!(
            failure(outside.await.unwrap()),
            (ErrorKind::Cancelled, Outcome::NotSent)
        );
        outsider.await.unwrap();
        sleep(secs(60)).await;
        assert_eq!(targets(&venue), ["/503", "/never", "/outsider"]);
        host.get("/").group(&group).send().await.unwrap();
    });
}

#[test]
fn dropping_a_future_or_receipt_cancels_and_detaching_does_not() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_in_flight(1)).await;
        drop(host.post("/dropped").submit().unwrap());
        timeout(secs(1), host.post("/never").send())
            .await
            .unwrap_err();
        host.post("/detached").submit().unwrap().detach();
        host.wait().await;
        assert_eq!(targets(&venue), ["/never", "/detached"]);
        assert_eq!((host.stats().cancelled, host.stats().succeeded), (2, 1));
    });
}

#[test]
fn a_request_cancelled_while_it_is_signed_is_not_sent_and_is_refunded() {
    simulate(1, async {
        let venue = venue(by_path);
        let config = config(&venue).budget(Budget::rolling(1, secs(3600)).unwrap());
        let host = start(config.sign_async(|request| async {
            sleep(secs(2)).await;
            Ok(request)
        }))
        .await;
        let receipt = host.post("/order").submit().unwrap();
        sleep(secs(1)).await;
        host.cancel(receipt.id());
        assert_eq!(
            failure(receipt.await),
            (ErrorKind::Cancelled, Outcome::NotSent)
        );
        host.get("/next").send().await.unwrap();
        assert_eq!(targets(&venue), ["/next"]);
    });
}
