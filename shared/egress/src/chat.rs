//! What chat services need besides a body: Discord must be asked to confirm, and each has its own way of saying that a hook is gone.

use serde_json::Value;
use url::Url;

use crate::{Deadline, Failure, Meaning, Post, Reply, Sender};

/// Enough for any of their errors, however little of a response the history keeps.
const ERROR_BYTES: usize = 1024;

/// "Unknown Webhook" and "Invalid Webhook Token".
const DISCORD_REMOVED: [u64; 2] = [10015, 50027];
const SLACK_REMOVED: [&str; 7] = [
    "channel_is_archived",
    "channel_not_found",
    "invalid_token",
    "no_active_hooks",
    "no_service",
    "no_team",
    "team_disabled",
];

#[derive(Clone, Copy, PartialEq)]
pub enum ChatService {
    Slack,
    Discord,
    Teams,
}

impl ChatService {
    /// `name` follows `preset:` in a webhook's template.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "slack" => Some(Self::Slack),
            "discord" => Some(Self::Discord),
            "teams" => Some(Self::Teams),
            _ => None,
        }
    }

    /// The service that a webhook's preset or its host shows it to be for.
    pub fn of(template: Option<&str>, url: &Url) -> Option<Self> {
        let by_preset = template.and_then(|source| Self::named(source.trim().strip_prefix("preset:")?));
        by_preset.or(match url.domain() {
            Some("hooks.slack.com") => Some(Self::Slack),
            Some("discord.com" | "discordapp.com") => Some(Self::Discord),
            _ => None,
        })
    }

    /// Without `wait=true`, Discord answers 204 even if it then drops the message.
    pub fn ask_to_confirm(self, url: &mut Url) {
        if self == Self::Discord && !url.query_pairs().any(|(name, _)| name == "wait") {
            url.query_pairs_mut().append_pair("wait", "true");
        }
    }

    /// The status alone does not tell, as a proxy on the way can answer 404 too.
    fn says_hook_is_removed(self, body: &str) -> bool {
        let json: Value = serde_json::from_str(body).unwrap_or_default();
        match self {
            Self::Slack => SLACK_REMOVED.contains(&body.trim()),
            Self::Discord => json["code"].as_u64().is_some_and(|code| DISCORD_REMOVED.contains(&code)),
            Self::Teams => json["error"]["code"] == "WorkflowNotFound",
        }
    }
}

impl Sender {
    pub(crate) async fn send_to_chat(
        &self,
        post: &Post,
        service: ChatService,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let mut reply = self.exchange(post, deadline, self.kept_bytes.max(ERROR_BYTES)).await?;
        let status = reply.status;
        if (400..500).contains(&status) && service.says_hook_is_removed(&reply.body) {
            reply.meaning = Some(Meaning::Gone(format!(
                "the chat service answered {status}, as this hook has been removed; make a new one there, and put in its URL"
            )));
        }
        Ok(reply.cut_to(self.kept_bytes))
    }
}
