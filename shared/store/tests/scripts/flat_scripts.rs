//! The scripts for the usual case must leave what the general ones leave, or else nothing.

use std::collections::BTreeMap;

use hookladder_model::delivery::{Attempt, Status};
use hookladder_model::message::Delivery;
use hookladder_shared::Event;
use hookladder_store::StoreOptions;
use hookladder_store::claims::ClaimEvent;
use hookladder_store::records::{Record, Step};
use redis::cmd;

use crate::support::{APP, Fixture, WEBHOOK, event, options};

const OTHER_WEBHOOK: &str = "wh_two";

/// Lists each key that deliveries write, with its contents and its hours to live. Times become `T`.
const DUMP: &str = r"
local dump = {}
for _, key in ipairs(redis.call('KEYS', ARGV[1])) do
  local kind, value = redis.call('TYPE', key).ok, nil
  if kind == 'hash' then
    local fields = redis.call('HGETALL', key)
    value = {}
    for at = 1, #fields, 2 do value[#value + 1] = fields[at] .. '=' .. fields[at + 1] end
    table.sort(value)
  elseif kind == 'zset' then value = redis.call('ZRANGE', key, 0, -1)
  elseif kind == 'stream' then value = redis.call('XRANGE', key, '-', '+')
  else value = { string.byte(redis.call('GET', key), 1, -1) } end
  if not string.find(key, ':config$') and not string.find(key, ':journal$') then
    local hours = math.floor(redis.call('TTL', key) / 3600 + 0.5)
    dump[#dump + 1] = key
    dump[#dump + 1] = hours .. string.gsub(cjson.encode(value), string.rep('%d', 13) .. '%d*', 'T')
  end
end
return dump";

async fn dump(it: &Fixture) -> BTreeMap<String, String> {
    let keys: BTreeMap<String, Vec<u8>> =
        it.store.query(cmd("EVAL").arg((DUMP, 0, it.store.key(APP, "*")))).await.unwrap();
    keys.into_iter().map(|(key, contents)| (key, contents.escape_ascii().to_string())).collect()
}

fn claim<'a>(it: &Fixture, event: &'a Event, webhook_ids: &[&'a str]) -> ClaimEvent<'a> {
    ClaimEvent {
        digest: it.digest(event.key()),
        owner: Some(7),
        generated_id: event.key().ends_with('3'),
        is_reserved: false,
        is_erased: event.key().ends_with('4'),
        event,
        webhook_ids: webhook_ids.to_vec(),
        ordered_ids: Vec::new(),
        missed_by: Vec::from_iter(webhook_ids.is_empty().then_some(WEBHOOK)),
    }
}

fn success(it: &Fixture, event_id: &str, webhook_id: &str) -> Record {
    let delivery =
        Delivery { webhook_id: webhook_id.into(), sequence: 1, accepted_at: 5, ..it.delivery(event_id) };
    let record = Record::new(&delivery, it.lease_of(&delivery, 7), Step::End(Status::Succeeded), false);
    Record { attempt: Some(Attempt { at: 9, status: Some(200), ..Attempt::default() }), ..record }
}

/// Claims and delivers `events` in batches, starting from nothing. Returns what Redis holds after each step.
async fn deliver(it: &Fixture, events: &[Event], is_flat: bool) -> Vec<BTreeMap<String, String>> {
    for key in dump(it).await.keys() {
        it.store.query::<()>(cmd("DEL").arg(key)).await.unwrap();
    }
    let (version, mut dumps) = (it.store.apps().version(APP).await.unwrap().unwrap(), Vec::new());
    let (claims, deliveries) = (it.store.claims(), it.store.deliveries());
    for batch in events.chunks(3) {
        let webhooks: [&[&str]; 3] = [&[WEBHOOK, OTHER_WEBHOOK], &[WEBHOOK], &[]];
        let asked = Vec::from_iter(batch.iter().zip(webhooks).map(|(event, ids)| claim(it, event, ids)));
        let first = match is_flat {
            true => claims.claim_new_events(APP, &version, &asked).await.unwrap().unwrap(),
            false => claims.claim_any_events(APP, &version, &asked).await.unwrap().unwrap()[0].sequence,
        };
        assert_eq!(first, dumps.len() as u64 / 2 * 3 + 1);
        dumps.push(dump(it).await);

        let of_claim = |claim: &ClaimEvent<'_>| {
            Vec::from_iter(claim.webhook_ids.iter().map(|id| success(it, claim.event.key(), id)))
        };
        let records = Vec::from_iter(asked.iter().flat_map(of_claim));
        match is_flat {
            true => assert!(deliveries.record_successes(APP, records.iter().collect()).await.unwrap()),
            false => drop(deliveries.record_any_steps(APP, records.iter().collect()).await.unwrap()),
        }
        dumps.push(dump(it).await);
    }
    dumps
}

#[tokio::test]
async fn both_ways_leave_the_same_keys_also_while_the_log_and_the_history_are_trimmed() {
    let it = Fixture::with(StoreOptions { log_entries: 10, history_entries: 10, ..options() }).await;
    it.add_webhook(OTHER_WEBHOOK).await;
    let events = Vec::from_iter((0..60).map(|number| event(&format!("e{number}"))));
    for (flat, general) in deliver(&it, &events, true).await.iter().zip(&deliver(&it, &events, false).await) {
        assert_eq!(flat, general);
    }
    assert_eq!(it.history("e0").await, None);
    assert_eq!(it.history("e57").await, Some((Status::Succeeded, 1)));
}

#[tokio::test]
async fn a_batch_with_anything_unusual_is_left_untouched() {
    let it = Fixture::new().await;
    it.claim_event("seen", 7).await;
    it.claim_event("copied", 7).await;
    it.claim(&it.lease("copied", 1, 8)).await;
    let (version, before) = (it.store.apps().version(APP).await.unwrap().unwrap(), dump(&it).await);

    let [new, seen] = ["new", "seen"].map(event);
    for (version, second) in [(&*version, &seen), (&*version, &new), ("old", &event("other"))] {
        let asked = [&new, second].map(|event| claim(&it, event, &[WEBHOOK]));
        assert_eq!(it.store.claims().claim_new_events(APP, version, &asked).await.unwrap(), None);
    }
    for unusual in [success(&it, "copied", WEBHOOK), success(&it, "seen", "wh_deleted")] {
        let records = [success(&it, "seen", WEBHOOK), unusual];
        assert!(!it.store.deliveries().record_successes(APP, records.iter().collect()).await.unwrap());
    }
    assert_eq!(dump(&it).await, before);
}
