//! What the requests made with one app's credentials may use of this node. The admin token and keys are the
//! operator's own, and have no such share.
//!
//! Each request carries a [`Visit`]. Authentication tells it whose request it is, and it then holds
//! that request's part of the app's share until the response is ready.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::{Extensions, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hookladder_runtime::lock;
use hookladder_runtime::shares::{FairSemaphore, Permits, Quota, Reservation};
use hookladder_shared::time::MINUTE;

use crate::problem::{Code, Problem, Result};

/// Bodies up to this size are bounded by the number of requests, and not counted in bytes.
pub const SMALL_BODY: usize = 16 << 10;

const OPEN_REQUESTS_PER_APP: usize = 1000;
pub const TEST_SENDS_PER_APP: usize = 32;

/// How many of an app's requests are worked on at once, and how long the others wait for a turn.
/// All apps share one connection to Redis, and this keeps one app's large reads from filling it.
const TURNS_PER_APP: usize = 4;
const LONGEST_WAIT_FOR_A_TURN: Duration = Duration::from_secs(10);

/// In the rate, a request counts once more for each of these in its body and its response.
pub const BYTES_PER_REQUEST: usize = 64 << 10;

/// After a quiet time, an app may make this many seconds' worth of requests at once.
const BURST_SECONDS: f64 = 4.0;

pub struct ShareLimits {
    pub max_connections: usize,
    pub max_batch_bytes: usize,
    /// For each app.
    pub requests_per_second: usize,
}

pub struct Shares {
    open_requests: Quota,
    turns: FairSemaphore,
    per_second: f64,
    allowances: moka::sync::Cache<String, Arc<Mutex<Allowance>>>,
    /// The large bodies and responses of apps' requests, and the large bodies of the admin's.
    app_buffers: Quota,
    admin_buffers: Quota,
    pub test_sends: Quota,
}

/// How many requests an app may make now. It is negative after a large one.
struct Allowance {
    requests: f64,
    counted_at: Instant,
}

impl Shares {
    pub fn new(limits: ShareLimits) -> Self {
        let app_bytes = limits.max_batch_bytes.max(32 << 20);
        Self {
            open_requests: Quota::new(limits.max_connections, OPEN_REQUESTS_PER_APP),
            turns: FairSemaphore::new(limits.max_connections, TURNS_PER_APP),
            per_second: limits.requests_per_second as f64,
            allowances: moka::sync::Cache::builder().time_to_idle(MINUTE).build(),
            app_buffers: Quota::new(4 * app_bytes, app_bytes),
            admin_buffers: Quota::new(usize::MAX, (6 * limits.max_batch_bytes).clamp(96 << 20, 256 << 20)),
            test_sends: Quota::new(256, TEST_SENDS_PER_APP),
        }
    }

    /// Takes `requests` from the app's allowance. If that is used up, it takes nothing unless they
    /// are `already_served`, and returns false.
    fn spend(&self, app_id: &str, requests: usize, already_served: bool) -> bool {
        let (most, now) = (self.per_second * BURST_SECONDS, Instant::now());
        let full = || Arc::new(Mutex::new(Allowance { requests: most, counted_at: now }));
        let allowance = self.allowances.get_with_by_ref(app_id, full);
        let mut allowance = lock(&allowance);
        let earned = now.saturating_duration_since(allowance.counted_at).as_secs_f64() * self.per_second;
        (allowance.requests, allowance.counted_at) = (most.min(allowance.requests + earned), now);
        let allowed = allowance.requests >= 1.0;
        if allowed || already_served {
            allowance.requests -= requests as f64;
        }
        allowed
    }
}

/// One request's use of its app's share.
#[derive(Clone, Default)]
pub struct Visit(Arc<Mutex<Option<AppVisit>>>);

struct AppVisit {
    app_id: String,
    has_rate: bool,
    turn: Permits,
    _open: Reservation,
}

impl Visit {
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    /// Counts this as an open request of `app_id`.
    pub fn begin(&self, shares: &Shares, app_id: &str) -> Result<()> {
        // A request with an `Idempotency-Key` is authenticated twice, and counts once.
        if lock(&self.0).is_some() {
            return Ok(());
        }
        let _open = shares.open_requests.try_reserve(app_id, 1).ok_or_else(|| {
            Code::TooManyRequests.because(format!("an app may have {OPEN_REQUESTS_PER_APP} requests open on each node, and fewer while it is busy"))
        })?;
        let app_id = app_id.to_owned();
        *lock(&self.0) = Some(AppVisit { app_id, has_rate: false, turn: Permits::default(), _open });
        Ok(())
    }

    /// Counts the request in its app's rate, and waits for its turn.
    pub async fn take_turn(&self, shares: &Shares) -> Result<()> {
        let uncounted =
            lock(&self.0).as_ref().filter(|visit| !visit.has_rate).map(|visit| visit.app_id.clone());
        let Some(app_id) = uncounted else { return Ok(()) };
        if !shares.spend(&app_id, 1, false) {
            return Err(Code::TooManyRequests.because(format!(
                "an app may make {} requests a second to each node, and every 64 KiB counts as one more",
                shares.per_second
            )));
        }
        let turn = tokio::time::timeout(LONGEST_WAIT_FOR_A_TURN, shares.turns.acquire(&app_id, 1)).await;
        let turn =
            turn.map_err(|_| Code::TooManyRequests.because("the app's other requests are taking too long"))?;
        if let Some(visit) = &mut *lock(&self.0) {
            (visit.turn, visit.has_rate) = (turn, true);
        }
        Ok(())
    }

    /// Lets the app's next request begin, while this one waits for something outside the node.
    pub fn end_turn(&self) {
        if let Some(visit) = &mut *lock(&self.0) {
            visit.turn = Permits::default();
        }
    }

    /// `None` for the admin token and for keys.
    pub fn app_id(&self) -> Option<String> {
        lock(&self.0).as_ref().map(|visit| visit.app_id.clone())
    }

    /// An empty reservation of memory for this request's body.
    pub fn buffer(&self, shares: &Shares) -> Reservation {
        match self.app_id() {
            Some(app_id) => shares.app_buffers.empty_reservation(&app_id),
            None => shares.admin_buffers.empty_reservation(""),
        }
    }

    /// The answer when that reservation cannot grow.
    pub fn out_of_memory(&self) -> Problem {
        match self.app_id() {
            Some(_) => Code::TooManyRequests
                .because("the app has too many large requests or unread responses at once"),
            None => Code::Unavailable.because("too many large requests at once; try again"),
        }
    }

    /// A page that a search reads costs an app's token as much of its rate as listing it would.
    pub fn page_counter<'a>(&'a self, shares: &'a Shares) -> impl Fn(usize) + 'a {
        |bytes| self.count_bytes(shares, BYTES_PER_REQUEST + bytes)
    }

    /// Counts the `bytes` of a body or a response in the app's rate.
    pub fn count_bytes(&self, shares: &Shares, bytes: usize) {
        if let Some(visit) =
            lock(&self.0).as_ref().filter(|visit| visit.has_rate && bytes >= BYTES_PER_REQUEST)
        {
            shares.spend(&visit.app_id, bytes / BYTES_PER_REQUEST, true);
        }
    }
}

/// Bytes that count in a share until the last of them has been written to the client.
pub fn counted_until_sent(bytes: Bytes, share: impl Send + 'static) -> Bytes {
    struct Counted<S> {
        bytes: Bytes,
        _share: S,
    }
    impl<S> AsRef<[u8]> for Counted<S> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(Counted { bytes, _share: share })
}

/// The middleware that gives each request its [`Visit`], and counts a large response to an app.
pub async fn account(State(shares): State<Arc<Shares>>, mut request: Request, next: Next) -> Response {
    let (visit, only_reads) = (Visit::default(), request.method() == Method::GET);
    request.extensions_mut().insert(visit.clone());
    let response = next.run(request).await;
    // A stream has no size, and a share of its own.
    let size = response.body().size_hint().exact().map_or(0, |size| size as usize);
    if size <= SMALL_BODY || visit.app_id().is_none() {
        return response;
    }
    visit.count_bytes(&shares, size);
    let mut buffer = visit.buffer(&shares);
    // The answer to a change goes out all the same, since the change has been made.
    if !buffer.try_grow(size) && only_reads {
        return visit.out_of_memory().into_response();
    }
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, size).await.unwrap_or_default();
    Response::from_parts(head, Body::from(counted_until_sent(bytes, buffer)))
}
