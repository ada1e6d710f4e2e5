//! Result tables, as pages of JSON or as one stream of CSV.

use axum::Extension;
use axum::body::Body;
use axum::extract::{FromRequestParts, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Path, Query, paging};
use crate::formats::csv_output::{Cell, CsvWriter};
use crate::formats::results::{self, Kind, Layout, Row};
use crate::genetics::model::Component;
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::store::releases::Target;
use crate::service::store::resources::Collection;
use crate::service::store::{Page, Paging};

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Json,
    /// The whole table, with every text exactly as it is.
    Csv,
    /// The same with a byte-order mark, and an apostrophe before text that a spreadsheet would run or change.
    Spreadsheet,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TableQuery {
    /// `json` by default, or `csv` under Accept: text/csv.
    format: Option<Format>,
    cursor: Option<String>,
    limit: Option<i64>,
}

pub struct Wanted(Format, Paging);

impl<S: Sync> FromRequestParts<S> for Wanted {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let Query(TableQuery { format, cursor, limit }) = Query::from_request_parts(parts, state).await?;
        let accepts_csv = parts
            .headers
            .get(header::ACCEPT)
            .and_then(|kinds| kinds.to_str().ok())
            .is_some_and(|kinds| kinds.contains("text/csv"));
        Ok(Self(format.unwrap_or(if accepts_csv { Format::Csv } else { Format::Json }), paging(&cursor, limit)?))
    }
}

pub fn page_schema(layout: &Layout) -> Value {
    let schema =
        |name: &str| match layout.columns.iter().find(|(own, _)| *own == name).map_or(Kind::Text, |(_, kind)| *kind) {
            Kind::Text => json!({"type": ["string", "null"]}),
            Kind::Number | Kind::Numbers => json!({"type": ["number", "null"]}),
            Kind::Flag => json!({"type": "boolean"}),
            _ => json!({"type": ["integer", "null"]}),
        };
    let row = json!({"type": "object", "required": layout.header(), "properties": Map::from_iter(layout.header().into_iter().map(|name| (name.into(), schema(name))))});
    json!({"type": "object", "required": ["items", "next_cursor"], "properties": {"items": {"type": "array", "items": row}, "next_cursor": {"type": ["string", "null"]}}})
}

struct Table {
    app: Shared,
    layout: &'static Layout,
    /// The key of the resource that the rows belong to, and their batch.
    owner: (i64, i64),
    components: Vec<Component>,
    /// What a release subtracts from the second column.
    base: Option<Vec<f64>>,
}

impl Table {
    /// The shown rows of some stored ones.
    async fn rows(&self, first: i64, count: i64) -> Result<Vec<Row>> {
        let mut stored = self.app.store.read(self.layout, self.owner.1, first, count).await?;
        if (stored.len() as i64) < count {
            // A table that was deleted while it was being read must not pass for a short one.
            self.app.store.resource_by_key(self.owner.0).await?;
        }
        for row in &mut stored {
            if let (Some(base), Cell::Numbers(values)) = (&self.base, &mut row[1]) {
                values.iter_mut().zip(base).for_each(|(value, base)| *value -= base);
            }
        }
        Ok(stored.into_iter().flat_map(|row| self.layout.expand(row, &self.components)).collect())
    }

    async fn answer(self, Wanted(format, paging): Wanted) -> Result<Response> {
        let (header, each) =
            (self.layout.header(), if self.layout.is_by_component() { self.components.len() as i64 } else { 1 });
        if format == Format::Json {
            let start = paging.cursor.unwrap_or(0);
            let mut rows =
                self.rows(start / each, paging.limit / each + 3).await?.into_iter().skip((start % each) as usize);
            let object = |row: Row| {
                Map::from_iter(header.iter().map(|name| name.to_string()).zip(row.into_iter().map(|cell| json!(cell))))
            };
            let items: Vec<_> = rows.by_ref().take(paging.limit as usize).map(object).collect();
            return Ok(axum::Json(Page {
                items,
                next_cursor: rows.next().map(|_| (start + paging.limit).to_string()),
            })
            .into_response());
        }
        let (for_spreadsheet, name, step) =
            (format == Format::Spreadsheet, self.layout.name.replace('_', "-"), (8192 / each).max(1));
        let parts = futures_util::stream::try_unfold((self, 0), move |(table, first)| async move {
            let rows = table.rows(first, step).await?;
            let mut writer = CsvWriter::new(
                if first == 0 && for_spreadsheet { "\u{feff}" } else { "" }.as_bytes().to_vec(),
                for_spreadsheet,
            );
            (first == 0).then(|| writer.header(&table.layout.header())).transpose()?;
            rows.iter().try_for_each(|row| writer.row(row))?;
            Result::<_>::Ok((first == 0 || !rows.is_empty()).then_some((writer.finish()?, (table, first + step))))
        });
        let headers = [
            (header::CONTENT_TYPE, "text/csv; charset=utf-8".into()),
            (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.csv\"")),
        ];
        Ok((headers, Body::from_stream(parts)).into_response())
    }
}

/// A table of this resource
#[utoipa::path(get, path = "/", params(TableQuery), responses((status = 200, description = "A page, or the whole table", content((Value = "application/json"), (String = "text/csv")))))]
pub async fn of_resource(
    State(app): State<Shared>,
    Extension((collection, layout)): Extension<(Collection, &'static Layout)>,
    Path([id]): Path<1>,
    wanted: Wanted,
) -> Result<Response> {
    let resource = app.store.resource(collection, &id).await?;
    Table { app, layout, owner: (resource.key, resource.ready()?), components: resource.brief.components, base: None }
        .answer(wanted)
        .await
}

async fn of_target(app: Shared, target: Target, layout: &'static Layout, wanted: Wanted) -> Result<Response> {
    let none = || Problem::new(Code::NotReady, "no reliability job has succeeded for this evaluation");
    let owner = if std::ptr::eq(layout, &results::RELIABILITIES) {
        target.reliabilities.ok_or_else(none)?
    } else {
        (target.evaluation.key, target.evaluation.ready()?)
    };
    let base = target.base_values.filter(|_| std::ptr::eq(layout, &results::BREEDING_VALUES));
    Table { app, layout, owner, components: target.evaluation.brief.components, base }.answer(wanted).await
}

macro_rules! table {
    ($(#[$about:meta])* $name:ident($path:literal) = $layout:ident) => {
        $(#[$about])*
        #[utoipa::path(get, path = $path, params(TableQuery),
            responses((status = 200, description = "A page, or the whole table", content((Value = "application/json"), (String = "text/csv")))))]
        pub async fn $name(State(app): State<Shared>, target: Target, wanted: Wanted) -> Result<Response> {
            of_target(app, target, &results::$layout, wanted).await
        }
    };
}

table! {
    /// Every animal's breeding values
    breeding_values("/v1/evaluations/{id}/breeding-values") = BREEDING_VALUES
}

table! {
    /// The fixed effects, the other random effects and the groups
    solutions("/v1/evaluations/{id}/solutions") = SOLUTIONS
}

table! {
    /// What one more copy of each SNP's counted allele adds
    snp_effects("/v1/evaluations/{id}/snp-effects") = SNP_EFFECTS
}

table! {
    /// An evaluation's newest reliabilities, or those that a release shows
    newest_reliabilities("/v1/evaluations/{id}/reliabilities") = RELIABILITIES
}
