//! Compares what the database says with what the publishers and the receivers have seen.

use std::collections::HashMap;
use std::sync::Mutex;

use super::ledger::{BULK, FIXED, Ledger, MANAGED};
use crate::{Api, eventually};

pub async fn check(api: &Api, ledger: &Ledger) {
    // The other app also has webhooks that come and go, whose deliveries the ledger does not see.
    for app in [FIXED, BULK] {
        let last = Mutex::new(String::new());
        let what = std::fmt::from_fn(|out| write!(out, "the usage of {app}: {}", last.lock().unwrap()));
        eventually(what, async || {
            let (report, delivered) =
                (api.get(&format!("/v1/usage?app={app}")).await.json, ledger.deliveries_for(app));
            *last.lock().unwrap() = format!("{report} for {delivered} deliveries");
            (report["usage"][0]["succeeded"] == delivered).then_some(())
        })
        .await;
    }
    for app in [FIXED, MANAGED, BULK] {
        let mut rows = HashMap::<String, usize>::new();
        for event in api.list(&format!("/v1/events?app={app}"), "events").await {
            *rows.entry(event["id"].as_str().unwrap().to_owned()).or_default() += 1;
        }
        let doubled = rows.iter().find(|(_, count)| **count > 1);
        let missing =
            Vec::from_iter(ledger.accepted_for(app).into_iter().filter(|id| !rows.contains_key(id)));
        assert!(
            doubled.is_none() && missing.is_empty(),
            "{app} has {doubled:?} more than once, and lacks {missing:?}"
        );
        assert_eq!(api.get(&format!("/v1/usage?app={app}")).await.is(200)["usage"][0]["events"], rows.len());
    }
}
