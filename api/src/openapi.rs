//! The OpenAPI document: the handlers' own descriptions, and what is the same for all of them.

use axum::http::StatusCode;
use serde_json::{Value, json};
use utoipa::OpenApi;

use crate::problem::Problem;

#[derive(OpenApi)]
#[openapi(
    info(title = "Hookladder", description = "Publish events, and manage the webhooks that receive them."),
    components(schemas(Problem))
)]
pub struct Base;

/// `aliases` are the methods and `/v1` paths that are also served under `/api`.
/// `idempotent` are the paths whose POST takes an `Idempotency-Key`.
pub fn complete(
    document: &utoipa::openapi::OpenApi,
    aliases: &[(&str, &str)],
    idempotent: &[String],
) -> Value {
    let mut document = json!(document);
    document["components"]["securitySchemes"] = json!({
        "token": {"type": "http", "scheme": "bearer", "description": "The admin token, a key, an app token or a session's token."},
    });
    document["security"] = json!([{"token": []}]);
    let Some(paths) = document["paths"].as_object_mut() else { return document };
    let problem = |description| {
        let schema = json!({"$ref": "#/components/schemas/Problem"});
        json!({"description": description, "content": {"application/problem+json": {"schema": schema}}})
    };
    for (path, item) in paths.iter_mut() {
        for operation in item.as_object_mut().into_iter().flat_map(|item| item.values_mut()) {
            for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
                if response["description"].as_str().is_none_or(str::is_empty) {
                    let status = status.parse::<StatusCode>().ok();
                    response["description"] = status.and_then(|status| status.canonical_reason()).into();
                }
            }
            operation["responses"]["4XX"] = problem("The request was refused.");
            operation["responses"]["5XX"] =
                problem("Most often a 503: a service is away, and `Retry-After` says when to try again.");
            let given = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|p| p["in"] != "path")
                .cloned();
            operation["parameters"] = path_parameters(path).chain(given).collect();
        }
    }
    for path in idempotent {
        let parameters =
            paths.get_mut(&format!("/v1{path}")).and_then(|item| item["post"]["parameters"].as_array_mut());
        parameters.into_iter().for_each(|parameters| {
            let description = "A repeat of the request with the same key gets the first answer, and changes nothing.";
            parameters.push(json!({"name": "Idempotency-Key", "in": "header", "description": description, "schema": {"type": "string"}}));
        });
    }
    for (method, path) in aliases {
        let mut operation =
            paths.get(&format!("/v1{path}")).map(|item| item[method].clone()).unwrap_or_default();
        operation["operationId"] =
            format!("{}_prism", operation["operationId"].as_str().unwrap_or_default()).into();
        operation["tags"] = json!(["Prism"]);
        paths.entry(format!("/api{path}")).or_insert(json!({}))[method] = operation;
    }
    document
}

fn path_parameters(path: &str) -> impl Iterator<Item = Value> {
    let names = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
}
