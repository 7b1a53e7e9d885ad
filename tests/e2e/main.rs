//! End-to-end tests: the real binary, on private instances of the real RabbitMQ and Redis.
//! They are one program so that they can share those services.

mod access;
mod audit;
mod backlog_faults;
mod backlogs;
mod bundles;
mod catalogue;
mod catalogue_as_code;
mod changes;
mod chat;
mod clients;
mod cloud_events;
mod clusters;
mod commands;
mod config_file;
mod cooldowns;
mod crashes;
mod dead_brokers;
mod dead_letters;
mod delivery_limits;
mod deploy;
mod destinations;
mod dev;
mod doctor;
mod duplicates;
mod egress;
mod erasure;
mod event_ids;
mod event_search;
mod examples;
mod faults;
mod filters;
mod formats;
mod full_redis;
mod guard;
mod history;
mod idempotency;
mod ignored_input;
mod isolation;
mod journal;
mod journal_upkeep;
mod keys;
mod lanes;
mod leaks;
mod limits;
mod long_history;
mod memory;
mod mutual_tls;
mod notices;
mod oauth2;
mod observing;
mod openapi;
mod order;
mod order_faults;
mod other_origins;
mod outbox;
mod pages;
mod past_limits;
mod plans;
mod poison;
mod portal;
mod profiles;
mod public_keys;
mod publishing;
mod receivers;
mod replays;
mod responses;
mod retries;
mod revocations;
mod round_trip;
mod safekeeping;
mod schemas;
mod sent_requests;
mod services;
mod settings;
mod shares;
mod slips;
mod staff;
mod stalls;
mod streams;
mod svix;
mod svix_import;
mod svix_sdks;
mod system_events;
mod telemetry;
mod templates;
mod tenants;
mod terminal;
mod transfer;
mod trouble;
mod true_answers;
mod tutorial;
mod webhooks;

use hookladder_testkit::{Request, World, tools};
use serde_json::{Map, Value, json};

const BINARY: &str = env!("CARGO_BIN_EXE_hookladder");

/// Everything that a careless sender would respell.
const AWKWARD_DATA: &str =
    r#"{"z":1,"a":2, "big":9007199254740993,"price":1.10,"nul":"a\u0000b","text":"한글 🎉 \/\u00e9"}"#;

fn world() -> World {
    World::new(BINARY)
}

fn awkward_event(id: &str) -> String {
    format!(r#"{{"type":"user.created","id":"{id}","data":{AWKWARD_DATA}}}"#)
}

#[track_caller]
fn assert_carries_awkward_data(body: &str) {
    assert!(body.ends_with(&format!(r#""data":{AWKWARD_DATA}}}"#)), "{body}");
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not text: {value}"))
}

/// Whether a verifier that is not ours accepts `request`.
async fn accepts(verifier: std::process::Command, request: &Request) -> bool {
    let headers: Map<_, _> = request
        .headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))
        .collect();
    let verdict = tools::run(verifier, json!({"headers": headers, "body": request.text()}).to_string()).await;
    assert!(["accepted", "refused"].contains(&verdict.trim()), "{verdict}");
    verdict.trim() == "accepted"
}

async fn standardwebhooks_accepts(request: &Request, secret: &str) -> bool {
    let mut verifier = tools::python("tests/tools/official_verifier.py");
    verifier.args(["standard", secret]);
    accepts(verifier, request).await
}

/// Starts a server that prints its URL and `listening`. Returns it with that URL.
async fn start_server(command: std::process::Command) -> (hookladder_testkit::Node, String) {
    let server = hookladder_testkit::Node::spawn(command);
    let url = server.printed("listening").await.split_whitespace().next().unwrap().to_owned();
    (server, url)
}

/// Sends the webhook a test event, and returns the result.
async fn test_send(api: &hookladder_testkit::Api, webhook: &hookladder_testkit::Webhook) -> Value {
    api.post(&format!("{}/test", webhook.path), json!({})).await.is(200)
}

/// A client command that calls `api`.
fn client(world: &World, api: &hookladder_testkit::Api, arguments: &[&str]) -> std::process::Command {
    let mut command = world.command(arguments);
    command.env("HOOKLADDER_URL", &api.url).env("HOOKLADDER_TOKEN", api.token());
    command
}

/// Runs `line` as someone would who pasted it into a terminal.
async fn run_in_shell(line: &str) -> String {
    let mut shell = std::process::Command::new("sh");
    shell.arg("-c").arg(line).env("no_proxy", "*");
    tools::run(shell, "").await
}

/// Opens `url` in Chromium, and takes the `steps` that `browser_steps.cjs` describes.
async fn browse(url: &Value, steps: Value) {
    let mut browser = tools::node("tests/tools/browser_steps.cjs");
    browser.args([text(url), &steps.to_string()]);
    tools::run(browser, "").await;
}
