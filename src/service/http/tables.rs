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

use super::caching::tag_of;
use super::extract::{Path, Query, paging};
use crate::formats::csv_output::{Cell, CsvWriter};
use crate::formats::results::{self, Kind, Layout, Row};
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::genetics::model::design::Component;
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::store::keys::{Caller, Role};
use crate::service::store::releases::{ReadyResult, Target, Withheld};
use crate::service::store::resources::Collection;
use crate::service::store::{Page, Paging};

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Json,
    /// The whole table, with every text exactly as it is.
    Csv,
    /// The same with a byte-order mark, and an apostrophe before text that a spreadsheet would run
    /// or change.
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
        let Query(TableQuery {
            format,
            cursor,
            limit,
        }) = Query::from_request_parts(parts, state).await?;
        let accepts_csv = parts
            .headers
            .get(header::ACCEPT)
            .and_then(|kinds| kinds.to_str().ok())
            .is_some_and(|kinds| kinds.contains("text/csv"));

        Ok(Self(
            format.unwrap_or(if accepts_csv {
                Format::Csv
            } else {
                Format::Json
            }),
            paging(&cursor, limit)?,
        ))
    }
}

pub fn page_schema(layout: &Layout) -> Value {
    let schema = |name: &str| match layout
        .columns
        .iter()
        .find(|(column, _)| *column == name)
        .map_or(Kind::Text, |(_, kind)| *kind)
    {
        Kind::Text => json!({"type": ["string", "null"]}),
        Kind::Number | Kind::Numbers => json!({"type": ["number", "null"]}),
        Kind::Flag => json!({"type": "boolean"}),
        _ => json!({"type": ["integer", "null"]}),
    };

    let row = json!({
        "type": "object",
        "required": layout.header(),
        "properties": Map::from_iter(layout.header().into_iter().map(|name| (
            name.into(),
            schema(name)
        ))),
    });

    json!({
        "type": "object",
        "required": ["items", "next_cursor"],
        "properties": {
            "items": {"type": "array", "items": row},
            "next_cursor": {"type": ["string", "null"]},
        },
    })
}

struct Table {
    app: Shared,
    layout: &'static Layout,
    /// Of the resource, or of the evaluation that it belongs to.
    id: String,
    owner: ReadyResult,
    components: Vec<Component>,
    /// What a release subtracts from the breeding values.
    base: Option<Vec<f64>>,
    /// For the column `shown`, which breeding values have where a release describes its traits.
    shown: Vec<ShownTrait>,
}

impl Table {
    /// The shown rows of some stored ones.
    async fn rows(&self, first: i64, count: i64) -> Result<Vec<Row>> {
        let mut stored = self
            .app
            .store
            .read(self.layout, self.owner.batch, first, count)
            .await?;
        if (stored.len() as i64) < count {
            // A table that was deleted while it was being read must not pass for a short one.
            self.app.store.resource_by_key(self.owner.key).await?;
        }

        let shifted = self.base.as_ref().zip(self.layout.position("ebv"));
        for row in &mut stored {
            if let Some((base, column)) = shifted
                && let Cell::Numbers(values) = &mut row[column]
            {
                for (value, base) in values.iter_mut().zip(base) {
                    *value -= base;
                }
            }
        }

        let expanded = stored.into_iter();
        let mut rows =
            Vec::from_iter(expanded.flat_map(|row| self.layout.expand(row, &self.components)));
        let ebv = self.layout.header().iter().position(|name| *name == "ebv");
        for (row, shown) in rows.iter_mut().zip(self.shown.iter().cycle()) {
            if let Some(&Cell::Number(value)) = ebv.map(|column| &row[column]) {
                row.push(shown.shown(value).into());
            }
        }
        Ok(rows)
    }

    fn header(&self) -> Vec<String> {
        let mut header = self.layout.whole_header(&self.components);
        header.extend(self.shown.first().map(|_| "shown".into()));
        header
    }

    /// The rows that are shown for each stored one.
    fn shown_per_row(&self) -> i64 {
        if self.layout.is_by_component() {
            self.components.len() as i64
        } else {
            1
        }
    }

    async fn answer(self, Wanted(format, paging): Wanted) -> Result<Response> {
        match format {
            Format::Json => self.page(paging).await,
            Format::Csv => Ok(self.stream(false)),
            Format::Spreadsheet => Ok(self.stream(true)),
        }
    }

    async fn page(self, paging: Paging) -> Result<Response> {
        let start = paging.cursor.unwrap_or(0);
        let each = self.shown_per_row();
        let rows = self.rows(start / each, paging.limit / each + 3).await?;
        let mut rows = rows.into_iter().skip((start % each) as usize);

        let header = self.header();
        let object = |row: Row| {
            let fields = header
                .iter()
                .zip(row)
                .map(|(name, cell)| (name.to_string(), json!(cell)));
            Map::from_iter(fields)
        };
        let items = rows
            .by_ref()
            .take(paging.limit as usize)
            .map(object)
            .collect();
        let next_cursor = rows.next().map(|_| (start + paging.limit).to_string());
        Ok(axum::Json(Page { items, next_cursor }).into_response())
    }

    /// The CSV of some stored rows, with the header before the first; `None` after the last.
    async fn csv_part(
        &self,
        first: i64,
        count: i64,
        for_spreadsheet: bool,
    ) -> Result<Option<Vec<u8>>> {
        let rows = self.rows(first, count).await?;
        if first > 0 && rows.is_empty() {
            return Ok(None);
        }

        let mark = if first == 0 && for_spreadsheet {
            "\u{feff}"
        } else {
            ""
        };
        let mut writer = CsvWriter::new(mark.as_bytes().to_vec(), for_spreadsheet);
        if first == 0 {
            writer.header(&self.header())?;
        }
        for row in &rows {
            writer.row(row)?;
        }
        Ok(Some(writer.finish()?))
    }

    fn stream(self, for_spreadsheet: bool) -> Response {
        let name = self.layout.name.replace('_', "-");
        let headers = [
            (header::CONTENT_TYPE, "text/csv; charset=utf-8".into()),
            (
                header::CONTENT_DISPOSITION,
                format!("attachment; filename=\"{name}.csv\""),
            ),
        ];
        // A batch's rows never change, but a restored database may give its number to another.
        let content = json!([
            crate::VERSION,
            self.owner.batch,
            self.id,
            name,
            self.base,
            self.shown,
            for_spreadsheet
        ]);
        let tag = [(header::ETAG, tag_of(content.to_string().as_bytes()))];
        let step = (8192 / self.shown_per_row()).max(1);
        let parts = futures_util::stream::try_unfold((self, 0), move |(table, first)| async move {
            let part = table.csv_part(first, step, for_spreadsheet).await?;
            Result::<_>::Ok(part.map(|part| (part, (table, first + step))))
        });
        (headers, tag, Body::from_stream(parts)).into_response()
    }
}

/// A table of this resource
#[utoipa::path(
    get,
    path = "/",
    params(TableQuery),
    responses((
        status = 200,
        description = "A page, or the whole table",
        content((Value = "application/json"), (String = "text/csv")),
    )),
)]
pub async fn of_resource(
    State(app): State<Shared>,
    Extension((collection, layout)): Extension<(Collection, &'static Layout)>,
    Path([id]): Path<1>,
    wanted: Wanted,
) -> Result<Response> {
    let resource = app.store.resource(collection, &id).await?;
    let owner = ReadyResult {
        key: resource.key,
        batch: resource.ready()?,
    };
    let table = Table {
        app,
        layout,
        owner,
        id: resource.id,
        components: resource.metadata.components,
        base: None,
        shown: Vec::new(),
    };
    table.answer(wanted).await
}

/// Which of a target's results a table belongs to.
enum Owner {
    Evaluation,
    Reliabilities,
}

async fn of_target(
    app: Shared,
    target: Target,
    owner: Owner,
    layout: &'static Layout,
    wanted: Wanted,
    role: Role,
) -> Result<Response> {
    let private = [
        (Withheld::SnpEffects, &results::SNP_EFFECTS),
        (Withheld::Solutions, &results::SOLUTIONS),
    ];
    let is_withheld = |&(what, table): &(Withheld, &Layout)| {
        table.name == layout.name && target.withholds(what, role)
    };
    if private.iter().any(is_withheld) {
        let detail = "this release keeps this table from portal keys";
        return Err(Problem::new(Code::Forbidden, detail));
    }

    let none = || {
        Problem::new(
            Code::NotReady,
            "no reliability job has succeeded for this evaluation",
        )
    };
    let owner = match owner {
        Owner::Evaluation => ReadyResult {
            key: target.evaluation.key,
            batch: target.evaluation.ready()?,
        },
        Owner::Reliabilities => target.reliabilities.ok_or_else(none)?,
    };

    let mut shown = Vec::new();
    if layout.name == results::BREEDING_VALUES.name && !target.presentation.traits.is_empty() {
        shown = target.shown_traits();
    }
    let base = target.base();
    let mut components = target.evaluation.metadata.components;
    for (component, base) in components.iter_mut().zip(base) {
        component.shift(base);
    }

    let table = Table {
        app,
        layout,
        owner,
        id: target.evaluation.id,
        components,
        base: target.base_values,
        shown,
    };
    table.answer(wanted).await
}

macro_rules! table {
    ($(#[$about:meta])* $name:ident($path:literal) = $layout:ident of $owner:ident) => {
        $(#[$about])*
        #[utoipa::path(
            get,
            path = $path,
            params(TableQuery),
            responses((
                status = 200,
                description = "A page, or the whole table",
                content((Value = "application/json"), (String = "text/csv")),
            )),
        )]
        pub async fn $name(
            State(app): State<Shared>,
            target: Target,
            caller: Caller,
            wanted: Wanted,
        ) -> Result<Response> {
            of_target(app, target, Owner::$owner, &results::$layout, wanted, caller.role).await
        }
    };
}

table! {
    /// Every animal's breeding values
    breeding_values("/v1/evaluations/{id}/breeding-values") = BREEDING_VALUES of Evaluation
}

table! {
    /// The fixed effects, the other random effects and the groups
    solutions("/v1/evaluations/{id}/solutions") = SOLUTIONS of Evaluation
}

table! {
    /// What one more copy of each SNP's counted allele adds
    snp_effects("/v1/evaluations/{id}/snp-effects") = SNP_EFFECTS of Evaluation
}

table! {
    /// An evaluation's newest reliabilities, or those that a release shows
    newest_reliabilities("/v1/evaluations/{id}/reliabilities") = RELIABILITIES of Reliabilities
}
