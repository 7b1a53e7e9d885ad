//! The web pages under the conditions in which pages go wrong. Each test runs a scenario of `tests/tools/browser_*.cjs`.

use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Answer, Receiver};
use serde_json::json;

use crate::*;

/// Returns what the scenario prints, and the receiver whose answers are too long to keep.
async fn browse(script: &str, scenario: &str) -> (String, Receiver) {
    let [working, failing] = [200, 500].map(Receiver::answering);
    let wordy = Receiver::with(|_, _| Answer::from(200).body("word ".repeat(2000)));
    let host =
        Receiver::with(|_, _| Answer::from(200).header("content-type", "text/html").body("<p>A product</p>"));
    let world = world()
        .with("EMBED_ORIGINS", format!("http://127.0.0.1:{}", host.port))
        .with("MAX_EVENT_BYTES", "2MiB");
    let (node, authority) = (world.start().await, Authority::create());
    let [certificate, key] =
        ["cert", "key"].map(|name| std::fs::read_to_string(authority.file(name)).unwrap());
    let given = json!({
        "origin": node.url, "token": node.token(), "scenario": scenario, "certificate": certificate, "key": key,
        "working": working.url, "failing": failing.url, "wordy": wordy.url, "host": host.url,
    });
    let mut browser = tools::node(&format!("tests/tools/browser_{script}.cjs"));
    browser.arg(given.to_string());
    (tools::run(browser, "").await, wordy)
}

#[tokio::test]
async fn an_edit_keeps_what_another_tab_has_saved_and_warns_before_it_drops_a_secret() {
    browse("forms", "two_tabs").await;
}

#[tokio::test]
async fn each_mistake_in_a_form_is_named_beside_its_field() {
    browse("forms", "mistakes").await;
}

#[tokio::test]
async fn an_action_happens_once_after_a_lost_answer_or_a_double_click() {
    browse("forms", "lost_answers").await;
}

#[tokio::test]
async fn the_keyboards_focus_stays_with_its_row() {
    browse("forms", "keyboard").await;
}

#[tokio::test]
async fn an_operator_manages_apps_links_and_event_types() {
    browse("forms", "operator").await;
}

#[tokio::test]
async fn back_a_reload_and_a_new_tab_keep_the_place() {
    browse("truth", "address").await;
}

#[tokio::test]
async fn a_search_finds_the_oldest_of_ten_thousand_apps() {
    browse("truth", "many_apps").await;
}

#[tokio::test]
async fn a_slow_or_failing_api_leaves_no_wrong_rows() {
    browse("truth", "slow_api").await;
}

#[tokio::test]
async fn health_follows_changes_made_elsewhere_and_a_replay_sends_what_it_counted() {
    browse("truth", "health_and_replays").await;
}

#[tokio::test]
async fn payloads_are_shown_and_copied_as_they_are() {
    let (curl, receiver) = browse("truth", "payloads").await;
    let mut shell = std::process::Command::new("sh");
    shell.env("no_proxy", "*");
    tools::run(shell, curl).await;
    let [.., delivered, by_curl] = &receiver.requests()[..] else { panic!("too few requests") };
    assert_eq!((receiver.count(), by_curl.text()), (7, delivered.text()));
}

#[tokio::test]
async fn in_a_frame_the_portal_grows_and_renews_its_token() {
    browse("truth", "frame").await;
}

#[tokio::test]
async fn every_page_is_accessible_and_fits_its_window_with_large_data() {
    browse("survey", "survey").await;
}
