//! Apps and their webhooks.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:config` | Hash: `app`, `wh:<id>` and `erased` as JSON, and a `version` that each change replaces |
//! | `APP:state`, field `size` | `<version> <bytes>`: the size of `APP:config` at that version |
//! | `{_apps}:all` | Sorted set of `<created>:<id>`, for listing; without the system app |

use std::collections::{BTreeMap, BTreeSet};

use hookladder_model::app::App;
use hookladder_model::erasures::Erasures;
use hookladder_model::token::Token;
use hookladder_model::webhook::Webhook;
use hookladder_runtime::shares;
use hookladder_shared::{ids, time};
use redis::cmd;

use crate::error::StoreError;
use crate::history::declare_history;
use crate::scripts::script;
use crate::tombstones::TOMBSTONE_LIFETIME;
use crate::{Order, Store, decode, encode};

/// The reserved id under which the list of apps is kept.
pub(crate) const APP_LIST: &str = "_apps";

/// An app and its webhooks, as they were at one instant.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// Random, not counted, so that it differs even after Redis has lost everything.
    pub version: String,
    pub app: App,
    /// Oldest first.
    pub webhooks: Vec<Webhook>,
    pub erasures: Erasures,
    /// The size of all these records in Redis.
    pub bytes: usize,
}

/// A record with the bytes that it was read from, which a write must still find.
pub struct Read<T> {
    pub value: T,
    stored: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Written {
    Ok,
    /// The record is not as it was read; for a new one, its id is taken.
    Changed,
    NoApp,
    TooManyWebhooks,
    TooManyBytes,
}

#[derive(Clone, Copy, Default)]
pub struct WebhookUpdate<'a> {
    /// For a change that depends on the app's other webhooks: the version at which the caller looked at them.
    pub at_version: Option<&'a str>,
    /// The failures at the old URL then stop counting towards disabling the webhook.
    pub changes_url: bool,
    /// Whether to refuse a larger record if the app's records would then pass their limit in bytes.
    pub limits_size: bool,
}

/// Fields of one app to write together.
#[derive(Default)]
pub struct Writes(Vec<(String, Vec<u8>)>);

impl Writes {
    pub fn app(&mut self, app: &App) -> &mut Self {
        self.0.push(("app".into(), encode(app)));
        self
    }

    pub fn webhook(&mut self, webhook: &Webhook) -> &mut Self {
        self.0.push((format!("wh:{}", webhook.id), encode(webhook)));
        self
    }

    pub fn token(&mut self, token: &Token) -> &mut Self {
        self.0.push((format!("token:{}", token.id), encode(token)));
        self
    }

    pub fn erasures(&mut self, erasures: &Erasures) -> &mut Self {
        self.0.push(("erased".into(), encode(erasures)));
        self
    }

    /// Without a tombstone, so that its pending deliveries become dead letters.
    pub fn forget_webhook(&mut self, id: &str) -> &mut Self {
        self.0.push((format!("wh:{id}"), Vec::new()));
        self
    }

    /// Starts the count towards auto-disabling afresh.
    pub fn forget_failures(&mut self, webhook_id: &str) -> &mut Self {
        self.0.push((format!("failing:{webhook_id}"), Vec::new()));
        self
    }

    /// Writes `new` in place of `old`. Unless the rate limit applies as before, it forgets when the
    /// last request was, so that the next one need not wait for the old limit.
    pub fn replace_webhook(&mut self, old: Option<&Webhook>, new: &Webhook) -> &mut Self {
        if old.is_none_or(|old| (old.is_active, old.rate_limit) != (new.is_active, new.rate_limit)) {
            self.0.push((format!("pace:{}", new.id), Vec::new()));
        }
        if old.is_some_and(|old| old.is_active != new.is_active) {
            self.forget_failures(&new.id);
        }
        self.webhook(new)
    }

    /// Writes an exported webhook, and undoes its deletion. Over a different record it counts as a
    /// change made now, which is how windows and backlogs learn of it.
    pub fn restore_webhook(&mut self, old: Option<&Webhook>, mut new: Webhook) -> &mut Self {
        if let Some(old) = old {
            new.updated_at = old.updated_at;
            if new != *old {
                new.updated_at = time::now();
                self.forget_failures(&new.id);
            }
        }
        self.0.push((format!("gone:{}", new.id), Vec::new()));
        self.replace_webhook(old, &new)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// An app's place in the list of apps.
pub fn position(app: &App) -> String {
    format!("{:015}:{}", app.created_at, app.id)
}

/// Apps and their webhooks.
#[derive(Clone, Copy)]
pub struct Apps<'a> {
    store: &'a Store,
}

impl Store {
    pub fn apps(&self) -> Apps<'_> {
        Apps { store: self }
    }
}

impl Apps<'_> {
    fn apps_key(self) -> String {
        self.store.key(APP_LIST, "all")
    }

    pub async fn version(self, app_id: &str) -> Result<Option<String>, StoreError> {
        match self
            .store
            .run(self.store.call(script!("apps/read_version"), app_id).next_key(&["journal"]))
            .await?
        {
            Some(version) => Ok(Some(version)),
            None => Box::pin(self.store.journal().read_trusted(app_id, "config", ("HGET", "version"))).await,
        }
    }

    pub async fn snapshot(self, app_id: &str) -> Result<Option<Snapshot>, StoreError> {
        let fields: BTreeMap<String, Vec<u8>> =
            self.store.journal().read_trusted(app_id, "config", "HGETALL").await?;
        let (Some(version), Some(app)) = (fields.get("version"), fields.get("app")) else { return Ok(None) };
        let bytes = fields.values().map(Vec::len).sum();
        let records = fields.iter().filter(|(field, _)| field.starts_with("wh:"));
        let mut webhooks: Vec<Webhook> =
            shares::compute(bytes, || records.map(|(_, record)| decode(record)).collect::<Result<_, _>>())?;
        webhooks.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(Some(Snapshot {
            version: String::from_utf8_lossy(version).into(),
            app: decode(app)?,
            webhooks,
            erasures: fields.get("erased").map(|record| decode(record)).transpose()?.unwrap_or_default(),
            bytes,
        }))
    }

    async fn read<T: serde::de::DeserializeOwned>(
        self,
        app_id: &str,
        field: &str,
    ) -> Result<Option<Read<T>>, StoreError> {
        let stored: Option<Vec<u8>> =
            self.store.journal().read_trusted(app_id, "config", ("HGET", field)).await?;
        stored.map(|stored| Ok(Read { value: decode(&stored)?, stored })).transpose()
    }

    pub async fn get(self, app_id: &str) -> Result<Option<Read<App>>, StoreError> {
        self.read(app_id, "app").await
    }

    pub async fn webhook(self, app_id: &str, id: &str) -> Result<Option<Read<Webhook>>, StoreError> {
        self.read(app_id, &format!("wh:{id}")).await
    }

    /// Makes the `writes` if `compared_field` of `APP:config` still holds `expected`.
    async fn write(
        self,
        app_id: &str,
        compared_field: &str,
        expected: &[u8],
        writes: &Writes,
        max_bytes: Option<usize>,
        at_version: Option<&str>,
    ) -> Result<Written, StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/write_app"), app_id);
        call.declare("state");
        // A write to one of these is to a key of its own, not to a field.
        call.keys(
            writes
                .0
                .iter()
                .map(|(name, _)| name)
                .filter(|name| name.starts_with("pace:") || name.starts_with("gone:")),
        );
        call.arg(compared_field)
            .arg(expected)
            .arg(ids::random::<9>())
            .arg(self.store.options.max_webhooks_per_app)
            .arg(max_bytes.unwrap_or(usize::MAX))
            .arg(at_version.unwrap_or_default())
            .arg(&writes.0);
        Ok(match self.store.journal().change::<String>(app_id, &call).await?.as_str() {
            "ok" => Written::Ok,
            "no_app" => Written::NoApp,
            "too_many_webhooks" => Written::TooManyWebhooks,
            "too_many_bytes" => Written::TooManyBytes,
            _ => Written::Changed,
        })
    }

    /// Writes any part of `app` at once, if it is still at `version` (`None`: if it is absent).
    pub async fn write_at(
        self,
        app: &App,
        version: Option<&str>,
        writes: &Writes,
    ) -> Result<Written, StoreError> {
        // The list is in another Cluster slot, so it takes a call of its own. It comes first: a crash between
        // the two then leaves a harmless entry without an app, and never an app that no export finds.
        if app.id != ids::SYSTEM_APP {
            self.store.query::<()>(cmd("ZADD").arg(self.apps_key()).arg(0).arg(position(app))).await?;
        }
        self.write(&app.id, "version", version.unwrap_or_default().as_bytes(), writes, None, None).await
    }

    pub async fn create(self, app: &App) -> Result<Written, StoreError> {
        if self.version(&app.id).await?.is_some() {
            return Ok(Written::Changed);
        }
        self.write_at(app, None, Writes::default().app(app)).await
    }

    pub async fn update(self, app: &Read<App>) -> Result<Written, StoreError> {
        self.write(&app.value.id, "app", &app.stored, Writes::default().app(&app.value), None, None).await
    }

    /// See [`WebhookUpdate::at_version`].
    pub async fn create_webhook(
        self,
        app_id: &str,
        webhook: &Webhook,
        at_version: Option<&str>,
    ) -> Result<Written, StoreError> {
        let (field, max_bytes) = (format!("wh:{}", webhook.id), self.store.options.max_app_bytes());
        self.write(app_id, &field, b"", Writes::default().webhook(webhook), Some(max_bytes), at_version).await
    }

    pub async fn update_webhook(
        self,
        app_id: &str,
        webhook: &Read<Webhook>,
        update: WebhookUpdate<'_>,
    ) -> Result<Written, StoreError> {
        let (old, new) = (decode::<Webhook>(&webhook.stored)?, &webhook.value);
        let mut writes = Writes::default();
        if update.changes_url {
            writes.forget_failures(&new.id);
        }
        writes.replace_webhook(Some(&old), new);
        let max_bytes = update.limits_size.then(|| self.store.options.max_app_bytes());
        self.write(app_id, &format!("wh:{}", new.id), &webhook.stored, &writes, max_bytes, update.at_version)
            .await
    }

    pub async fn delete_webhook(self, app_id: &str, id: &str) -> Result<bool, StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/delete_webhook"), app_id);
        call.keys(["state", "deliveries"]).keys(["gone", "pace"].map(|kind| format!("{kind}:{id}")));
        declare_history(&mut call, id);
        self.store
            .journal()
            .change(app_id, call.arg(id).arg(ids::random::<9>()).arg(time::millis(TOMBSTONE_LIFETIME)))
            .await
    }

    pub async fn delete(self, app: &App) -> Result<bool, StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/delete_app"), &app.id);
        call.keys(["log", "deliveries", "state", "blocker_messages"]);
        call.arg(time::now().max(app.created_at)).arg(time::millis(TOMBSTONE_LIFETIME));
        let deleted = self.store.journal().change(&app.id, &call).await?;
        self.store.query::<()>(cmd("ZREM").arg(self.apps_key()).arg(position(app))).await?;
        Ok(deleted)
    }

    /// Adds apps to the list, given their stored records. One that this version cannot read is left out.
    pub(crate) async fn add_to_list(self, records: impl Iterator<Item = &str>) -> Result<(), StoreError> {
        let apps = Vec::from_iter(records.filter_map(|record| decode::<App>(record.as_bytes()).ok()));
        self.store.aliases().enter(&apps).await?;
        let members =
            Vec::from_iter(apps.iter().filter(|app| app.id != ids::SYSTEM_APP).map(|app| (0, position(app))));
        if members.is_empty() {
            return Ok(());
        }
        self.store.query(cmd("ZADD").arg(self.apps_key()).arg(members)).await
    }

    /// Without the system app, and perhaps with some that are gone.
    pub async fn count(self) -> Result<usize, StoreError> {
        self.store.query(cmd("ZCARD").arg(self.apps_key())).await
    }

    /// The id of every app, the system app included, and perhaps of some that are gone.
    pub async fn ids(self) -> Result<BTreeSet<String>, StoreError> {
        self.store.journal().read_trusted::<()>(APP_LIST, "all", "EXISTS").await?;
        self.ids_even_if_untrusted().await
    }

    /// The same, even while Redis waits to be restored and some may be missing.
    pub async fn ids_even_if_untrusted(self) -> Result<BTreeSet<String>, StoreError> {
        let mut ids = BTreeSet::from([ids::SYSTEM_APP.to_owned()]);
        let mut from = "-".to_owned();
        loop {
            let mut page = cmd("ZRANGEBYLEX");
            page.arg(self.apps_key()).arg((&from, "+", "LIMIT", 0, 1000));
            let entries: Vec<String> = self.store.query(&page).await?;
            let Some(last) = entries.last() else { return Ok(ids) };
            from = format!("({last}");
            ids.extend(entries.iter().filter_map(|entry| Some(entry.split_once(':')?.1.to_owned())));
        }
    }

    /// Up to `limit` apps from just after `after`, and where to go on from.
    pub async fn list(
        self,
        order: Order,
        after: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<App>, Option<String>), StoreError> {
        let mut apps = Vec::new();
        let (command, start, end) = match order {
            Order::NewestFirst => ("ZREVRANGEBYLEX", "+", "-"),
            Order::OldestFirst => ("ZRANGEBYLEX", "-", "+"),
        };
        let mut from = after.map_or(start.into(), |position| format!("({position}"));
        // One more than asked for tells whether there is another page.
        while apps.len() <= limit {
            let page = (command, &from, end, "LIMIT", 0, limit + 1);
            let entries: Vec<String> = self.store.journal().read_trusted(APP_LIST, "all", page).await?;
            let Some(last) = entries.last() else { break };
            from = format!("({last}");
            let reads = entries.iter().map(|entry| self.get(entry.split_once(':').map_or("", |(_, id)| id)));
            let found = futures_util::future::try_join_all(reads).await?.into_iter().zip(&entries);
            apps.extend(
                found.filter_map(|(app, entry)| Some(app?.value).filter(|app| position(app) == *entry)),
            );
        }
        let more = apps.len() > limit;
        apps.truncate(limit);
        let next = apps.last().filter(|_| more).map(position);
        Ok((apps, next))
    }
}
