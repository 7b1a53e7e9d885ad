//! What the nodes tell each other about the journal, so that each can see when an inspection or a sweep is due.

use std::collections::HashMap;
use std::time::Duration;

use hookladder_model::journal::CATALOGUE;
use hookladder_shared::time::{self, Millis};
use redis::{Cmd, cmd};

use super::Journal;
use super::Size;
use crate::error::StoreError;
use crate::scripts::{Call, Script, script};

pub struct JournalState {
    /// How long ago the last inspection ended; `None` if Redis knows of none.
    pub since_inspection: Option<Duration>,
    /// What that inspection left in the journal.
    pub compacted: Size,
    /// The same, with what has been appended since the inspection ended.
    pub size: Size,
    /// How many inspections nodes have asked for, and how many of those requests came before the last inspection began.
    pub requests: u64,
    pub requests_served: u64,
    /// A sweep has found changes that the journal lacks, and no sweep has ended since.
    pub is_behind: bool,
    pub is_sweep_due: bool,
}

impl Journal<'_> {
    pub(super) fn state_call(self, script: &'static Script) -> Call {
        Call::new(script, self.store.key(CATALOGUE, ""), "journal_state")
    }

    fn state_command(self, name: &str) -> Cmd {
        cmd(name).arg(self.store.key(CATALOGUE, "journal_state")).clone()
    }

    pub async fn state(self) -> Result<JournalState, StoreError> {
        let (now, fields): (Millis, HashMap<String, u64>) =
            self.store.run(&self.state_call(script!("journal/journal_state"))).await?;
        let number = |name: &str| fields.get(name).copied().unwrap_or(0);
        let size =
            |messages, bytes| Size { messages: number(messages) as usize, bytes: number(bytes) as usize };
        Ok(JournalState {
            since_inspection: fields.get("inspected_at").map(|at| time::between(*at as Millis, now)),
            compacted: size("compacted_messages", "compacted_bytes"),
            size: size("messages", "bytes"),
            requests: number("requests"),
            requests_served: number("requests_served"),
            is_behind: number("is_behind") == 1,
            is_sweep_due: number("sweep_at") as Millis <= now,
        })
    }

    pub async fn ask_for_inspection(self) -> Result<(), StoreError> {
        self.store.query(self.state_command("HINCRBY").arg("requests").arg(1)).await
    }

    /// `before` is the state from before the inspection read the journal.
    pub async fn note_inspection(self, before: &JournalState, compacted: Size) -> Result<(), StoreError> {
        let mut set = self.state_command("HSET");
        set.arg(("inspected_at", self.store.server().clock().await?))
            .arg(("requests_served", before.requests));
        set.arg(("compacted_messages", compacted.messages)).arg(("compacted_bytes", compacted.bytes));
        set.arg(("messages", compacted.messages)).arg(("bytes", compacted.bytes));
        self.store.query(&set).await
    }

    /// Whether `node` now has the turn at reading the journal, for `lease`. A lease of zero gives the turn up.
    pub async fn take_turn(self, node: &str, lease: Duration) -> Result<bool, StoreError> {
        let mut call = Call::new(script!("journal/take_turn"), self.store.key(CATALOGUE, ""), "journal_turn");
        self.store.run(call.arg(node).arg(time::millis(lease))).await
    }

    /// Whether the caller is to sweep now. Unless it calls [`Self::note_sweep`], another node does after `lease`.
    pub async fn take_sweep(self, lease: Duration) -> Result<bool, StoreError> {
        self.store.run(self.state_call(script!("journal/take_sweep")).arg(time::millis(lease))).await
    }

    pub async fn note_behind(self) -> Result<(), StoreError> {
        self.store.query(self.state_command("HSET").arg("is_behind").arg(1)).await
    }

    /// Notes that a sweep has ended, and that the next is due after `pause`.
    pub async fn note_sweep(self, pause: Duration) -> Result<(), StoreError> {
        let sweep_at = self.store.server().clock().await? + time::millis(pause);
        self.store.query(self.state_command("HSET").arg(("sweep_at", sweep_at)).arg(("is_behind", 0))).await
    }
}
