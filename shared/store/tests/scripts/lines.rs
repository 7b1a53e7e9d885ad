//! The lines of an ordered webhook, and the pool of lanes.

use std::sync::Arc;

use hookladder_model::delivery::Status;
use hookladder_model::message::Delivery;
use hookladder_store::backlogs::{Borrower, Part};
use hookladder_store::claims::ClaimEvent;
use hookladder_store::lines::{FindPosition, LinesView, Place, Standing};
use hookladder_store::records::{OrderedRecord, Record, Step};

use crate::support::{APP, Fixture, WEBHOOK, event};

/// Claims the event for `owner`. Returns its delivery, and whether the claim found it first in line.
async fn join(it: &Fixture, id: &str, key: &str, owner: Option<u64>) -> (Delivery, bool) {
    let (event, version) =
        (event(id).with_ordering_key(key), it.store.apps().version(APP).await.unwrap().unwrap());
    let (webhook_ids, ordered_ids, missed_by) = (vec![WEBHOOK], vec![WEBHOOK], Vec::new());
    let claim = ClaimEvent {
        digest: it.digest(id),
        owner,
        generated_id: false,
        is_reserved: false,
        is_erased: false,
        event: &event,
        webhook_ids,
        ordered_ids,
        missed_by,
    };
    let claim = it.store.claims().claim_events(APP, &version, &[claim]).await.unwrap().unwrap().remove(0);
    let delivery = Delivery {
        sequence: claim.sequence,
        order_number: claim.order_number,
        event: Arc::new(event),
        ..it.delivery(id)
    };
    (delivery, !claim.first_at.is_empty())
}

async fn record(it: &Fixture, delivery: &Delivery, owner: u64, step: Step) {
    let record = Record::new(delivery, it.lease_of(delivery, owner), step, true);
    it.store.submit_once(OrderedRecord::new(record, delivery)).await.unwrap();
}

async fn ahead(it: &Fixture, delivery: &Delivery) -> Option<u64> {
    it.store.submit_once(FindPosition::of(delivery)).await.unwrap().map(|position| position.ahead)
}

#[tokio::test]
async fn a_line_moves_on_only_when_its_head_ends_and_a_repeated_claim_keeps_its_number() {
    let it = Fixture::new().await;
    let mut joined = Vec::new();
    for (id, key) in [("a1", "a"), ("b1", "b"), ("a2", "a"), ("a3", "a")] {
        joined.push(join(&it, id, key, Some(1)).await);
    }
    let (deliveries, are_first): (Vec<_>, Vec<_>) = joined.into_iter().unzip();
    assert_eq!(are_first, [true, true, false, false]);
    assert!(deliveries.is_sorted_by(|a, b| a.order_number < b.order_number));
    let [a1, _, a2, a3] = &deliveries[..] else { unreachable!() };
    assert_eq!(join(&it, "a2", "a", Some(2)).await.0.order_number, a2.order_number);

    record(&it, a1, 1, Step::Retry).await;
    record(&it, a2, 1, Step::End(Status::Cancelled)).await;
    assert_eq!((ahead(&it, a2).await, ahead(&it, a3).await), (None, Some(1)));
    // This step comes from a frozen dispatcher, which the retry has overtaken.
    record(&it, a1, 7, Step::End(Status::Failed)).await;
    assert_eq!(ahead(&it, a3).await, Some(1));
    record(&it, &Delivery { attempt: 2, ..a1.clone() }, 1, Step::End(Status::Failed)).await;
    assert_eq!(ahead(&it, a3).await, Some(0));
    assert!(it.store.lines().blocker_message(&it.app, &a1.id()).await.unwrap().is_none());
}

#[tokio::test]
async fn a_reader_learns_of_a_head_in_its_queue_whichever_step_is_recorded_first() {
    for is_queued_first in [true, false] {
        let it = Fixture::new().await;
        let (first, second) = (join(&it, "a1", "a", Some(1)).await.0, join(&it, "a2", "a", Some(1)).await.0);
        let place = Place::of(&second);
        let borrower = Borrower { app_id: APP.into(), webhook_id: WEBHOOK.into(), part: Part::SHORT_LINES };
        let look = async || it.store.lines().look(&borrower, 10, std::slice::from_ref(&place)).await.unwrap();
        let mut steps =
            [(&second, Step::Postpone(Some(Part::SHORT_LINES))), (&first, Step::End(Status::Succeeded))];
        steps.rotate_left((!is_queued_first).into());
        for ((delivery, step), expected) in steps.into_iter().zip([vec![], vec![place.clone()]]) {
            record(&it, delivery, 1, step).await;
            assert_eq!(Vec::from_iter(look().await.heads.into_iter().map(|(head, _)| head)), expected);
        }
        assert_eq!(look().await.standings, [Standing::First]);
        record(&it, &second, 1, Step::End(Status::Succeeded)).await;
        assert_eq!(look().await, LinesView { heads: vec![], standings: vec![Standing::InNoLine] });
    }
}

#[tokio::test]
async fn a_head_is_idle_only_while_it_is_not_leased() {
    let it = Fixture::new().await;
    let (reserved, _) = join(&it, "a1", "a", None).await;
    let idle = it.store.lines().idle_heads(APP, WEBHOOK, &[]).await.unwrap();
    assert_eq!(idle.len(), 1);
    join(&it, "a1", "a", Some(1)).await;
    assert_eq!(it.store.lines().idle_heads(APP, WEBHOOK, &[]).await.unwrap(), []);

    // It has moved since it was found idle, so its line stays.
    record(&it, &reserved, 1, Step::Postpone(Some(Part::SHORT_LINES))).await;
    assert!(!it.store.lines().dissolve(APP, WEBHOOK, &idle[0]).await.unwrap());
    let idle = it.store.lines().idle_heads(APP, WEBHOOK, &[Part::SHORT_LINES]).await.unwrap();
    assert!(it.store.lines().dissolve(APP, WEBHOOK, &idle[0]).await.unwrap());
    assert_eq!(ahead(&it, &reserved).await, None);
}

#[tokio::test]
async fn each_app_gets_one_lane_while_they_last_and_only_an_expired_loan_ends() {
    let (it, [one, two, three]) = (Fixture::new().await, ["one", "two", "three"].map(String::from));
    let lanes = async |busy: &[String], unbound: &[String]| {
        let loans = it.store.lanes().sync(busy, unbound).await.unwrap();
        [&one, &two, &three].map(|app| loans.get(app).map(|loan| loan.lane))
    };
    assert_eq!(
        lanes(&[one.clone(), two.clone(), one.clone(), three.clone()], &[]).await,
        [Some(0), Some(1), None]
    );
    let expire = redis::cmd("HSET").arg(it.store.key("_lanes", "loans")).arg("one").arg("0 1").clone();
    it.store.query::<()>(&expire).await.unwrap();
    assert_eq!(
        lanes(std::slice::from_ref(&three), &[one.clone(), two.clone()]).await,
        [None, Some(1), Some(0)]
    );
}

#[tokio::test]
async fn a_waiting_delivery_keeps_its_events_id_when_a_siblings_retry_ends() {
    let it = Fixture::new().await;
    let (waiting, _) = join(&it, "a1", "a", Some(1)).await;
    record(&it, &waiting, 1, Step::Postpone(Some(Part::SHORT_LINES))).await;
    let sibling = Delivery { webhook_id: "wh_sibling".into(), attempt: 2, order_number: None, ..waiting };
    let lease = it.lease_of(&sibling, 2);
    it.claim(&lease).await;
    it.store.submit_once(Record::new(&sibling, lease, Step::End(Status::Succeeded), true)).await.unwrap();

    let id_key = it.store.key(APP, format_args!("e:{}", it.digest("a1")));
    let seconds_left: u64 = it.store.query(redis::cmd("TTL").arg(id_key)).await.unwrap();
    assert!(seconds_left > 39 * 86_400, "{seconds_left}");
}
