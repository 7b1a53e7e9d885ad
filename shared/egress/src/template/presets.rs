//! Messages for chat tools, from any event: its type, a line for each value in its data, its id and its time.
//!
//! An event's text goes only into the parts of a message that a service shows without reading markup.

use std::collections::BTreeMap;

use hookladder_shared::{Event, text};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::chat::ChatService;

/// With these, all lines together fit Teams' 28 KB. Slack and Discord allow less, and get as many lines as fit.
const MAX_LINES: usize = 25;
const MAX_LINE_BYTES: usize = 200;

/// Deeper values are shown as JSON.
const MAX_DEPTH: usize = 4;

/// The services' limits are in characters, and no character is shorter than a byte.
const SLACK_HEADER: usize = 150;
const SLACK_SECTION: usize = 3000;
const DISCORD_CONTENT: usize = 2000;
const DISCORD_NO_LINK_PREVIEWS: u8 = 4;

const MORE: &str = "…";

/// `text` on one short line, without the characters that could hide or reorder it.
fn one_line(text: &str) -> String {
    let is_invisible =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    let start = text::clip(text, MAX_LINE_BYTES);
    start.replace(is_invisible, " ") + if start.len() < text.len() { MORE } else { "" }
}

/// Adds `path: value` for each value in `json`, until there is one line too many.
fn add_lines(lines: &mut Vec<String>, path: &str, json: &str, depth: usize) {
    let members: Vec<(String, &RawValue)> = match json.as_bytes().first().filter(|_| depth < MAX_DEPTH) {
        Some(b'{') => serde_json::from_str::<BTreeMap<_, _>>(json).into_iter().flatten().collect(),
        Some(b'[') => {
            let items = serde_json::from_str::<Vec<_>>(json).into_iter().flatten().take(MAX_LINES + 1);
            items.enumerate().map(|(index, item)| (index.to_string(), item)).collect()
        }
        _ => Vec::new(),
    };
    if members.is_empty() {
        let value = serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into());
        lines.push(one_line(&format!("{}: {value}", if path.is_empty() { "data" } else { path })));
    }
    for (name, value) in members {
        if lines.len() <= MAX_LINES {
            add_lines(
                lines,
                &if path.is_empty() { name } else { format!("{path}.{name}") },
                value.get(),
                depth + 1,
            );
        }
    }
}

/// As many whole lines as fit in `max_bytes`.
fn fit(lines: impl Iterator<Item = String>, max_bytes: usize) -> String {
    let mut text = String::new();
    for line in lines {
        if text.len() + line.len() + 1 + MORE.len() > max_bytes {
            return text + MORE;
        }
        text.extend([&line, "\n"]);
    }
    text.trim_end().into()
}

impl ChatService {
    pub fn render(self, event: &Event) -> String {
        let mut lines = Vec::new();
        add_lines(&mut lines, "", event.data(), 0);
        if let Some(extra) = lines.get_mut(MAX_LINES) {
            *extra = MORE.into();
        }
        // A type and an id have no characters but letters, digits and `_-./:`.
        let (title, footer) = (event.event_type(), format!("{} · {:.0}", event.key(), event.occurred_at()));
        let message = match self {
            Self::Slack => slack(title, &lines, &footer),
            Self::Discord => discord(title, &lines, &footer),
            Self::Teams => teams(title, &lines, &footer),
        };
        message.to_string()
    }
}

fn slack(title: &str, lines: &[String], footer: &str) -> Value {
    let plain = |text: &str| json!({"type": "plain_text", "text": text, "emoji": false});
    let escaped =
        lines.iter().map(|line| line.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"));
    json!({
        "text": title, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false,
        "blocks": [
            {"type": "header", "text": plain(text::clip(title, SLACK_HEADER))},
            {"type": "section", "text": plain(&fit(escaped, SLACK_SECTION))},
            {"type": "context", "elements": [plain(footer)]},
        ],
    })
}

/// Discord reads no markup inside a code block, and only a backtick can end one.
fn discord(title: &str, lines: &[String], footer: &str) -> Value {
    let (before, after) = (format!("**`{title}`**\n```\n"), format!("\n```\n`{footer}`"));
    let lines =
        fit(lines.iter().map(|line| line.replace('`', "'")), DISCORD_CONTENT - before.len() - after.len());
    json!({"content": before + &lines + &after, "allowed_mentions": {"parse": []}, "flags": DISCORD_NO_LINK_PREVIEWS})
}

/// An Adaptive Card. Teams reads Markdown in a `TextBlock`, but not in a `TextRun`.
fn teams(title: &str, lines: &[String], footer: &str) -> Value {
    let block =
        |run: Value, spacing: &str| json!({"type": "RichTextBlock", "spacing": spacing, "inlines": [run]});
    let mut body = vec![block(
        json!({"type": "TextRun", "text": title, "weight": "Bolder", "size": "Medium"}),
        "Default",
    )];
    body.extend(lines.iter().map(|line| block(json!({"type": "TextRun", "text": line}), "None")));
    body.push(block(
        json!({"type": "TextRun", "text": footer, "isSubtle": true, "size": "Small"}),
        "Default",
    ));
    let card = json!({"type": "AdaptiveCard", "version": "1.2", "body": body});
    json!({"type": "message", "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}]})
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(preset: ChatService, event_type: &str, data: &Value) -> Value {
        serde_json::from_str(&preset.render(&Event::new(event_type, data).unwrap().with_id("e".repeat(128))))
            .unwrap()
    }

    #[test]
    fn any_event_fits_each_service() {
        let many =
            |text: &str| Value::from_iter((0..100).map(|number| (format!("k{number}"), text.repeat(500))));
        for data in
            [many("&"), many("🎉"), many("\""), json!(vec![0; 5000]), json!(""), json!({}), Value::Null]
        {
            let [slack, discord, teams] = [ChatService::Slack, ChatService::Discord, ChatService::Teams]
                .map(|it| render(it, &"t".repeat(255), &data));
            let length = |text: &Value| text.as_str().unwrap().encode_utf16().count();
            assert_eq!(length(&slack["blocks"][0]["text"]["text"]), 150);
            assert!((1..=3000).contains(&length(&slack["blocks"][1]["text"]["text"])));
            assert!(length(&discord["content"]) <= 2000 && teams.to_string().len() < 28_000);
        }
    }

    #[test]
    fn a_payload_can_mention_nobody_and_forge_no_link_or_line() {
        let data =
            json!({"a": {"b": [1.5]}, "note": "<!channel> <https://x|y>\n```@everyone [y](https://x)"});
        let slack = render(ChatService::Slack, "a", &data);
        let text = "a.b.0: 1.5\nnote: &lt;!channel&gt; &lt;https://x|y&gt; ```@everyone [y](https://x)";
        assert_eq!(slack["blocks"][1]["text"], json!({"type": "plain_text", "text": text, "emoji": false}));
        let discord = render(ChatService::Discord, "a", &data);
        let parts = Vec::from_iter(discord["content"].as_str().unwrap().split("```"));
        assert!(
            parts.len() == 3
                && parts[1].contains("@everyone [y]")
                && discord["allowed_mentions"]["parse"] == json!([])
        );
        let teams = render(ChatService::Teams, "a", &data);
        let run = &teams["attachments"][0]["content"]["body"][2]["inlines"][0];
        assert!(run["type"] == "TextRun" && run["text"].as_str().unwrap().ends_with("[y](https://x)"));
    }
}
