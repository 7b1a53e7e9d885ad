//! Keeps Redis's notes about a backlog, by which a reader can leave the queue alone, and frees the queue when it is empty.
//!
//! The queue should hold the messages that have joined, less those that have departed. Joins are counted; departures are
//! worked out from the broker's count, whenever that can be trusted. If the broker counts more than it should, the queue
//! may hold messages of a webhook that had it before, and the reader has to look.

use hookladder_store::backlogs::{BacklogStatus, Loan};
use hookladder_store::{Store, StoreError};

/// A message is in the queue a moment before Redis hears of it, and a slow queue counts 0. So the same difference has
/// to be found this many times in a row.
const COUNTS_TO_BELIEVE: u32 = 3;

#[derive(Default)]
pub struct Notes {
    /// Whether the queue has to be opened, even if nothing can be sent.
    pub must_look: bool,
    /// The queue has been freed, or has another reader.
    pub has_loan_ended: bool,
    /// The size of the largest message that has joined.
    pub largest_bytes: Option<usize>,
    joins: u64,
    /// Whether the queue was empty at the last report.
    was_empty: bool,
    /// By how much the count last differed from the notes, and how many times in a row.
    difference: (i64, u32),
}

impl Notes {
    /// A message of the borrower's is in hand. Any others lay before it, so the count can be trusted again.
    pub fn note_own_message(&mut self, status: &mut BacklogStatus) {
        if std::mem::take(&mut self.must_look) {
            self.trust_count(status);
        }
    }

    fn trust_count(&mut self, status: &mut BacklogStatus) {
        status.departed = Some(self.joins as i64 - i64::from(status.waiting));
    }

    /// Stores the loan's status. `is_empty` says that a live subscription holds nothing and that the queue has nothing
    /// ready. If that is so twice in a row, and nothing has joined, the queue is freed.
    pub async fn report(
        &mut self,
        store: &Store,
        loan: &mut Loan,
        is_open: bool,
        is_empty: bool,
    ) -> Result<(), StoreError> {
        let free_at_joins = (std::mem::take(&mut self.was_empty) && is_empty).then_some(self.joins);
        let Some(joins) = store.backlogs().report(loan, free_at_joins).await? else {
            self.has_loan_ended = true;
            return Ok(());
        };
        (self.joins, self.was_empty) = (joins.count, is_empty);
        self.largest_bytes = (joins.largest_bytes > 0).then_some(joins.largest_bytes);

        let status = &mut loan.status;
        match status.departed {
            None => self.must_look = true,
            Some(_) if is_open && !self.must_look => self.trust_count(status),
            Some(departed) => {
                let surplus = i64::from(status.waiting) - (joins.count as i64 - departed);
                let times =
                    if surplus == self.difference.0 { self.difference.1.saturating_add(1) } else { 1 };
                self.difference = (surplus, times);
                self.must_look |= times >= COUNTS_TO_BELIEVE && (surplus > 0 || status.waiting == 0);
            }
        }
        Ok(())
    }
}
