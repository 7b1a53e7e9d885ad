//! Chooses the webhooks of fresh events, a batch at a time.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use hookladder_apps::registry::AppView;
use hookladder_apps::system;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_store::claims::ClaimEvent;
use hookladder_store::digests;

use crate::screen::Arrival;

/// A batch ends with the event that reaches one of these.
pub const BATCH_DELIVERIES: usize = 128;
const BATCH_BYTES: usize = 1 << 20;

/// How long an app's events are parsed or matched before other tasks get their turn.
pub const TIME_SLICE: Duration = Duration::from_millis(2);

/// What to claim for each of the first few `arrivals`, and how many deliveries that makes. An event
/// without any counts as one.
pub fn plan_batch<'a>(
    view: &'a AppView,
    arrivals: &'a VecDeque<Arrival>,
    most_deliveries: usize,
) -> (Vec<Option<ClaimEvent<'a>>>, usize) {
    let (mut plans, mut deliveries, mut bytes, started) = (Vec::new(), 0, 0, Instant::now());
    let (mut owner, mut event_ids) = (rand::random(), HashSet::new());
    for arrival in arrivals {
        // It must have its copy before it can reserve its places in line, and nothing may pass it.
        if view.has_ordered_webhook && !plans.is_empty() && arrival.needs_copy(view) {
            break;
        }
        // A second copy of an event must find the first one's lease taken, so it has to have another owner.
        if !event_ids.insert(arrival.event.key()) {
            owner = rand::random();
        }
        let plan = arrival.plan(view, owner);
        deliveries +=
            plan.as_ref().filter(|plan| plan.owner.is_some()).map_or(0, |plan| plan.webhook_ids.len()).max(1);
        bytes += arrival.event.size();
        plans.push(plan);
        if deliveries >= most_deliveries || bytes >= BATCH_BYTES || started.elapsed() >= TIME_SLICE {
            break;
        }
    }
    (plans, deliveries)
}

impl Arrival {
    /// What to claim; `None` if the event takes a detour or the app does not hear it.
    fn plan<'a>(&'a self, view: &'a AppView, owner: u64) -> Option<ClaimEvent<'a>> {
        let (app, event) = (&view.app, &self.event);
        let indexed = IndexedEvent::new(event);
        // Its deliveries exist already, whatever has been changed since.
        let is_reserved = self.envelope.reserved;
        if !(is_reserved || system::app_hears(app, &indexed)) || self.detour(view).is_some() {
            return None;
        }
        let (mut webhook_ids, mut ordered_ids, mut missed_by) = (Vec::new(), Vec::new(), Vec::new());
        for webhook in view.targets.iter().map(|target| &target.webhook) {
            let (id, hears) = (webhook.id.as_str(), system::hears(&app.id, &webhook.subscription, &indexed));
            let gets_it = hears && webhook.takes_events();
            webhook_ids.extend(gets_it.then_some(id));
            missed_by.extend((hears && !gets_it).then_some(id));
            ordered_ids.extend((webhook.ordered && (gets_it || is_reserved)).then_some(id));
        }
        Some(ClaimEvent {
            digest: digests::event_digest(app.created_at, event.key()),
            owner: (!self.has_copy && !self.moves_after_claim).then_some(owner),
            generated_id: self.envelope.generated_id,
            is_reserved,
            event,
            is_erased: view.erasures.covers(event.key()),
            webhook_ids,
            ordered_ids,
            missed_by,
        })
    }
}
