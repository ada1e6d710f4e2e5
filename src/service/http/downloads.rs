//! Files that are written first and then sent.

use std::fs::File;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::io::AsyncReadExt;
use utoipa::IntoParams;

use super::datasets::Binary;
use super::extract::{Path, Query};
use super::tables::Format;
use crate::problem::{Problem, Result};
use crate::service::Shared;
use crate::service::operations::calls::{self, CallsFormat};

pub fn attachment(file: File, name: &str, content_type: &str) -> Result<Response> {
    let headers = [
        (header::CONTENT_TYPE, content_type.into()),
        (header::CONTENT_LENGTH, file.metadata()?.len().to_string()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"{name}\""),
        ),
    ];
    let parts =
        futures_util::stream::try_unfold(tokio::fs::File::from_std(file), |mut file| async move {
            let mut part = Vec::with_capacity(1 << 18);
            let count = file.read_buf(&mut part).await?;
            std::io::Result::Ok((count > 0).then_some((part, file)))
        });
    Ok((headers, Body::from_stream(parts)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CallsQuery {
    /// `blupf90` by default.
    format: Option<CallsFormat>,
}

/// A genotype dataset's calls, as a file for other programs
#[utoipa::path(
    get,
    path = "/v1/datasets/{id}/calls",
    params(CallsQuery),
    responses((
        status = 200,
        description = "The file",
        content((String = "text/plain"), (Binary = "application/zip")),
    )),
)]
pub async fn calls(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    Query(query): Query<CallsQuery>,
) -> Result<Response> {
    let download = calls::download(&app, &id, query.format.unwrap_or_default()).await?;
    attachment(download.file, download.name, download.content_type)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RowsQuery {
    /// `csv` by default, or `spreadsheet`.
    format: Option<Format>,
}

/// All rows of a pedigree, or of records, as CSV
#[utoipa::path(
    get,
    path = "/v1/datasets/{id}/rows",
    params(RowsQuery),
    responses((status = 200, description = "The file", body = String, content_type = "text/csv")),
)]
pub async fn rows(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    Query(RowsQuery { format }): Query<RowsQuery>,
) -> Result<Response> {
    if format == Some(Format::Json) {
        return Err(Problem::request(
            "format",
            "rows come as csv or spreadsheet",
        ));
    }
    let download = calls::download_rows(&app, &id, format == Some(Format::Spreadsheet)).await?;
    attachment(download.file, download.name, download.content_type)
}
