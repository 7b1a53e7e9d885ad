//! What Redis says about itself. Managed services restrict `CONFIG`, so this reads `INFO`.

use std::collections::BTreeMap;

use hookladder_shared::time::Millis;
use redis::{FromRedisValue, Value, cmd};

use crate::Store;
use crate::error::StoreError;
use crate::scripts::script;

/// One server's `INFO`, by field.
pub type Info = BTreeMap<String, String>;

impl Store {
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
