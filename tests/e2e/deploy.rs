//! What is in `deploy/`, as far as it can be run without a container engine or a cluster.

use std::collections::BTreeSet;
use std::process::Command;

use hookladder_testkit::{Answer, Node, Receiver, project, until};
use serde_json::json;

use crate::*;

async fn render(values: &str) -> Vec<Value> {
    serde_json::from_str(&tools::run(tools::python("tests/tools/render_chart.py"), values).await).unwrap()
}

fn example(name: &str) -> String {
    std::fs::read_to_string(project().join(format!("deploy/helm/hookladder/ci/{name}-values.yaml"))).unwrap()
}

fn of_kind<'a>(objects: &'a [Value], kind: &'a str) -> impl Iterator<Item = &'a Value> {
    objects.iter().filter(move |object| object["kind"] == kind)
}

#[tokio::test]
async fn the_chart_renders_valid_objects_and_refuses_wrong_values() {
    let (plain, operators) = (render("").await, render(&example("operators")).await);
    let count = |objects: &[Value], kind| of_kind(objects, kind).count();
    assert_eq!([count(&plain, "Deployment"), count(&plain, "PodDisruptionBudget"), plain.len()], [3, 3, 9]);
    for kind in ["NetworkPolicy", "ServiceMonitor", "PrometheusRule", "TriggerAuthentication"] {
        assert_eq!(count(&operators, kind), 1, "{kind}");
    }
    let triggers = &of_kind(&operators, "ScaledObject").next().unwrap()["spec"]["triggers"];
    let queues: Vec<_> =
        triggers.as_array().unwrap().iter().map(|it| text(&it["metadata"]["queueName"])).collect();
    assert_eq!(
        queues,
        ["hookladder.retries", "hookladder.lane.0", "hookladder.intake.0", "hookladder.intake.1"]
    );
    assert!(
        of_kind(&operators, "PrometheusRule").all(|rule| rule["spec"]["groups"][0]["rules"][0].is_object())
    );
    for wrong in [
        "replicas: 3",
        "settings: {admin_token: plain}",
        "ingress: {enabled: true}",
        "settings: {require_verfication: 'true'}",
    ] {
        tools::failure(tools::python("tests/tools/render_chart.py"), wrong).await;
    }
    let with_relay = render(&example("builtin")).await;
    let relay = of_kind(&with_relay, "Deployment")
        .find(|it| text(&it["metadata"]["name"]).ends_with("-relay"))
        .unwrap();
    let variables = relay["spec"]["template"]["spec"]["containers"][0]["env"].to_string();
    assert!(variables.contains("outbox-url") && !variables.contains("encryption-key"), "{variables}");
    let without_tls = json!(render("ingress: {enabled: true, host: hooks.example.com}").await).to_string();
    assert!(without_tls.contains("https://hooks.example.com") && !without_tls.contains("http://hooks"));
}

#[tokio::test]
async fn the_dockerfile_passes_hadolint_and_the_compose_file_its_schema() {
    let mut hadolint = tools::python_tool("hadolint");
    hadolint.arg("deploy/Dockerfile");
    assert_eq!(tools::run(hadolint, "").await, "");
    let mut check = tools::python_tool("check-jsonschema");
    check.args(["--builtin-schema", "vendor.compose-spec", "deploy/compose.yaml"]);
    tools::run(check, "").await;
    let compose = std::fs::read_to_string(project().join("deploy/compose.yaml")).unwrap();
    assert!(compose.contains("env_file: [{path: .env"), "other settings would not reach Hookladder");
    let mounted: Vec<_> =
        compose.lines().filter_map(|line| line.trim().strip_prefix("- ./")?.split(':').next()).collect();
    assert!(mounted.len() == 5 && mounted.iter().all(|file| project().join("deploy").join(file).is_file()));
}

#[tokio::test]
async fn each_deployments_own_arguments_and_environment_run_and_deliver() {
    let (world, receiver) = (
        world().with_database().await,
        Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into()),
    );
    let values =
        example("managed").replace("settings:", &format!("settings:\n  namespace: {}", world.namespace));
    let values = values.replace("settings:", "settings:\n  allow_networks: 127.0.0.0/8\n  ladder: 1s");
    let (objects, mut nodes) = (render(&values).await, Vec::new());
    let config = &of_kind(&objects, "ConfigMap").next().unwrap()["data"]["hookladder.toml"];
    for deployment in of_kind(&objects, "Deployment") {
        let pod = &deployment["spec"]["template"]["spec"];
        let (container, mut command) = (&pod["containers"][0], Command::new(BINARY));
        command.env_clear().args(container["args"].as_array().unwrap().iter().map(text));
        let variables = container["env"].as_array().unwrap();
        for variable in variables {
            let value = match variable["valueFrom"]["secretKeyRef"]["key"].as_str() {
                Some(key) => world.get(&key.to_uppercase().replace('-', "_")).to_owned(),
                None => text(&variable["value"]).to_owned(),
            };
            let mounted =
                value.strip_prefix(&format!("{}/", text(&container["volumeMounts"][0]["mountPath"])));
            let value = mounted.map_or(value.clone(), |name| world.write(name, text(config)));
            command.env(text(&variable["name"]), value);
        }
        let value =
            |name: &str| text(&variables.iter().find(|variable| variable["name"] == name).unwrap()["value"]);
        assert!(
            pod["terminationGracePeriodSeconds"].as_u64() > value("HOOKLADDER_DRAIN_TIMEOUT").parse().ok()
        );

        // Pods share no ports, but these processes do, so each gets free ones in place of the chart's.
        let node = Node::spawn(command);
        for probe in ["livenessProbe", "readinessProbe"].map(|probe| &container[probe]["httpGet"]) {
            let port =
                container["ports"].as_array().unwrap().iter().find(|port| port["name"] == probe["port"]);
            assert_eq!(
                value("HOOKLADDER_METRICS_LISTEN"),
                format!("[::]:{}", port.unwrap()["containerPort"])
            );
            let ask = async || node.probes.request("GET", text(&probe["path"])).send().await;
            until("the probe to pass", async || ask().await.is_ok_and(|reply| reply.status() == 200)).await;
        }
        nodes.push(node);
    }
    let api = &nodes[0];
    assert_eq!((nodes.len(), &api.get("/v1/apps/shop").await.is(200)["fixed"]), (3, &json!(true)));
    let webhook = api.webhook("shop", json!({"url": receiver.url})).await;
    api.emit("shop", "one").await;
    assert_eq!(api.delivery(&webhook, "succeeded").await["attempt_count"], 2);
    let token = api.post("/v1/apps/shop/tokens", json!({"scopes": ["read"]})).await.is(201);
    assert!(text(&token["portal_url"]).starts_with("https://hooks.example.com/ui/"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_under_load_loses_and_repeats_nothing() {
    // Some answers are slow enough for a guard copy, and the first attempt at `flaky` always fails.
    let pause = |earlier| std::time::Duration::from_millis(if earlier % 40 == 0 { 1200 } else { 20 });
    let (world, steady) =
        (world(), Receiver::with(move |_, earlier| Answer::from(200).after(pause(earlier))));
    let seen = std::sync::Mutex::new(BTreeSet::new());
    let flaky = Receiver::with(move |request, _| {
        if seen.lock().unwrap().insert(request.id().to_owned()) { 500 } else { 200 }.into()
    });
    let mut nodes = Vec::new();
    for role in ["api", "api", "dispatcher", "dispatcher", "retrier", "retrier"] {
        nodes.push(world.start_roles(&[role]).await);
    }
    let apis = [(*nodes[0]).clone(), (*nodes[1]).clone()];
    apis[0].webhook("acme", json!({"url": steady.url})).await;
    apis[0].webhook("acme", json!({"url": flaky.url})).await;

    let (stop, mut published) = (tokio_util::sync::CancellationToken::new(), 0);
    let load = async {
        while !stop.is_cancelled() {
            // As a load balancer would, it tries the other node if one is gone.
            for api in apis.iter().cycle().skip(published % 2) {
                let request =
                    api.request("POST", "/v1/apps/acme/events").body(awkward_event(&format!("e{published}")));
                if let Ok(reply) = request.send().await {
                    assert_eq!(reply.status(), 202);
                    break;
                }
            }
            published += 1;
        }
    };
    let restarts = async {
        for node in &mut nodes {
            steady.gets(steady.count() + 50).await;
            node.stop().await;
            node.restart().await;
        }
        stop.cancel();
    };
    tokio::join!(load, restarts);
    until("all to arrive", async || steady.count() >= published && flaky.count() >= published * 2).await;
    world.quiet().await;
    assert_eq!([steady.ids().len(), steady.count(), flaky.ids().len()], [published; 3]);
    assert_eq!(flaky.count(), published * 2);
}
