//! Svix's pages. An iterator stands for a row's position, which is text that sorts as the rows do. With a minus before it,
//! it asks for the rows that come before that one.

use base64::prelude::*;
use hookladder_model::Invalid;
use hookladder_store::Order;
use serde::Serialize;

use super::query::Query;
use crate::paging::cursor;

pub struct Paging {
    pub limit: usize,
    /// The position that the page begins after.
    pub after: Option<String>,
    /// The order in which to read from there. For an earlier page, it is the opposite of the list's.
    pub order: Order,
    is_backwards: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ListOut<T> {
    data: Vec<T>,
    iterator: Option<String>,
    prev_iterator: Option<String>,
    done: bool,
}

fn bad_iterator() -> Invalid {
    Invalid::new("iterator", "is not one that this list gave out")
}

impl Paging {
    /// For a list that takes the parameter `order`.
    pub fn ordered(query: &Query, default: Order) -> Result<Self, Invalid> {
        match query.get("order") {
            None => Self::new(query, default),
            Some("ascending") => Self::new(query, Order::OldestFirst),
            Some("descending") => Self::new(query, Order::NewestFirst),
            Some(_) => Err(Invalid::new("order", "must be ascending or descending")),
        }
    }

    pub fn new(query: &Query, order: Order) -> Result<Self, Invalid> {
        let limit = query.parsed("limit", "from 1 to 250")?.unwrap_or(50);
        Invalid::unless((1..=250).contains(&limit), "limit", "must be from 1 to 250")?;
        let iterator = query.get("iterator");
        let is_backwards = iterator.is_some_and(|iterator| iterator.starts_with('-'));
        let decode = |text: &str| {
            String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(text.trim_start_matches('-')).ok()?).ok()
        };
        let after = iterator.map(|text| decode(text).ok_or_else(bad_iterator)).transpose()?;
        // An earlier page is read in the opposite order, and turned round afterwards.
        let order = if (order == Order::OldestFirst) == is_backwards {
            Order::NewestFirst
        } else {
            Order::OldestFirst
        };
        Ok(Self { limit, after, order, is_backwards })
    }

    /// The number that the position begins with.
    pub fn after_number(&self) -> Result<Option<u64>, Invalid> {
        let number = |position: &String| position.split('.').next()?.parse().ok();
        self.after.as_ref().map(|position| number(position).ok_or_else(bad_iterator)).transpose()
    }

    /// Whether a row at `position` can be on this page.
    pub fn reaches(&self, position: &str) -> bool {
        self.after.as_deref().is_none_or(|after| {
            if self.order == Order::OldestFirst { position > after } else { position < after }
        })
    }

    /// Makes a page from rows with their positions, as they were read. `go_on_from` is the last position that was looked at,
    /// if there may be more.
    pub fn page<T>(&self, mut rows: Vec<(String, T)>, mut go_on_from: Option<String>) -> ListOut<T> {
        if rows.len() > self.limit {
            rows.truncate(self.limit);
            go_on_from = rows.last().map(|(position, _)| position.clone());
        }
        let done = go_on_from.is_none();
        let near = rows.first().map(|(position, _)| cursor(position));
        let far = go_on_from.as_ref().or(rows.last().map(|(position, _)| position)).map(cursor);
        let mut data = Vec::from_iter(rows.into_iter().map(|(_, row)| row));
        let (first, last) = if self.is_backwards { (far, near) } else { (near, far) };
        if self.is_backwards {
            data.reverse();
        }
        ListOut { data, iterator: last, prev_iterator: first.map(|first| format!("-{first}")), done }
    }

    /// Pages a list that is held whole, in any order.
    pub fn select<T>(&self, mut rows: Vec<(String, T)>) -> ListOut<T> {
        rows.retain(|(position, _)| self.reaches(position));
        rows.sort_by(|a, b| if self.order == Order::OldestFirst { a.0.cmp(&b.0) } else { b.0.cmp(&a.0) });
        self.page(rows, None)
    }
}

impl<T> ListOut<T> {
    pub fn try_map<U, E>(self, show: impl FnMut(T) -> Result<U, E>) -> Result<ListOut<U>, E> {
        let Self { data, iterator, prev_iterator, done } = self;
        Ok(ListOut {
            data: data.into_iter().map(show).collect::<Result<_, _>>()?,
            iterator,
            prev_iterator,
            done,
        })
    }
}
