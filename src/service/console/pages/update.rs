//! Updating a dataset.

use axum::Extension;
use axum::extract::Request;
use maud::html;
use serde::Deserialize;
use serde_json::Value;

use crate::formats::DatasetKind;
use crate::service::console::parts::form::{self, Field, Input, Values};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::uploads::{drop_zone, drop_zone_for, options_form};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::operations::upload::DatasetResult;
use crate::service::store::listing::Listed;

#[derive(Deserialize)]
struct Dataset {
    kind: DatasetKind,
    request: Value,
    #[serde(flatten)]
    result: DatasetResult,
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let dataset: Dataset = visitor.get(&path).await?;
    let columns = dataset
        .result
        .report
        .table
        .into_iter()
        .flat_map(|table| table.columns);
    let columns = columns.map(|column| (column.name.clone(), column.name));
    let key = Field::new(
        "key",
        "What tells one record from another",
        Input::Several(columns.collect()),
    );
    let mut values = Values::default();
    for column in dataset.request["key"].as_array().into_iter().flatten() {
        values.add("key", column.as_str().unwrap_or_default());
    }

    let action = format!("{path}/update");
    let to_remove = [
        "Rows to remove",
        "An animal, or a record's key, on each line.",
    ];
    let body = html! {
        p { a href=(path) { "← The dataset" } }
        p.lead { "An update makes a new dataset, and leaves this one as it is." }
        @if dataset.kind == DatasetKind::Phenotypes {
            form.card.options { (form::render(&[key], &values, None)) }
        }
        .columns {
            (drop_zone(&action, "update", "New and corrected rows", "A known one is replaced."))
            (drop_zone_for("remove", &action, "remove", to_remove))
        }
        #outcome {}
        (options_form(&Values::default()))
    };
    Page::shown("Update a dataset", body)
}

pub async fn submit(
    Extension(visitor): Visiting,
    Subject(path): Subject,
    request: Request,
) -> Shown {
    let path = format!(
        "{path}/updates?{}",
        request.uri().query().unwrap_or_default()
    );
    let stored: Listed = visitor.pass_on(&path, request).await?;
    go_to(&format!("/datasets/{}", stored.id))
}
