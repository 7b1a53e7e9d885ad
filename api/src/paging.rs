//! Lists are read a page at a time. A cursor names the last row seen, so rows that arrive
//! meanwhile move nothing.

use std::num::NonZeroU64;
use std::str::FromStr;

use base64::prelude::*;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::problem::{Code, Result};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Page {
    /// Rows in a page: 50 by default, and never more than 250.
    #[param(value_type = Option<u64>, minimum = 1)]
    limit: Option<NonZeroU64>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

pub fn cursor(position: impl ToString) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(position.to_string())
}

impl Page {
    pub fn limit(&self) -> usize {
        self.limit.map_or(50, |limit| limit.get().min(250) as usize)
    }

    pub fn is_first(&self) -> bool {
        self.cursor.as_deref().is_none_or(str::is_empty)
    }

    pub fn position<T: FromStr>(&self) -> Result<Option<T>> {
        let Some(cursor) = self.cursor.as_deref().filter(|cursor| !cursor.is_empty()) else {
            return Ok(None);
        };
        let text = BASE64_URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let position = text.and_then(|text| text.parse().ok());
        position
            .map(Some)
            .ok_or_else(|| Code::InvalidRequest.because("`cursor` is not one that this list gave out"))
    }

    /// Cuts `rows`, fetched with one to spare, down to a page, and returns the next cursor.
    pub fn cut<T, P: ToString>(&self, rows: &mut Vec<T>, position: impl Fn(&T) -> P) -> Option<String> {
        let more = rows.len() > self.limit();
        rows.truncate(self.limit());
        rows.last().filter(|_| more).map(|last| cursor(position(last)))
    }

    /// Pages a list that is held whole, newest first. `identify` gives a row's time and id.
    pub fn select<T>(
        &self,
        rows: &mut Vec<T>,
        identify: impl Fn(&T) -> (i64, &str),
    ) -> Result<Option<String>> {
        let position = |row: &T| format!("{:015}:{}", identify(row).0, identify(row).1);
        rows.sort_by_cached_key(|row| std::cmp::Reverse(position(row)));
        if let Some(after) = self.position::<String>()? {
            rows.retain(|row| position(row) < after);
        }
        Ok(self.cut(rows, position))
    }
}
