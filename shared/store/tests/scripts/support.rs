//! A store on a private Redis, with one app and one webhook in it.

use std::sync::{Arc, Mutex};

use hookladder_local::RedisOptions;
use hookladder_model::app::App;
use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_model::journal::Entry;
use hookladder_model::keyring::Keyring;
use hookladder_model::message::Delivery;
use hookladder_model::rules::Rules;
use hookladder_model::token::{Grant, Token};
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::WebhookChange;
use hookladder_runtime::link::Link;
use hookladder_shared::time::{self, DAY};
use hookladder_shared::{Event, Profile};
use hookladder_store::apps::Written;
use hookladder_store::claims::{ClaimDelivery, ClaimEvent, DeliveryClaim, EventClaim, Lease};
use hookladder_store::connection::Redis;
use hookladder_store::digests;
use hookladder_store::journal::{Append, Size};
use hookladder_store::records::{Record, Step};
use hookladder_store::{Batcher, Store, StoreOptions};
use tempfile::TempDir;

pub const APP: &str = "acme";
pub const WEBHOOK: &str = "wh_one";

pub struct Fixture {
    pub store: Store,
    pub app: App,
    /// What the store has handed to the journal.
    pub entries: Arc<Mutex<Vec<Entry>>>,
    keyring: Keyring,
    _server: (hookladder_local::Redis, TempDir),
}

pub fn options() -> StoreOptions {
    StoreOptions {
        namespace: "test".into(),
        idempotency_window: DAY,
        max_wait: DAY,
        max_backlogs: 1000,
        max_lanes: 2,
        disable_after: DAY,
        max_webhooks_per_app: 1000,
        history_entries: 1000,
        history_bytes: 1 << 20,
        history_age: DAY,
        pending_bytes: 1 << 20,
        log_entries: 1000,
        log_bytes: 1 << 20,
        log_age: DAY,
        dead_index_budget: 1 << 20,
        audit_budget: 1 << 20,
    }
}

fn with_rules<T>(keyring: &Keyring, act: impl FnOnce(Rules<'_>) -> T) -> T {
    act(Rules {
        retention: std::time::Duration::MAX,
        keyring,
        profiles: &Profile::all_builtin(),
        ladder: &[],
        allowed_networks: &[],
    })
}

pub fn token() -> Token {
    let grant = Grant { id: "tok_one".into(), name: None, scopes: Vec::new(), expires_in: None };
    Token::issue(APP, grant, 0).unwrap().0
}

pub fn event(id: &str) -> Event {
    let mut event = Event::new("order.paid", &1).unwrap().with_id(id);
    event.complete(time::now());
    event
}

impl Fixture {
    pub async fn new() -> Self {
        Self::with(options()).await
    }

    pub async fn with(options: StoreOptions) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server_options = RedisOptions { password: "secret".into(), ..RedisOptions::default() };
        let server = hookladder_local::Redis::start(folder.path(), &server_options).unwrap();
        let redis = Redis::start(server.url.parse().unwrap(), "probe".into(), Link::new("redis", "test"));
        let keyring: Keyring = Keyring::generate_key().parse().unwrap();
        let app = with_rules(&keyring, |rules| App::new(APP, rules, time::now()));
        // These tests are of Redis's scripts alone. The end-to-end tests have the journal on a broker.
        let entries = Arc::<Mutex<Vec<Entry>>>::default();
        let appended = entries.clone();
        let append: Append = Arc::new(move |new_entries| {
            appended.lock().unwrap().extend(new_entries);
            Box::pin(async { Ok(Size::default()) })
        });
        let store = Store::new(redis, options, append);
        store.journal().finish_inspection(&store.journal().begin_inspection().await.unwrap()).await.unwrap();
        let fixture = Self { store, app, entries, keyring, _server: (server, folder) };
        assert_eq!(fixture.store.apps().create(&fixture.app).await.unwrap(), Written::Ok);
        assert_eq!(fixture.add_webhook(WEBHOOK).await, Written::Ok);
        fixture
    }

    pub async fn add_webhook(&self, id: &str) -> Written {
        let change = WebhookChange { url: Some("https://example.com/in".into()), ..WebhookChange::default() };
        let webhook =
            with_rules(&self.keyring, |rules| Webhook::create(id.into(), &self.app, change, rules, 1));
        self.store.apps().create_webhook(APP, &webhook.unwrap(), None).await.unwrap()
    }

    pub fn digest(&self, event_id: &str) -> String {
        digests::event_digest(self.app.created_at, event_id)
    }

    pub async fn claim_event_at(&self, version: &str, event_id: &str, owner: u64) -> Option<EventClaim> {
        let claim = ClaimEvent {
            digest: self.digest(event_id),
            owner: Some(owner),
            generated_id: false,
            is_reserved: false,
            is_erased: false,
            event: &event(event_id),
            webhook_ids: vec![WEBHOOK],
            ordered_ids: Vec::new(),
            missed_by: Vec::new(),
        };
        self.store.claims().claim_events(APP, version, &[claim]).await.unwrap()?.pop()
    }

    pub async fn claim_event(&self, event_id: &str, owner: u64) -> EventClaim {
        let version = self.store.apps().version(APP).await.unwrap().unwrap();
        self.claim_event_at(&version, event_id, owner).await.unwrap()
    }

    pub fn delivery(&self, event_id: &str) -> Delivery {
        Delivery::new(APP, self.app.created_at, WEBHOOK, Arc::new(event(event_id)))
    }

    pub fn lease_of(&self, delivery: &Delivery, owner: u64) -> Arc<Lease> {
        Arc::new(Lease::new(delivery, self.digest(delivery.event.key()), owner))
    }

    pub fn lease(&self, event_id: &str, attempt: u32, owner: u64) -> Arc<Lease> {
        self.lease_of(&Delivery { attempt, ..self.delivery(event_id) }, owner)
    }

    pub async fn claim(&self, lease: &Arc<Lease>) -> DeliveryClaim {
        self.claim_from(lease, None).await
    }

    pub async fn claim_from(&self, lease: &Arc<Lease>, handed_over_by: Option<u64>) -> DeliveryClaim {
        Batcher::start(self.store.clone())
            .submit(ClaimDelivery { lease: lease.clone(), handed_over_by })
            .await
            .0
    }

    /// Records `step`, with a request if the step follows one. Returns since when the webhook has only failed.
    pub async fn record(&self, event_id: &str, lease: &Arc<Lease>, step: Step) -> i64 {
        let status = match step {
            Step::End(Status::Succeeded) => Some(200),
            Step::Retry | Step::End(Status::Failed) => Some(500),
            _ => None,
        };
        let attempt = status.map(|status| Attempt {
            at: time::now(),
            duration_ms: lease.owner,
            is_manual: false,
            generation: String::new(),
            status: Some(status),
            error: None,
            response: String::new(),
            is_response_cut: false,
            response_headers: None,
            request: None,
        });
        let progress =
            Progress::of(&Delivery { sequence: 1, attempt: lease.attempt, ..self.delivery(event_id) });
        let record =
            Record { may_have_own_message: lease.attempt > 1, lease: lease.clone(), step, progress, attempt };
        Batcher::start(self.store.clone()).submit(record).await
    }

    /// The status of the event's delivery, and how many attempts it has had.
    pub async fn history(&self, event_id: &str) -> Option<(Status, u32)> {
        let record = self.store.deliveries().get(APP, &self.delivery(event_id).id()).await.unwrap()?;
        Some((record.status, record.attempt_count))
    }

    /// Makes a lease one that ran out long ago, as if its dispatcher had died.
    pub async fn expire(&self, lease: &Lease) {
        let key = self.store.key(APP, format_args!("o:{}", lease.digest));
        let expired = format!("{}:1:{}", lease.attempt, lease.owner);
        self.store.query::<()>(redis::cmd("HSET").arg(key).arg(&lease.chain).arg(expired)).await.unwrap();
    }
}
