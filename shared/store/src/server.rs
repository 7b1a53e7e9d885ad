//! What Redis says about itself. Managed services restrict `CONFIG`, so this reads `INFO`.

use std::collections::BTreeMap;

use hookladder_shared::time::Millis;
use redis::{FromRedisValue, Value, cmd};

use crate::Store;
use crate::error::StoreError;
use crate::scripts::script;

/// One server's `INFO`, by field.
pub type Info = BTreeMap<String, String>;

/// The commands that scripts need, and that some providers do not let them call.
pub struct ScriptAbilities {
    /// Without `TIME`, no script works.
    pub can_read_clock: bool,
    /// Without `INFO`, a script cannot tell that the server has restarted or failed over.
    pub can_read_info: bool,
}

impl Store {
    pub async fn script_abilities(&self) -> Result<ScriptAbilities, StoreError> {
        let mut eval = cmd("EVAL");
        eval.arg(include_str!("scripts/abilities.lua")).arg(1).arg(self.key("_all", "config"));
        let (can_read_clock, can_read_info) = self.query(&eval).await?;
        Ok(ScriptAbilities { can_read_clock, can_read_info })
    }

    /// One for each primary; `None` if the user may not ask.
    pub async fn info(&self) -> Result<Option<Vec<Info>>, StoreError> {
        if !self.may_run(&["INFO"]).await? {
            return Ok(None);
        }
        let texts = match self.query(&cmd("INFO")).await? {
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

    /// Whether the user's ACL rules allow the command with these words. It is not run.
    pub async fn may_run(&self, words: &[&str]) -> Result<bool, StoreError> {
        self.run(self.call(script!("may_run"), "_all").arg(words)).await
    }

    pub async fn clock(&self) -> Result<Millis, StoreError> {
        self.run(&self.call(script!("clock"), "_all")).await
    }
}
