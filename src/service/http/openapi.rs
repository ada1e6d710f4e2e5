//! The OpenAPI document, put together from what utoipa derives of each handler.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::extract::PROBLEM;
use crate::problem::Details;
use crate::service::store::keys::Role;

#[derive(Default)]
pub struct Document {
    paths: Map<String, Value>,
    schemas: Map<String, Value>,
}

/// Structs that were flattened into schemas after those were released as plain objects. A client
/// that is generated from the document keeps its types if they stay plain.
const MERGED: [&str; 2] = ["Reading", "Presentation"];

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

impl Document {
    pub fn add_schemas(
        &mut self,
        schemas: impl IntoIterator<Item = (String, impl serde::Serialize)>,
    ) {
        self.schemas.extend(
            schemas
                .into_iter()
                .map(|(name, schema)| (name, json!(schema))),
        );
    }

    /// Returns a reference to it.
    pub fn add_schema<T: ToSchema>(&mut self) -> Value {
        let mut schemas = vec![(T::name().into(), T::schema())];
        T::schemas(&mut schemas);
        self.add_schemas(schemas);
        reference(&T::name())
    }

    /// Adds what follows from the path and the role: the operation's name, variables, security and
    /// errors.
    pub fn add_operation(
        &mut self,
        path: &str,
        method: &str,
        mut operation: Value,
        role: Option<Role>,
    ) {
        let words = path
            .split('/')
            .filter(|word| !matches!(*word, "" | "v1"))
            .map(|word| word.replace('{', "by_").replace('}', "").replace('-', "_"));
        operation["operationId"] = [method.to_string()]
            .into_iter()
            .chain(words)
            .collect::<Vec<_>>()
            .join("_")
            .into();

        operation["tags"] = json!([path
            .strip_prefix("/v1/")
            .and_then(|rest| rest.split('/').next())
            .unwrap_or("service")]);

        let variables = path
            .split('/')
            .filter_map(|word| word.strip_prefix('{')?.strip_suffix('}'));
        let mut parameters: Vec<Value> = variables
            .map(|name| {
                json!({
                    "name": name,
                    "in": "path",
                    "required": true,
                    "schema": {"type": "string"},
                })
            })
            .collect();

        parameters.extend(
            operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .cloned(),
        );

        if method == "post" {
            let about = "Makes a repeat of this request safe: it answers as the first did, and \
                makes nothing new.";
            parameters.push(json!({
                "name": "Idempotency-Key",
                "in": "header",
                "description": about,
                "schema": {"type": "string", "minLength": 1, "maxLength": 255},
            }));
        }

        if method == "get" && path.starts_with("/v1/releases") {
            let description = "It still has the ETag that If-None-Match gave";
            operation["responses"]["304"] = json!({"description": description});
        }

        operation["parameters"] = parameters.into();
        operation["responses"]["default"] = json!({
            "description": "What went wrong",
            "content": {PROBLEM: {"schema": reference("Problem")}},
        });
        operation["security"] = role.map_or(json!([]), |_| json!([{"key": []}]));
        operation["x-least-role"] = json!(role);
        self.paths.entry(path).or_insert(json!({}))[method] = operation;
    }

    /// Sets the schema of a route's answer, for handlers that serve several collections.
    pub fn answers(&mut self, path: &str, schema: Value) {
        self.paths[path]["get"]["responses"]["200"]["content"]["application/json"]["schema"] =
            schema;
    }

    pub fn finish(mut self) -> Value {
        self.add_schema::<Details>();
        self.schemas.sort_keys();
        for entry in self.schemas.values_mut() {
            relax_flattened(entry);
        }
        for name in MERGED {
            let part = self.schemas[name].clone();
            for schema in self.schemas.values_mut() {
                merge_flattened(schema, name, &part);
            }
        }

        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Herdstep",
                "version": crate::VERSION,
                "description": "Genetic evaluation of livestock. `x-least-role` gives the role \
                    that each route needs: portal, analyst or admin.",
                "license": {"name": "MIT", "identifier": "MIT"},
            },
            "paths": self.paths,
            "components": {
                "schemas": self.schemas,
                "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
            },
        })
    }
}

/// utoipa describes optional flattened fields as "null or these", but they are simply absent.
fn relax_flattened(schema: &mut Value) {
    for part in schema
        .get_mut("allOf")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        if let Some(choices) = part.get("oneOf").and_then(Value::as_array) {
            let choices: Vec<Value> = choices
                .iter()
                .map(|choice| {
                    if choice["type"] == "null" {
                        json!({"type": "object"})
                    } else {
                        choice.clone()
                    }
                })
                .collect();
            *part = json!({"anyOf": choices});
        }
    }
}

/// utoipa describes a struct with a flattened part as all of that part and its own fields.
fn merge_flattened(whole: &mut Value, name: &str, part: &Value) {
    let Some(fields) = whole.as_object_mut() else {
        return;
    };
    for inner in fields.values_mut() {
        merge_flattened(inner, name, part);
    }
    let is_part = |schema: &Value| schema["$ref"] == reference(name)["$ref"];
    match whole["allOf"].as_array().map(Vec::as_slice) {
        Some([first, own]) if is_part(first) && own["type"] == "object" => {}
        _ => return,
    }

    let mut merged = whole["allOf"][1].take();
    for (field, schema) in part["properties"].as_object().into_iter().flatten() {
        merged["properties"][field] = schema.clone();
    }
    let required = [&merged, part].map(|schema| schema["required"].as_array());
    merged["required"] = json!(Vec::from_iter(required.into_iter().flatten().flatten()));
    if let Some(description) = whole.get("description") {
        merged["description"] = description.clone();
    }
    *whole = merged;
}
