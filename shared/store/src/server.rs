//! What Redis says about itself. Managed services restrict `CONFIG`, so this reads `INFO`.

use std::collections::BTreeMap;

use hookladder_shared::time::Millis;
use redis::{FromRedisValue, Value, cmd};

use crate::Store;
use crate::error::StoreError;
use crate::scripts::script;

/// One server's `INFO`, by field.
pub type Info = BTreeMap<String, String>;

/// The memory of a server that has a limit, in bytes.
#[derive(Clone, Copy)]
pub struct Memory {
    pub used: usize,
    pub limit: usize,
}

impl Memory {
    pub fn of(info: &Info) -> Option<Self> {
        let read = |field| info.get(field)?.parse().ok();
        let of_replicas = read("mem_not_counted_for_evict").unwrap_or(0);
        Some(Self {
            used: usize::saturating_sub(read("used_memory")?, of_replicas),
            limit: read("maxmemory").filter(|limit| *limit > 0)?,
        })
    }

    /// History is trimmed to keep the server within this. The rest is for what arrives between two trimmings.
    pub fn usable(self) -> usize {
        self.limit / 4 * 3
    }

    pub fn is_nearly_full(self) -> bool {
        self.used > self.limit / 10 * 9
    }

    /// How many bytes of history it has room for, given that it `holds` so many. If other things take the usable memory,
    /// some history stays all the same, unless that would stop deliveries.
    pub fn room_for_history(self, holds: usize) -> usize {
        let least = if self.is_nearly_full() { 0 } else { self.limit / 20 };
        (holds + self.usable()).saturating_sub(self.used).max(least)
    }
}

/// The commands that scripts need, and that some providers do not let them call.
pub struct ScriptAbilities {
    /// Without `TIME`, no script works.
    pub can_read_clock: bool,
    /// Without `INFO`, a script cannot tell that the server has restarted or failed over.
    pub can_read_info: bool,
}

/// What Redis says about itself.
#[derive(Clone, Copy)]
pub struct Server<'a> {
    store: &'a Store,
}

impl Store {
    pub fn server(&self) -> Server<'_> {
        Server { store: self }
    }
}

impl Server<'_> {
    pub async fn script_abilities(self) -> Result<ScriptAbilities, StoreError> {
        let mut eval = cmd("EVAL");
        eval.arg(include_str!("../lua/other/abilities.lua")).arg(1).arg(self.store.key("_all", "config"));
        let (can_read_clock, can_read_info) = self.store.query(&eval).await?;
        Ok(ScriptAbilities { can_read_clock, can_read_info })
    }

    /// One for each primary; `None` if the user may not ask.
    pub async fn info(self) -> Result<Option<Vec<Info>>, StoreError> {
        if !self.may_run(&["INFO"]).await? {
            return Ok(None);
        }
        let texts = match self.store.query(&cmd("INFO")).await? {
            Value::Map(nodes) => nodes.into_iter().map(|(_, text)| text).collect(),
            text => vec![text],
        };
        let parse = |text: String| {
            let fields = text.lines().filter_map(|line| line.split_once(':'));
            fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
        };
        Ok(Some(
            texts.into_iter().filter_map(|text| String::from_redis_value(text).ok()).map(parse).collect(),
        ))
    }

    /// Whether Redis refuses writes for lack of memory. It is for a user who may not call `INFO`.
    pub async fn is_full(self) -> Result<bool, StoreError> {
        match self.store.query::<()>(cmd("SET").arg(self.store.key("_all", "room")).arg((1, "PX", 1))).await {
            Err(error) if error.has_code("OOM") => Ok(true),
            result => result.map(|()| false),
        }
    }

    /// Whether the user's ACL rules allow the command with these words. It is not run.
    pub async fn may_run(self, words: &[&str]) -> Result<bool, StoreError> {
        self.store.run(self.store.call(script!("other/may_run"), "_all").arg(words)).await
    }

    pub async fn clock(self) -> Result<Millis, StoreError> {
        self.store.run(&self.store.call(script!("other/clock"), "_all")).await
    }
}
