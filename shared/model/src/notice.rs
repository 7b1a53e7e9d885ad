//! What an app's contacts are told by e-mail, and how that travels: as an event of the system app, to a webhook of its own.

use hookladder_shared::profile::STANDARD;
use hookladder_shared::secret::Secret;
use hookladder_shared::text;
use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::app::App;
use crate::rules::Rules;
use crate::webhook::Webhook;

pub const MAX_CONTACTS: usize = 5;

/// The type of the events whose `data` is a [`Mail`].
pub const MAIL_TYPE: &str = "notice.mail";
/// The id and the URL of the webhook that gets them. The API refuses such a URL, so no other webhook has it.
pub const MAIL_WEBHOOK: &str = "mail";
pub const MAIL_URL: &str = "mailto:contacts";

#[derive(Serialize, Deserialize)]
pub struct Mail {
    pub to: String,
    pub subject: String,
    pub text: String,
}

pub fn mail_webhook(system_app: &App, rules: Rules<'_>, now: Millis) -> Result<Webhook, Invalid> {
    let url = Secret::new(MAIL_URL);
    let mut webhook = Webhook::with_defaults(MAIL_WEBHOOK.into(), system_app, STANDARD, url, rules, now)?;
    webhook.description = "Sends the e-mails to customers, through smtp_url".into();
    webhook.subscription.events = vec![MAIL_TYPE.into()];
    Ok(webhook)
}

/// The addresses without white space around them, each once.
pub(crate) fn read_contacts(given: &[String]) -> Result<Vec<String>, Invalid> {
    Invalid::unless(
        given.len() <= MAX_CONTACTS,
        "contact_emails",
        &format!("may list {MAX_CONTACTS} addresses"),
    )?;
    let mut addresses: Vec<String> = Vec::new();
    for address in given.iter().map(|address| address.trim()) {
        // The standard allows spaces and more between quotes, but no real address has them.
        if address.len() > 254 || address.contains('"') || address.parse::<lettre::Address>().is_err() {
            let problem =
                format!("has {:?}, not an address such as ops@example.com", text::clip(address, 100));
            return Err(Invalid::new("contact_emails", problem));
        }
        if !addresses.iter().any(|earlier| earlier.eq_ignore_ascii_case(address)) {
            addresses.push(address.to_owned());
        }
    }
    Ok(addresses)
}

pub(crate) fn read_page_url(given: &str) -> Result<String, Invalid> {
    let url = url::Url::parse(given.trim()).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https") && url.as_str().len() <= 2000);
    url.map(String::from).ok_or_else(|| {
        Invalid::new("portal_page_url", "must be an http:// or https:// URL of at most 2000 characters")
    })
}
