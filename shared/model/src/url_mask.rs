//! Hides the parts of a URL that may be a credential. For many receivers, such as Slack's, knowing the URL is all
//! that it takes to post.

use url::{Position, Url};

const MASK: &str = "***";
const LONGEST_WORD: usize = 13;

/// Whether a segment of a path is like `webhooks`, `order-events` or `v2`.
fn is_plain(segment: &str) -> bool {
    let is_word = |word: &str| {
        let letters = word.strip_suffix(|last: char| last.is_ascii_digit()).unwrap_or(word);
        word.len() <= LONGEST_WORD && letters.bytes().all(|byte| byte.is_ascii_lowercase())
    };
    segment.len() <= 2 * LONGEST_WORD && segment.split(['-', '_', '.']).all(is_word)
}

/// The path's plain segments, and the rest from the first that is not plain.
fn divide_path(url: &Url) -> (Vec<&str>, Vec<&str>) {
    let mut plain = Vec::from_iter(url.path().split('/'));
    let rest = plain.split_off(plain.iter().position(|segment| !is_plain(segment)).unwrap_or(plain.len()));
    (plain, rest)
}

/// The segments and the values in the query that [`mask`] hides.
pub fn secret_parts(url: &Url) -> impl Iterator<Item = &str> {
    let pairs = url.query().into_iter().flat_map(|query| query.split('&'));
    divide_path(url)
        .1
        .into_iter()
        .chain(pairs.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value)))
}

/// Whether a `#`, `/` or `?` in a password has ended the URL's host too early. In
/// `https://shop:2024#hush@host/in`, a parser takes `shop` for the host and `2024` for the port.
pub fn has_misread_password(url: &str) -> bool {
    let Some((scheme, rest)) = url.split_once("://") else { return false };
    let (authority, rest) = rest.split_at(rest.find(['#', '/', '\\', '?']).unwrap_or(rest.len()));
    let Some((before_at, _)) = rest.split_once('@').filter(|_| authority.contains(':')) else { return false };
    // A fragment is never sent, so it has no other use for an `@`. A path or a query has, as in
    // `https://example.com:8443/ann@example.com` and `http://api:8080/in?to=ann@example.com`.
    let host = authority.rsplit('@').next().and_then(|host| host.split(':').next()).unwrap_or_default();
    // Plain HTTP reaches only the operator's own networks, where a service's name is often one word.
    let looks_like_a_host = host.contains(['.', '[']) || host == "localhost" || scheme == "http";
    let looks_like_a_password = before_at.len() > 1 && !before_at[1..].contains(['/', '=']);
    before_at.contains('#') || (!looks_like_a_host && looks_like_a_password)
}

pub fn origin_only(text: &str) -> String {
    let url = Url::parse(text).ok().filter(|url| url.has_host() && !has_misread_password(text));
    url.map_or_else(|| MASK.into(), |url| format!("{}/{MASK}", url.origin().ascii_serialization()))
}

pub fn mask(text: &str) -> String {
    let Ok(url) = Url::parse(text) else { return MASK.into() };
    let (mut path, secret) = divide_path(&url);
    path.extend(secret.first().map(|_| MASK));
    let user = if url.authority().contains('@') { "***@" } else { "" };
    let query = if url[Position::AfterPath..].is_empty() { "" } else { "?***" };
    if secret.is_empty() && user.is_empty() && query.is_empty() {
        return text.into();
    }
    format!(
        "{}://{user}{}{}{query}",
        url.scheme(),
        &url[Position::BeforeHost..Position::AfterPort],
        path.join("/")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_words_stay_and_all_from_the_first_other_part_goes() {
        for (url, masked) in [
            ("https://example.com", "https://example.com"),
            (
                "https://example.com:8443/api/v2/order-events.php",
                "https://example.com:8443/api/v2/order-events.php",
            ),
            ("https://example.com/services/T01/B02/abc", "https://example.com/services/***"),
            ("https://example.com/hooks/catch/1234/abcdef/", "https://example.com/hooks/catch/***"),
            ("https://example.com/qwertzuiopasdfghjk", "https://example.com/***"),
            ("https://ann:pw@example.com/in?key=1#x", "https://***@example.com/in?***"),
        ] {
            assert_eq!(mask(url), masked);
        }
    }
}
