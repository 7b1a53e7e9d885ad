//! Prints an attempt's request and response, for people or as a curl command.

use std::io::{IsTerminal, Write};

use serde_json::Value;

/// Inside single quotes, a POSIX shell gives no character a meaning.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn header_lines(headers: &Value) -> Option<Vec<String>> {
    headers.as_object()?.iter().map(|(name, value)| Some(format!("{name}: {}", value.as_str()?))).collect()
}

/// `None` if a part of the request is no longer known.
pub fn curl(request: &Value) -> Option<String> {
    let headers =
        header_lines(&request["headers"])?.into_iter().map(|header| format!("-H {}", quoted(&header)));
    let (url, body) = (quoted(request["url"].as_str()?), quoted(request["body"].as_str()?));
    let lines =
        [format!("curl --globoff {url}")].into_iter().chain(headers).chain([format!("--data-raw {body}")]);
    Some(Vec::from_iter(lines).join(" \\\n  "))
}

/// The request and the response, much as they were on the wire.
pub fn describe(attempt: &Value) -> String {
    let known = |value: &Value, what: &str| {
        value.as_str().map_or_else(|| format!("({what} is no longer known)"), str::to_owned)
    };
    let headers = |headers: &Value| {
        header_lines(headers).map_or("(the headers are no longer known)".into(), |lines| lines.join("\n"))
    };
    let request = &attempt["request"];
    let response = match attempt["status"].as_u64() {
        Some(status) => format!(
            "HTTP {status}\n{}\n\n{}",
            headers(&attempt["response_headers"]),
            known(&attempt["response"], "the body")
        ),
        None => format!("No response: {}", known(&attempt["error"], "the cause")),
    };
    let (url, body) = (known(&request["url"], "the URL"), known(&request["body"], "the body"));
    format!("POST {url}\n{}\n\n{body}\n\n{response}", headers(&request["headers"]))
}

/// Others wrote the text, so nothing in it may steer a terminal. A pipe gets it as it is.
pub fn print(text: &str) -> std::io::Result<()> {
    let mut stdout = std::io::stdout();
    let is_unsafe = |character: char| character.is_control() && !['\n', '\t'].contains(&character);
    let text = if stdout.is_terminal() { text.replace(is_unsafe, " ") } else { text.to_owned() };
    writeln!(stdout, "{text}")
}
