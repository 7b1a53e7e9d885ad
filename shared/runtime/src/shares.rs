//! Dividing something that a node has a limited amount of, such as memory or sockets, among apps.
//!
//! A [`Quota`] refuses what does not fit, and a [`FairSemaphore`] makes it wait.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::lock;

/// An amount that apps reserve parts of.
///
/// One app gets at most `per_app`, and at most three quarters of what the other apps leave. So even
/// several greedy apps leave room for a modest one: of 64, they get 48, 12 and 3, and 1 stays free.
#[derive(Clone)]
pub struct Quota(Arc<QuotaState>);

struct QuotaState {
    total: usize,
    per_app: usize,
    hasher: RandomState,
    reserved: Mutex<Reserved>,
}

#[derive(Default)]
struct Reserved {
    in_all: usize,
    /// By the hash of the app's id.
    by_app: HashMap<u64, usize>,
}

/// A part of a [`Quota`], which is free again when this is dropped.
pub struct Reservation {
    quota: Quota,
    app: u64,
    amount: usize,
}

impl Quota {
    pub fn new(total: usize, per_app: usize) -> Self {
        Self(Arc::new(QuotaState { total, per_app, hasher: RandomState::new(), reserved: Mutex::default() }))
    }

    /// A reservation of nothing, which can grow.
    pub fn empty_reservation(&self, app_id: &str) -> Reservation {
        Reservation { quota: self.clone(), app: self.0.hasher.hash_one(app_id), amount: 0 }
    }

    pub fn try_reserve(&self, app_id: &str, amount: usize) -> Option<Reservation> {
        let mut reservation = self.empty_reservation(app_id);
        reservation.try_grow(amount).then_some(reservation)
    }

    /// What all apps have reserved together.
    pub fn reserved(&self) -> usize {
        lock(&self.0.reserved).in_all
    }
}

impl Reservation {
    /// Returns false, and stays as it is, if the app's share has no room for `more`.
    pub fn try_grow(&mut self, more: usize) -> bool {
        let quota = &self.quota.0;
        let mut reserved = lock(&quota.reserved);
        let own = reserved.by_app.get(&self.app).copied().unwrap_or(0);
        let left_by_others = quota.total.saturating_sub(reserved.in_all - own);
        let share = quota.per_app.min(left_by_others - left_by_others / 4);
        // Otherwise something that is larger than any share would be refused for ever.
        let is_alone = reserved.in_all == 0;
        if own + more > share && !is_alone {
            return false;
        }
        if more > 0 {
            reserved.by_app.insert(self.app, own + more);
            reserved.in_all += more;
            self.amount += more;
        }
        true
    }

    /// Frees whatever it holds beyond `amount`.
    pub fn shrink_to(&mut self, amount: usize) {
        let freed = self.amount.saturating_sub(amount);
        if freed == 0 {
            return;
        }
        self.amount -= freed;
        let mut reserved = lock(&self.quota.0.reserved);
        reserved.in_all -= freed;
        if let Some(own) = reserved.by_app.get_mut(&self.app) {
            *own -= freed;
            if *own == 0 {
                reserved.by_app.remove(&self.app);
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// A semaphore of which one app holds, or queues for, at most `per_app` permits. The rest of that
/// app's callers wait in a line of their own, so another app never queues behind them.
pub struct FairSemaphore {
    shared: Arc<Semaphore>,
    per_app: usize,
    by_app: Arc<AppSemaphores>,
}

/// An app has an entry only while it holds or awaits permits.
type AppSemaphores = Mutex<HashMap<String, Weak<AppSemaphore>>>;

struct AppSemaphore {
    permits: Semaphore,
    app_id: String,
    all: Arc<AppSemaphores>,
}

impl Drop for AppSemaphore {
    fn drop(&mut self) {
        let mut all = lock(&self.all);
        // The app may have got a new one just now.
        if all.get(&self.app_id).is_some_and(|entry| entry.strong_count() == 0) {
            all.remove(&self.app_id);
        }
    }
}

/// Permits of a [`FairSemaphore`], which are free again when this is dropped.
#[derive(Default)]
pub struct Permits {
    /// With how many of its permits this has.
    of_app: Option<(Arc<AppSemaphore>, usize)>,
    shared: Option<OwnedSemaphorePermit>,
}

impl FairSemaphore {
    pub fn new(total: usize, per_app: usize) -> Self {
        Self { shared: Arc::new(Semaphore::new(total)), per_app: per_app.min(total), by_app: Arc::default() }
    }

    /// Waits for `count` permits. Asking for more than the app's share gets its whole share.
    pub async fn acquire(&self, app_id: &str, count: usize) -> Permits {
        let (count, of_app) = (self.within_share(count), self.semaphore_of(app_id));
        // Neither semaphore is ever closed, so neither call fails.
        of_app.permits.acquire_many(count).await.into_iter().for_each(SemaphorePermit::forget);
        let mut permits = Permits { of_app: Some((of_app, count as usize)), shared: None };
        permits.shared = self.shared.clone().acquire_many_owned(count).await.ok();
        permits
    }

    /// Like [`FairSemaphore::acquire`], if that would not have to wait.
    pub fn try_acquire(&self, app_id: &str, count: usize) -> Option<Permits> {
        let (count, of_app) = (self.within_share(count), self.semaphore_of(app_id));
        let shared = self.shared.clone().try_acquire_many_owned(count).ok()?;
        of_app.permits.try_acquire_many(count).ok()?.forget();
        Some(Permits { of_app: Some((of_app, count as usize)), shared: Some(shared) })
    }

    /// How many permits no app holds.
    pub fn available(&self) -> usize {
        self.shared.available_permits()
    }

    fn within_share(&self, count: usize) -> u32 {
        u32::try_from(count.min(self.per_app)).unwrap_or(u32::MAX)
    }

    fn semaphore_of(&self, app_id: &str) -> Arc<AppSemaphore> {
        let mut by_app = lock(&self.by_app);
        by_app.get(app_id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let permits = Semaphore::new(self.per_app);
            let new = Arc::new(AppSemaphore { permits, app_id: app_id.to_owned(), all: self.by_app.clone() });
            by_app.insert(app_id.to_owned(), Arc::downgrade(&new));
            new
        })
    }
}

impl Permits {
    /// Moves `count` permits into a value of their own, which is empty if fewer are left.
    pub fn split(&mut self, count: usize) -> Self {
        let Some((of_app, held)) = self.of_app.as_mut().filter(|(_, held)| *held >= count) else {
            return Self::default();
        };
        *held -= count;
        Self {
            of_app: Some((of_app.clone(), count)),
            shared: self.shared.as_mut().and_then(|it| it.split(count)),
        }
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        if let Some((of_app, held)) = &self.of_app {
            of_app.permits.add_permits(*held);
        }
    }
}

/// Runs `work`, whose time grows with the `bytes` that it reads. Large work first hands this
/// thread's other tasks to another thread, so that other apps do not wait for it.
pub fn compute<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    /// About a millisecond of parsing.
    const LARGE: usize = 128 << 10;
    if bytes < LARGE { work() } else { tokio::task::block_in_place(work) }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn greedy_apps_leave_room_for_another() {
        let quota = Quota::new(64, 64);
        let take_all = |app_id| Vec::from_iter(std::iter::from_fn(|| quota.try_reserve(app_id, 1)));
        let greedy = ["a", "b", "c"].map(take_all);
        assert_eq!(greedy.each_ref().map(Vec::len), [48, 12, 3]);
        assert!(quota.try_reserve("modest", 1).is_some());
        drop(greedy);
        assert_eq!(quota.reserved(), 0);
    }

    #[test]
    fn more_than_a_share_is_granted_only_while_nothing_else_is_reserved() {
        let quota = Quota::new(100, 10);
        let oversized = quota.try_reserve("a", 50);
        assert!(oversized.is_some() && quota.try_reserve("a", 1).is_none());
        assert!(quota.try_reserve("b", 11).is_none() && quota.try_reserve("b", 10).is_some());
    }

    #[tokio::test]
    async fn nothing_is_kept_of_an_app_that_holds_no_permit() {
        let semaphore = FairSemaphore::new(4, 2);
        let part = semaphore.acquire("a", 2).await.split(1);
        assert!(semaphore.try_acquire("a", 2).is_none() && semaphore.try_acquire("b", 2).is_some());
        assert_eq!((semaphore.available(), lock(&semaphore.by_app).len()), (3, 1));
        drop(part);
        assert_eq!((semaphore.available(), lock(&semaphore.by_app).len()), (4, 0));
    }

    #[tokio::test]
    async fn an_app_does_not_queue_behind_another_apps_line() {
        let semaphore = FairSemaphore::new(4, 2);
        let held = semaphore.acquire("busy", 100).await;
        let mut waiting = Box::pin(semaphore.acquire("busy", 2));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(semaphore.acquire("quiet", 2).now_or_never().is_some());
        drop(held);
        assert!(waiting.now_or_never().is_some());
    }
}
