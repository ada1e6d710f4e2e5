//! Keys, and the audit log.

use axum::Extension;
use maud::html;
use serde_json::{Value, json};

use crate::genetics::inputs::request::name_of;
use crate::problem::Problem;
use crate::service::console::parts::form::{self, Field, Input, Values, options};
use crate::service::console::parts::links::risky;
use crate::service::console::parts::lists;
use crate::service::console::parts::numbers::{time, words};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::tables::{Row, cell, rows, table};
use crate::service::console::visitor::{Subject, Visiting, Visitor};
use crate::service::http::NewKey;
use crate::service::store;
use crate::service::store::keys::{AuditEntry, Key};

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

fn key_row(key: &Key) -> Row {
    let revocation = match key.revoked_at {
        None => risky(
            &format!("/keys/{}/revoke", key.id),
            "Revoke",
            "Revoke this key for good?",
        ),
        Some(when) => html! { "Revoked " (time(when)) },
    };
    vec![
        cell(&key.name),
        cell(name_of(key.role)),
        cell(time(key.created_at)),
        cell(time(key.expires_at)),
        cell(revocation),
    ]
}

fn audit_row(entry: &AuditEntry) -> Row {
    vec![
        cell(time(entry.at)),
        cell(&entry.actor_name),
        cell(words(&entry.action)),
        cell(&entry.target),
    ]
}

async fn page(
    visitor: &Visitor,
    values: &Values,
    made: Option<&NewKey>,
    problem: Option<&Problem>,
) -> Shown {
    let keys = visitor.items("/keys?limit=1000").await?;
    let audit: store::Page<AuditEntry> = visitor
        .get(&format!("/audit?limit=30&{}", values.cursor()))
        .await?;
    let log = table(
        &["When", "Who", "Did", "To"],
        rows(&audit.items, audit_row),
        "Nothing has happened yet.",
    );

    let body = html! {
        @if let Some(made) = made {
            p.notice.good role="status" {
                "Copy the new key now; it is not shown again: " code #secret { (made.secret) }
            }
        }
        (table(&["Name", "Role", "Made", "Expires", ""], rows(&keys, key_row), ""))
        h2 { "A new key" }
        form.card #key method="post" action="/keys" {
            (form::render(&fields(), values, problem))
            button { "Make the key" }
        }
        h2 { "Audit log" }
        (log)
        (lists::next_page(&audit.next_cursor, &Values::default()))
    };
    Page::shown("Keys", body)
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    page(&visitor, &values, None, None).await
}

pub async fn create(Extension(visitor): Visiting, values: Values) -> Shown {
    let request = form::request(&fields(), &values, json!({"name": ""}))?;
    match visitor.post("/keys", &request).await {
        Ok(made) => page(&visitor, &Values::default(), Some(&made), None).await,
        Err(problem) => page(&visitor, &values, None, Some(&problem)).await,
    }
}

pub async fn revoke(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor.send("DELETE", &path, &Value::Null).await?;
    go_to("/keys")
}
