//! One client's place in an app's log, whatever carries the frames.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use hookladder_apps::registry::AppView;
use hookladder_model::Invalid;
use hookladder_model::token::Right;
use hookladder_runtime::intervals::CHECK;
use hookladder_shared::event::pattern;
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until};
use utoipa::IntoParams;

use super::feed::{Subscription, Update};
use super::frame::Frame;
use super::listener::Listener;
use super::{feed, frame};
use crate::params::Params;
use crate::problem::{Code, Problem, Result};
use crate::server::InUse;
use crate::state::Api;

pub const GAP: &str = "hookladder.gap";

/// Well within the minute after which most proxies close a silent connection.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// How fast each of an app's turns may read the log for clients that catch up.
const CATCH_UP_BYTES_PER_SECOND: f64 = 32e6;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StreamParams {
    /// Types or patterns, separated by commas.
    events: Option<String>,
    /// The sequence to resume after. The `Last-Event-ID` header overrides it.
    #[serde(rename = "lastEventId")]
    last_event_id: Option<String>,
}

pub enum Output {
    /// The gap event, if there was a gap, and then frames.
    Events(Option<String>, Vec<Frame>),
    Heartbeat,
}

pub enum End {
    Revoked,
    Shutdown,
}

/// A page of the log, with the oldest and newest sequence that the log holds.
struct Page {
    frames: Vec<Frame>,
    /// The sequence that it begins with.
    first: u64,
    newest: u64,
    /// The session's position is no longer in the log.
    gap: bool,
}

pub struct Session {
    api: Arc<Api>,
    listener: Listener,
    view: Arc<AppView>,
    subscription: Subscription,
    patterns: Vec<String>,
    /// The last sequence sent or filtered out.
    pub position: u64,
    /// Whether the log may hold more than the feed will bring.
    behind: bool,
    /// Whether the credentials need checking again.
    needs_auth_check: bool,
    /// The size of the next page of the log, if there was no room for it when it was last read.
    awaited_bytes: usize,
    expires_at: Option<Millis>,
    heartbeat_at: Instant,
    _connection: Option<Arc<InUse>>,
}

/// Runs a read of the log in a task of its own, which keeps the app's turn until Redis has answered.
///
/// A heartbeat or a hang-up cancels whatever a session is waiting for. If that freed the turn, thousands of
/// clients could each leave a read behind in Redis's queue, ahead of every other app's calls.
async fn to_the_end<T: Send + 'static>(read: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(read).await.map_err(|_| Code::Unavailable.because("the node is shutting down"))?
}

async fn newest_sequence(api: &Api, app_id: &str) -> Result<u64> {
    let turn = api.feeds.redis_turns.acquire(app_id, 1).await;
    let (history, app_id) = (api.node.history.clone(), app_id.to_owned());
    to_the_end(async move {
        let _turn = turn;
        Ok(history.newest_sequence(&app_id).await?)
    })
    .await
}

impl FromRequestParts<Arc<Api>> for Session {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let listener = Listener::of(parts, &[Right::Stream]).await?;
        let view = api.node.registry.current(&listener.app_id).await?;
        let expires_at = listener.check(api, view.as_deref()).await?;
        let view = view.ok_or_else(|| Problem::not_found("app"))?;

        let Params(params) = Params::<StreamParams>::from_request_parts(parts, &()).await?;
        let patterns = params.events.as_deref().filter(|list| !list.trim().is_empty()).unwrap_or("*");
        let patterns: Vec<String> = patterns.split(',').map(|pattern| pattern.trim().to_owned()).collect();
        let valid = patterns.len() <= 100 && patterns.iter().all(|text| pattern::is_pattern(text));
        Invalid::unless(valid, "events", &format!("may list up to 100 of {}", pattern::PATTERN_RULE))?;
        let header = parts
            .headers
            .get("last-event-id")
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let resume = [header, params.last_event_id].into_iter().flatten().find(|id| !id.trim().is_empty());

        // Subscribed first, so that nothing falls between the position and the feed.
        let subscription = api.feeds.subscribe(&listener.app_id)?;
        let position = match &resume {
            Some(id) => id.trim().parse().unwrap_or(u64::MAX),
            None => newest_sequence(api, &listener.app_id).await?,
        };
        Ok(Self {
            api: api.clone(),
            listener,
            view,
            subscription,
            patterns,
            position,
            behind: resume.is_some(),
            // A revocation between the check above and the subscription sent this client no wake-up.
            needs_auth_check: true,
            awaited_bytes: 0,
            expires_at,
            heartbeat_at: Instant::now() + HEARTBEAT,
            _connection: parts.extensions.get().cloned(),
        })
    }
}

impl Session {
    /// The next thing to send. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Output, End> {
        let shutdown = self.api.shutdown.clone();
        let heartbeat_at = self.heartbeat_at;
        let output = tokio::select! {
            biased;
            () = shutdown.cancelled() => return Err(End::Shutdown),
            output = self.events() => output?,
            () = sleep_until(heartbeat_at) => Output::Heartbeat,
        };
        self.heartbeat_at = Instant::now() + HEARTBEAT;
        Ok(output)
    }

    /// Waits for a turn to send. Holding it across a yield lets other apps' work in between this
    /// app's clients.
    pub async fn wait_to_send(&self) {
        let _turn = self.api.feeds.sending_turns.acquire(&self.listener.app_id, 1).await;
        tokio::task::yield_now().await;
    }

    async fn events(&mut self) -> Result<Output, End> {
        loop {
            match self.step().await {
                Ok(Some(output)) => return Ok(output),
                Ok(None) => {}
                Err(problem) if problem.code == Code::Unavailable => sleep(CHECK).await,
                Err(_) => return Err(End::Revoked),
            }
        }
    }

    async fn step(&mut self) -> Result<Option<Output>> {
        // A client that never catches up must still hear of a revocation.
        while self.behind && !self.subscription.updates.is_empty() {
            let update = self.subscription.updates.try_recv();
            self.needs_auth_check |= !matches!(update, Ok(Update::Frames(_) | Update::Skipped));
        }
        let remaining = self.expires_at.map(|at| time::between(time::now(), at));
        if self.needs_auth_check || remaining == Some(Duration::ZERO) {
            Box::pin(self.check()).await?;
        }
        if self.behind {
            return Box::pin(self.catch_up()).await;
        }
        let update = tokio::time::timeout(
            remaining.unwrap_or(Duration::MAX).min(time::DAY),
            self.subscription.updates.recv(),
        );
        match update.await {
            Ok(Ok(Update::Frames(frames)))
                if frames.first().is_some_and(|first| first.sequence - 1 <= self.position) =>
            {
                return Ok(self.select(None, &frames));
            }
            Ok(Ok(Update::Frames(_) | Update::Skipped)) => self.behind = true,
            // What a client that lagged has missed may include a change.
            Ok(Ok(Update::Changed) | Err(_)) => (self.behind, self.needs_auth_check) = (true, true),
            Err(_) => {}
        }
        Ok(None)
    }

    async fn check(&mut self) -> Result<()> {
        let _turn = self.api.feeds.redis_turns.acquire(&self.listener.app_id, 1).await;
        let view = self.api.node.registry.reload(&self.listener.app_id).await?;
        let view = view.filter(|view| view.app.created_at == self.view.app.created_at);
        self.expires_at = self.listener.check(&self.api, view.as_deref()).await?;
        (self.view, self.needs_auth_check) = (view.ok_or_else(|| Problem::not_found("app"))?, false);
        Ok(())
    }

    async fn read_page(&self) -> Result<Page> {
        let turn = self.api.feeds.catch_up_turns.acquire(&self.listener.app_id, 1).await;
        let (node, view, position) = (self.api.node.clone(), self.view.clone(), self.position);
        to_the_end(async move {
            let history =
                node.history.of_app(&view.app.id).await?.ok_or_else(|| Problem::not_found("app"))?;
            let (page, gap) = history.resume(position, feed::PAGE).await?;
            let (first, newest) = (page.first_sequence(), page.newest);
            let frames = frame::render(&node, &view, page.entries)?;
            if !frames.is_empty() {
                // Holding the turn for size ÷ rate is what limits the speed of catching up.
                let rest = Duration::from_secs_f64(frame::size(&frames) as f64 / CATCH_UP_BYTES_PER_SECOND);
                tokio::spawn(async move {
                    sleep(rest).await;
                    drop(turn);
                });
            }
            Ok(Page { frames, first, newest, gap })
        })
        .await
    }

    async fn catch_up(&mut self) -> Result<Option<Output>> {
        let (api, app_id) = (self.api.clone(), self.listener.app_id.clone());
        // A client that is not behind after all need not queue with those that are.
        if newest_sequence(&api, &app_id).await? == self.position {
            self.behind = false;
            return Ok(None);
        }
        let room = &api.feeds.catch_up_room;
        let mut awaited_room = None;
        if self.awaited_bytes > 0 {
            awaited_room = Some(room.acquire(&app_id, self.awaited_bytes).await);
            // The wait may have been long.
            self.check().await?;
        }
        let Page { frames, first, newest, gap } = self.read_page().await?;
        // The log is found by the app's id, which may have a new owner since the last check.
        let view = api.node.registry.current(&app_id).await?;
        if view.is_none_or(|view| view.app.created_at != self.view.app.created_at) {
            return Err(Problem::not_found("app"));
        }
        let size = frame::size(&frames);
        let awaited_room = awaited_room.filter(|_| size <= self.awaited_bytes);
        let Some(room_for_frames) = awaited_room.or_else(|| room.try_acquire(&app_id, size)) else {
            // Waiting with the page in hand would defeat the limit, so it is read again afterwards.
            self.awaited_bytes = size;
            return Ok(None);
        };
        self.awaited_bytes = 0;
        let frames = frame::holding(room_for_frames, frames);
        if gap {
            self.position = first - 1;
        }
        let gap = gap.then(|| json!({"type": GAP, "next_sequence": first}).to_string());
        let output = self.select(gap, &frames);
        self.behind = self.position < newest;
        Ok(output)
    }

    /// Moves past `frames`, and returns those that are new and wanted.
    fn select(&mut self, gap: Option<String>, frames: &[Frame]) -> Option<Output> {
        let wanted = |frame: &&Frame| {
            frame.sequence > self.position
                && !frame.is_erased
                && pattern::any_matches(&self.patterns, &frame.event_type)
        };
        let selected: Vec<_> = frames.iter().filter(wanted).cloned().collect();
        self.position = self.position.max(frames.last().map_or(0, |last| last.sequence));
        (gap.is_some() || !selected.is_empty()).then_some(Output::Events(gap, selected))
    }
}
