//! Reads a token server's answer, in the forms that real servers give.

use std::time::Duration;

use hookladder_model::sent_request::MASK;
use hookladder_shared::text;
use hookladder_shared::time::{DAY, HOUR};
use serde_json::Value;
use tokio::time::Instant;
use url::form_urlencoded;

use crate::Reply;
use crate::tokens::Issued;

const MAX_TOKEN_BYTES: usize = 8 << 10;
const LIFETIME_IF_UNSTATED: Duration = HOUR;
const LONGEST_LIFETIME: Duration = DAY.saturating_mul(365);

/// Tokens of these types work only together with a proof that the sender holds a key. Any other is sent as Bearer.
const TYPES_THAT_NEED_PROOF: [&str; 3] = ["dpop", "mac", "pop"];

/// A field that explains an error has one of these in its name, and does not end in one of the others.
const ERROR_WORDS: [&str; 7] = ["description", "detail", "error", "fault", "message", "reason", "title"];
const ERROR_REFERENCES: [&str; 4] = ["id", "link", "uri", "url"];

/// Each message is for the webhook's owner, and none repeats a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum NoToken {
    #[error("the token server answered {status} ({said}); {advice}")]
    Refused { status: u16, said: String, advice: &'static str },
    #[error(
        "the token server gave a token of the type {0}, which needs a proof of possession; set the client up for Bearer tokens"
    )]
    NeedsProof(&'static str),
    #[error(
        "the token is longer than 8 KiB, or is not printable text; have the token server put fewer claims in it"
    )]
    Unusable,
}

/// An error never repeats any of the `secrets`.
pub fn read(reply: &Reply, asked_at: Instant, secrets: &[String]) -> Result<Issued<String>, NoToken> {
    let body = reply.body.trim_start_matches('\u{FEFF}').trim();
    let answer = parse(body);
    let is_success = (200..300).contains(&reply.status);
    let Some(token) = answer["access_token"].as_str().filter(|token| is_success && !token.is_empty()) else {
        // Parsing can change how a secret is spelled, so it is masked before that and after.
        let mask =
            |text: &str| secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, MASK));
        return Err(refusal(reply.status, &mask(&complaint(&mask(body), is_success))));
    };
    let token_type = answer["token_type"].as_str().unwrap_or_default();
    if let Some(name) = TYPES_THAT_NEED_PROOF.into_iter().find(|name| name.eq_ignore_ascii_case(token_type)) {
        return Err(NoToken::NeedsProof(name));
    }
    if token.len() > MAX_TOKEN_BYTES || token.contains(char::is_control) {
        return Err(NoToken::Unusable);
    }
    let seconds =
        answer["expires_in"].as_f64().or_else(|| answer["expires_in"].as_str()?.trim().parse().ok());
    let stated =
        seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).filter(|it| !it.is_zero());
    let lifetime = stated.unwrap_or(LIFETIME_IF_UNSTATED).min(LONGEST_LIFETIME);
    Ok(Issued::new(token.into(), asked_at, lifetime))
}

/// JSON or a form. Anything else is null.
fn parse(body: &str) -> Value {
    let is_form = body.contains('=') && !body.contains([' ', '<']);
    serde_json::from_str(body).unwrap_or_else(|_| match is_form {
        true => Value::from_iter(form_urlencoded::parse(body.as_bytes()).into_owned()),
        false => Value::Null,
    })
}

/// What an answer without a token says is wrong.
fn complaint(body: &str, is_success: bool) -> String {
    let (answer, mut words) = (parse(body), Vec::new());
    add_error_words(&mut words, &answer);
    match answer {
        _ if !words.is_empty() => words.join(": "),
        _ if body.starts_with('<') => "a web page".into(),
        // The unknown body of a success may be the token itself.
        _ if is_success || body.is_empty() => "no `access_token`".into(),
        Value::Null => body.into(),
        _ => answer.to_string(),
    }
}

fn add_error_words<'a>(words: &mut Vec<&'a str>, answer: &'a Value) {
    match answer {
        Value::String(text) if !text.is_empty() && !words.contains(&text.as_str()) => words.push(text),
        Value::Array(items) => items.iter().for_each(|item| add_error_words(words, item)),
        Value::Object(members) => {
            for (name, value) in members {
                let name = name.to_lowercase();
                if ERROR_WORDS.iter().any(|word| name.contains(word))
                    && !ERROR_REFERENCES.iter().any(|end| name.ends_with(end))
                {
                    add_error_words(words, value);
                }
            }
        }
        _ => {}
    }
}

fn refusal(status: u16, said: &str) -> NoToken {
    let advice = match status {
        429 | 500.. => "it is asked again after a pause",
        _ if said.contains("invalid_scope") => "check the scope, and that the client is allowed it",
        _ if said.contains("invalid_target") || said.contains("invalid_resource") => {
            "check the resource and the audience"
        }
        _ if said.contains("unauthorized_client") || said.contains("unsupported_grant_type") => {
            "allow the client to use the client credentials grant"
        }
        _ if status == 401 || said.contains("invalid_client") => {
            "check the client id and secret, and whether the server wants them in a header or in the body (`client_auth`)"
        }
        ..400 | 404 | 405 => "check that the token URL is the server's token endpoint",
        _ => "check the webhook's OAuth settings",
    };
    NoToken::Refused { status, said: text::readable(said.as_bytes(), 300), advice }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_answer(status: u16, body: &str) -> Result<(String, u64), String> {
        let (reply, now) = (Reply { status, body: body.into(), ..Reply::default() }, Instant::now());
        let token =
            read(&reply, now, &["hush".into(), "ab+cd/ef".into()]).map_err(|error| error.to_string())?;
        Ok((token.token, (token.use_until - now).as_secs()))
    }

    #[test]
    fn it_takes_the_answers_that_real_servers_give() {
        for (rest, seconds) in [
            (r#","token_type":"Bearer","expires_in":86400"#, 86_340),
            (r#","token_type":"bearer","expires_in":"3599""#, 3539),
            (r#","token_type":"BearerToken","expires_in":60.0"#, 54),
            (r#","expires_in":null"#, 3540),
            (r#","expires_in":-1"#, 3540),
            ("", 3540),
        ] {
            assert_eq!(
                read_answer(200, &format!(r#"{{"access_token":"t"{rest}}}"#)),
                Ok(("t".into(), seconds)),
                "{rest}"
            );
        }
        assert_eq!(read_answer(200, "access_token=a%2Bb&expires_in=60"), Ok(("a+b".into(), 54)));
    }

    #[test]
    fn an_error_has_the_servers_own_words_and_no_secret() {
        for (status, body, cause) in [
            (200, "<html>", "(a web page); check that the token URL"),
            (502, r#"<title>Bad</title><body bgcolor="white">"#, "(a web page)"),
            (400, "error: bad client_secret=ab+cd/ef", "(error: bad client_secret=***)"),
            (400, "error=bad:ab+cd/ef", "(bad:***)"),
            (400, r#"{"received":"ab+cd\/ef"}"#, r#"({"received":"***"})"#),
            (200, "eyJhbGciOi", "(no `access_token`)"),
            (200, r#"{"access_token":"t","token_type":"DPoP"}"#, "proof of possession"),
            (
                401,
                r#"{"error":"invalid_client","error_description":"hush is wrong"}"#,
                "(invalid_client: *** is wrong)",
            ),
            (
                400,
                r#"{"errorCode":"invalid_client","errorSummary":"Bad id","errorId":"oae1"}"#,
                "(invalid_client: Bad id)",
            ),
            (400, r#"{"errors":[{"message":"No such client"}]}"#, "(No such client)"),
            (200, "error=bad_code&error_description=Too+old", "(bad_code: Too old)"),
            (403, "Forbidden for hush", "(Forbidden for ***)"),
        ] {
            let error = read_answer(status, body).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
