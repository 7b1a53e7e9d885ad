//! Reads the values of flags that several commands share.

use hookladder_shared::time::{self, Period};
use serde_json::{Map, Value};

/// A time for the API. A duration such as `2h` means that long ago, and anything else is passed on.
pub fn moment(text: &str) -> String {
    // A bare number could be either. One from after 2001 is a Unix time, and not thirty years ago.
    let is_unix_time = text.parse::<u64>().is_ok_and(|seconds| seconds > 1_000_000_000);
    match text.parse::<Period>() {
        Ok(ago) if !is_unix_time => time::seconds(time::now() - time::millis(ago.0)).to_string(),
        _ => text.into(),
    }
}

#[derive(Debug, thiserror::Error)]
#[error("it is not JSON: {0}")]
pub struct NotJson(#[from] serde_json::Error);

pub fn json(text: &str) -> Result<Value, NotJson> {
    Ok(serde_json::from_str(text)?)
}

/// The object that a repeated flag gives, each of whose values is a name, `separator` and a text. The single value
/// `none` gives an empty object. The error does not repeat the value, which may be a secret.
pub fn object(flag: &str, values: Option<Vec<String>>, separator: char) -> anyhow::Result<Value> {
    let Some(values) = values else { return Ok(Value::Null) };
    let member = |value: &String| {
        let (name, text) = value.split_once(separator)?;
        Some((name.trim().to_owned(), text.trim().into()))
    };
    let members: Option<Map<_, _>> = values.iter().filter(|value| *value != "none").map(member).collect();
    members
        .map(Value::Object)
        .ok_or_else(|| anyhow::anyhow!("{flag} must look like NAME{separator}VALUE, or be `none`"))
}
