//! Prints an attempt's request and response, for people or as a curl command.

use hookladder_shared::text;
use serde_json::Value;

/// Inside single quotes, a POSIX shell gives no character a meaning.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn header_lines(headers: &Value) -> Option<Vec<String>> {
    headers.as_object()?.iter().map(|(name, value)| Some(format!("{name}: {}", value.as_str()?))).collect()
}

/// As `printf %b` reads it. Only characters that are safe on a terminal stand for themselves.
fn for_printf(body: &str) -> String {
    let escape = |character: char| match character {
        '\\' => r"\\".into(),
        _ if text::steers_terminal(character) => {
            character.to_string().bytes().map(|byte| format!("\\0{byte:03o}")).collect()
        }
        _ => character.to_string(),
    };
    body.chars().map(escape).collect()
}

/// `None` if a part of the request is no longer known. The body goes on standard input, since a program's argument may
/// have only 128 KiB and no NUL. `printf` is built into the shell.
pub fn curl(request: &Value) -> Option<String> {
    let headers =
        header_lines(&request["headers"])?.into_iter().map(|header| format!("-H {}", quoted(&header)));
    let (url, body) = (quoted(request["url"].as_str()?), quoted(&for_printf(request["body"].as_str()?)));
    let lines = [format!("printf %b {body} | curl --globoff {url}")]
        .into_iter()
        .chain(headers)
        .chain(["--data-binary @-".into()]);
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
