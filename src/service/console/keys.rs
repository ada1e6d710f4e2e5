//! Keys, and the audit log.

use axum::Extension;
use maud::html;
use serde_json::{Value, json};

use super::form::{self, Field, Input, Values, options};
use super::layout::{Page, Shown, go_to};
use super::parts::{self, cell, rows, table, text, time};
use super::visitor::{Subject, Visiting, Visitor};
use crate::problem::Result;

fn fields() -> [Field; 3] {
    let roles = [
        ("portal", "portal: published releases only"),
        ("analyst", "analyst: data, jobs and results"),
        ("admin", "admin: also publishing and keys"),
    ];
    [
        Field::new("name", "Name", Input::Text),
        Field::new("role", "Role", Input::One(options(&roles))),
        Field::new("expires_at", "Expires (UTC)", Input::Time).hint("Never, if left empty."),
    ]
}

async fn page(visitor: &Visitor, values: &Values, made: Result<Value>) -> Shown {
    let keys = visitor.get("/keys?limit=1000").await?;
    let audit = visitor.get(&format!("/audit?limit=30&{}", values.query(|name| name == "cursor"))).await?;
    let key = |key: &Value| {
        let last = match key["revoked_at"].is_null() {
            true => parts::risky(&format!("/keys/{}/revoke", text(&key["id"])), "Revoke", "Revoke this key for good?"),
            false => html! { "Revoked " (time(&key["revoked_at"])) },
        };
        vec![
            cell(text(&key["name"])),
            cell(text(&key["role"])),
            cell(time(&key["created_at"])),
            cell(time(&key["expires_at"])),
            cell(last),
        ]
    };
    let entry = |entry: &Value| {
        vec![
            cell(time(&entry["at"])),
            cell(text(&entry["actor_name"])),
            cell(parts::words(text(&entry["action"]))),
            cell(text(&entry["target"])),
        ]
    };
    let body = html! {
        @if let Some(secret) = made.as_ref().ok().and_then(|key| key["secret"].as_str()) {
            p.notice.good role="status" { "Copy the new key now; it is not shown again: " code #secret { (secret) } }
        }
        (table(&["Name", "Role", "Made", "Expires", ""], rows(&keys["items"], key), ""))
        h2 { "A new key" }
        form.card #key method="post" action="/keys" { (form::render(&fields(), values, made.as_ref().err())) button { "Make the key" } }
        h2 { "Audit log" }
        (table(&["When", "Who", "Did", "To"], rows(&audit["items"], entry), "Nothing has happened yet."))
        (parts::next_page(&audit, &Values::default()))
    };
    Page::shown("Keys", body)
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    page(&visitor, &values, Ok(Value::Null)).await
}

pub async fn create(Extension(visitor): Visiting, values: Values) -> Shown {
    let made = visitor.send("POST", "/keys", &form::request(&fields(), &values, json!({"name": ""}))?).await;
    page(&visitor, &if made.is_ok() { Values::default() } else { values }, made).await
}

pub async fn revoke(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor.send("DELETE", &path, &Value::Null).await?;
    go_to("/keys")
}
