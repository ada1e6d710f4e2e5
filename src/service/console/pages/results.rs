//! The lists of results, and what all results offer: downloading and deleting.

use axum::Extension;
use axum::http::Uri;
use maud::html;
use serde_json::Value;

use crate::service::console::parts::form::Values;
use crate::service::console::parts::lists;
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::visitor::Visiting;
use crate::service::store;
use crate::service::store::listing::Listed;

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let evaluations: store::Page<Listed> = visitor
        .get(&format!("/evaluations?limit=30&{}", values.cursor()))
        .await?;
    let estimates = visitor.items("/variance-estimates?limit=15").await?;
    let imputations = visitor.items("/imputations?limit=15").await?;
    let dry_runs = visitor.items("/dry-runs?limit=15").await?;

    let body = html! {
        h2 { "Evaluations" }
        (lists::results("evaluations", &evaluations.items))
        (lists::next_page(&evaluations.next_cursor, &values))
        h2 { "Variance estimates" }
        (lists::results("variance-estimates", &estimates))
        @if !imputations.is_empty() {
            h2 { "Imputations" }
            (lists::results("imputations", &imputations))
        }
        h2 { "Checks without solving" }
        (lists::results("dry-runs", &dry_runs))
    };
    Page::shown("Results", body)
}

/// A file of the API; a table in the form that is safe to open in a spreadsheet.
pub async fn download(Extension(visitor): Visiting, uri: Uri) -> Shown {
    let path = uri.path().trim_start_matches("/download");
    let query = uri.query().unwrap_or("format=spreadsheet");
    Ok(visitor
        .send("GET", &format!("{path}?{query}"), &Value::Null)
        .await?)
}

pub async fn delete(Extension(visitor): Visiting, uri: Uri) -> Shown {
    let path = uri.path().trim_start_matches("/delete");
    visitor.send("DELETE", path, &Value::Null).await?;
    go_to(match path.split('/').nth(1) {
        Some("datasets") => "/datasets",
        Some("routines" | "routine-runs") => "/routines",
        _ => "/evaluations",
    })
}
