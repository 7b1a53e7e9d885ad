//! `hookladder import svix`
//!
//! It reads from Svix and writes to our own Svix routes, always with PUT under the id that Svix gave. So ids stay the
//! same, and a second run changes only what has changed at Svix.

mod server;

use std::cell::Cell;

use anyhow::{Context, ensure};
use futures_util::TryStreamExt;
use hookladder_shared::event::pattern::{TYPE_RULE, is_event_type};
use indicatif::ProgressBar;
use reqwest::{Method, Url};
use serde_json::{Value, json};

use self::server::Server;
use crate::client::{Client, Connection, refusal, segment};
use crate::output::cell;
use crate::output::print;

/// How many apps or event types are copied at a time.
const AT_ONCE: usize = 16;

#[derive(clap::Args)]
#[command(next_help_heading = "From Svix")]
pub struct FromSvix {
    /// The Svix server's address
    #[arg(long, value_name = "URL")]
    pub from: Option<Url>,
    /// Its token
    #[arg(long, env = "SVIX_AUTH_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    from_token: Option<String>,
    /// Read everything and say what cannot be carried over, but change nothing
    #[arg(long, requires = "from")]
    dry_run: bool,
    /// How many rows to ask Svix for at a time
    #[arg(long, default_value_t = 250, value_parser = clap::value_parser!(u8).range(1..=250), value_name = "ROWS")]
    page_size: u8,
}

struct Importer {
    svix: Server,
    /// A dry run has none.
    hookladder: Option<Server>,
    page_size: u8,
    bar: ProgressBar,
    event_types: Cell<u64>,
    apps: Cell<u64>,
    endpoints: Cell<u64>,
    left_out: Cell<u64>,
}

pub async fn run(source: &Url, options: &FromSvix, connection: &Connection) -> anyhow::Result<()> {
    ensure!(source.scheme().starts_with("http"), "--from must look like https://api.eu.svix.com");
    let token = options.from_token.as_deref().context("give Svix's token in SVIX_AUTH_TOKEN")?;
    let client = (!options.dry_run).then(|| connection.client()).transpose()?;
    let importer = Importer {
        svix: Server { name: "Svix", client: Client::new(source.as_str(), token)? },
        hookladder: client.map(|client| Server { name: "Hookladder", client }),
        page_size: options.page_size,
        bar: ProgressBar::new(0),
        event_types: Cell::default(),
        apps: Cell::default(),
        endpoints: Cell::default(),
        left_out: Cell::default(),
    };
    let result = importer.copy_everything().await;
    importer.bar.finish_and_clear();
    println!(
        "{} {} event types, {} apps and {} endpoints.",
        if options.dry_run { "Would copy" } else { "Copied" },
        importer.event_types.get(),
        importer.apps.get(),
        importer.endpoints.get()
    );
    if importer.endpoints.get() > 0 {
        eprintln!(
            "Svix does not tell which endpoints have client certificates or authorities of their own, and may not tell of OAuth. Set `tls` and `oauth2` again on those that do."
        );
    }
    result.context("the import stopped early, and it is safe to run it again")?;
    let left_out = importer.left_out.get();
    ensure!(left_out == 0, "some were left out ({left_out}); the lines above say why");
    Ok(())
}

/// Whether a refusal concerns only one thing, so that the import can go on with the others.
fn is_about_one_thing(error: &anyhow::Error) -> bool {
    matches!(refusal(error), Some(400 | 404 | 409 | 413 | 422))
}

/// `None` if the server does not have the thing, or does not show it.
fn if_shown(answer: anyhow::Result<Value>) -> anyhow::Result<Option<Value>> {
    match answer {
        Err(error) if matches!(refusal(&error), Some(403..=405)) => Ok(None),
        answer => answer.map(Some),
    }
}

fn id_of(row: &Value) -> anyhow::Result<&str> {
    segment(row["id"].as_str().unwrap_or_default())
}

impl Importer {
    async fn copy_everything(&self) -> anyhow::Result<()> {
        let event_types =
            self.svix.list("/event-type", &["include_archived", "with_content"], self.page_size);
        let event_types: Vec<Value> = event_types.try_collect().await?;
        let apps: Vec<Value> = self.svix.list("/app", &[], self.page_size).try_collect().await?;
        self.bar.set_length((event_types.len() + apps.len()) as u64);
        // Types come first, as an endpoint may list only those that are registered.
        self.for_each(&event_types, async |event_type| self.copy_event_type(event_type).await).await?;
        self.for_each(&apps, async |app| self.copy_app(app).await).await
    }

    async fn for_each(
        &self,
        rows: &[Value],
        copy: impl AsyncFn(&Value) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let copy_and_count = async |row| copy(row).await.inspect(|()| self.bar.inc(1));
        futures_util::stream::iter(rows.iter().map(Ok)).try_for_each_concurrent(AT_ONCE, copy_and_count).await
    }

    /// Tells of something that was not carried over. `thing` is its path at Svix.
    fn report(&self, thing: &str, text: &str) {
        self.bar.suspend(|| drop(print(&format!("{}: {text}", thing.trim_start_matches('/')))));
    }

    fn leave_out(&self, thing: &str, reason: &str) {
        self.left_out.update(|count| count + 1);
        self.report(thing, &format!("left out: {reason}"));
    }

    /// Returns whether Hookladder took it.
    async fn write(&self, method: Method, path: &str, body: &Value) -> anyhow::Result<bool> {
        let Some(hookladder) = &self.hookladder else { return Ok(true) };
        match hookladder.call(method, path, &[], Some(body)).await {
            Err(error) if is_about_one_thing(&error) => {
                self.leave_out(path, &error.to_string());
                Ok(false)
            }
            answer => answer.map(|_| true),
        }
    }

    async fn copy_event_type(&self, event_type: &Value) -> anyhow::Result<()> {
        let name = cell("", &event_type["name"]);
        let path = format!("/event-type/{}", name.replace('/', "%2F"));
        if !is_event_type(&name) {
            self.leave_out(&path, &format!("its name must be {TYPE_RULE}"));
        } else if self.write(Method::PUT, &path, event_type).await? {
            self.event_types.update(|count| count + 1);
        }
        Ok(())
    }

    async fn copy_app(&self, app: &Value) -> anyhow::Result<()> {
        let path = format!("/app/{}", id_of(app)?);
        if !self.write(Method::PUT, &path, app).await? {
            return Ok(());
        }
        self.apps.update(|count| count + 1);
        let path = format!("{path}/endpoint");
        let copy = async |endpoint: Value| {
            self.copy_endpoint(&format!("{path}/{}", id_of(&endpoint)?), endpoint.clone()).await
        };
        match self.svix.list(&path, &[], self.page_size).try_for_each(copy).await {
            // Someone has deleted it at Svix since it was listed.
            Err(error) if refusal(&error) == Some(404) => self.leave_out(&path, &error.to_string()),
            result => result?,
        }
        Ok(())
    }

    async fn copy_endpoint(&self, path: &str, mut endpoint: Value) -> anyhow::Result<()> {
        let read = async |part: &str| {
            if_shown(self.svix.get(&format!("{path}/{part}")).await).map(Option::unwrap_or_default)
        };
        let (secret, headers, transformation) =
            (read("secret").await?, read("headers").await?, read("transformation").await?);

        // What would make its receiver refuse or misread a request.
        let mut obstacles = Vec::new();
        match secret["key"].as_str() {
            Some(key) if key.starts_with("whsec_") => endpoint["secret"] = key.into(),
            Some(_) => {
                obstacles.push("it signs with an Ed25519 key, so give its receiver the new secret".to_owned())
            }
            None => obstacles.push("Svix did not show its secret, so give its receiver the new one".into()),
        }
        if headers["sensitive"].as_array().is_some_and(|names| !names.is_empty()) {
            obstacles.push(format!(
                "Svix masks these headers, so set them again: {}",
                cell("", &headers["sensitive"])
            ));
        }
        if headers.is_null() {
            obstacles.push("Svix did not show its headers, so set them again if it has any".into());
        }
        if transformation["enabled"] == true {
            obstacles.push("its transformation is not carried over".into());
        }
        if read("oauth").await?.as_object().is_some_and(|settings| !settings.is_empty()) {
            obstacles.push("it uses OAuth, which is not carried over, so set its `oauth2`".into());
        }
        if !obstacles.is_empty() && endpoint["disabled"] != true {
            endpoint["disabled"] = (!self.is_enabled_here(path).await?).into();
        }

        // Only a new endpoint takes these, so none is created without its headers.
        endpoint["headers"] = headers["headers"].clone();
        if !self.write(Method::PUT, path, &endpoint).await? {
            return Ok(());
        }
        self.endpoints.update(|count| count + 1);
        // A patch leaves the headers alone that someone has set here since the last run.
        if headers["headers"].as_object().is_some_and(|headers| !headers.is_empty()) {
            self.write(Method::PATCH, &format!("{path}/headers"), &json!({"headers": headers["headers"]}))
                .await?;
        }
        let state =
            if endpoint["disabled"] == true { "disabled until you enable it" } else { "stays enabled" };
        obstacles.iter().for_each(|obstacle| self.report(path, &format!("{state}: {obstacle}")));
        Ok(())
    }

    /// Whether an earlier run copied the endpoint, and someone has enabled it since.
    async fn is_enabled_here(&self, path: &str) -> anyhow::Result<bool> {
        let Some(hookladder) = &self.hookladder else { return Ok(false) };
        Ok(if_shown(hookladder.get(path).await)?.is_some_and(|endpoint| endpoint["disabled"] == false))
    }
}
