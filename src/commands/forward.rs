//! `hookladder listen --forward-to`: an app's stream, as signed requests to a local handler.

use std::io::Write;

use anyhow::{Context as _, anyhow};
use hookladder_egress::describe;
use hookladder_shared::event::Limits;
use hookladder_shared::profile::key::Key;
use hookladder_shared::profile::render::Context;
use hookladder_shared::{Event, Profile, ids, time};
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use reqwest::{Method, StatusCode, Url};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::client::{App, Client};
use crate::follow::{Follower, Frame};

/// What the API says of the app.
#[derive(Deserialize)]
pub struct About {
    pub profile: String,
    client_id: String,
}

pub struct Forwarder<'a> {
    pub client: &'a Client,
    pub app: App,
    pub about: About,
    pub profile: &'a Profile,
    pub keys: Vec<Key>,
    pub url: Url,
}

/// Reads `localhost:3000/hooks` as a URL too.
pub fn local_url(text: &str) -> anyhow::Result<Url> {
    let url =
        Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{}", text.trim()) });
    url.ok()
        .filter(|url| url.scheme().starts_with("http"))
        .context("expected a URL such as localhost:3000/hooks")
}

impl Forwarder<'_> {
    /// Sends each event once, in order.
    pub async fn run(self, patterns: Option<String>) -> anyhow::Result<()> {
        let http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let http = http.timeout(self.profile.policy.timeout).build()?;
        let mut follower = Follower::open(self.client, &self.app, patterns, None).await?;
        println!(
            "Forwarding the events of {} in the {} profile. Ctrl-C stops.",
            self.app.app_id,
            self.profile.name()
        );
        loop {
            let frame = follower.next().await?;
            let outcome =
                self.forward(&http, &frame).await.map_or_else(|error| error.to_string(), |it| it.to_string());
            writeln!(std::io::stdout(), "{:>6}  {}  {outcome}", frame.sequence, frame.event_type)?;
        }
    }

    /// A frame has only the body, and headers need the event's id and attributes.
    async fn event(&self, sequence: u64) -> anyhow::Result<Event> {
        #[derive(Deserialize)]
        struct Page {
            events: Vec<Box<RawValue>>,
            gap: bool,
        }
        let request = self.client.request(Method::GET, &(self.app.path()? + "/events"));
        let request = request.query(&[("after", sequence.saturating_sub(1)), ("limit", 1)]);
        let page: Page = self.client.send(request).await?.json().await?;
        let logged = page.events.first().filter(|_| !page.gap).context("it has left the log")?;
        Ok(Event::parse(logged.get().as_bytes(), Limits::NONE)?)
    }

    async fn forward(&self, http: &reqwest::Client, frame: &Frame) -> anyhow::Result<StatusCode> {
        let (event, app_id) = (&self.event(frame.sequence).await?, &self.app.app_id);
        let delivery_id = &ids::delivery(app_id, event.key(), "");
        let context =
            Context { event, app_id, client_id: &self.about.client_id, delivery_id, now: time::now() };
        let is_apps_own = self.profile.name() == self.about.profile;
        let body = if is_apps_own { frame.body.clone() } else { self.profile.render_body(&context) };
        let mut headers = HeaderMap::new();
        self.profile.sign(&context, &[body.as_bytes()], &self.keys.iter().collect::<Vec<_>>(), &mut headers);
        let request =
            http.post(self.url.clone()).header(CONTENT_TYPE, &self.profile.content_type).headers(headers);
        Ok(request.body(body).send().await.map_err(|error| anyhow!(describe(error)))?.status())
    }
}
