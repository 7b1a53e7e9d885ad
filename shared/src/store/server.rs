//! What Redis says about itself. Managed services restrict `CONFIG`, so this reads `INFO`.

use std::collections::BTreeMap;

use redis::{FromRedisValue, Value, cmd};

use super::{Store, StoreError, script};
use crate::time::Millis;

/// One server's `INFO`, by field.
pub type Info = BTreeMap<String, String>;

impl Store {
    /// One for each primary.
    pub async fn info(&self) -> Result<Vec<Info>, StoreError> {
        let texts = match self.query(&cmd("INFO")).await? {
            Value::Map(nodes) => nodes.into_iter().map(|(_, text)| text).collect(),
            text => vec![text],
        };
        let parse = |text: String| {
            let fields = text.lines().filter_map(|line| line.split_once(':'));
            fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
        };
        Ok(texts.into_iter().filter_map(|text| String::from_redis_value(text).ok()).map(parse).collect())
    }

    pub async fn clock(&self) -> Result<Millis, StoreError> {
        self.run(&self.call(script!("clock"), "_all")).await
    }
}
