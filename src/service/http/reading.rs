//! What an evaluation offers once it is solved. A release offers the same, on its own genetic base.

use axum::extract::{Request, State};
use axum::http::{HeaderName, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures_util::StreamExt;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::datasets::{Binary, FileOptions, Form, is_multipart, read_options, receive};
use super::downloads::attachment;
use super::extract::{Json, Path, check_length, parts_of, whole_body};
use crate::formats::ReadOptions;
use crate::genetics::follow_ups::comparison::Comparison;
use crate::genetics::follow_ups::overview::Overview;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::genetics::solving::Counts;
use crate::problem::Result;
use crate::service::Shared;
use crate::service::operations::export::{self, ExportRequest};
use crate::service::operations::matings::{MatingRequest, Matings};
use crate::service::operations::predict::{self, PredictionRequest, Predictions, Subjects};
use crate::service::operations::upload::Received;
use crate::service::store::keys::Caller;
use crate::service::store::releases::{Target, Withheld};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Outline {
    pub counts: Counts,
    pub overview: Vec<Overview>,
    #[serde(default)]
    pub has_reliabilities: bool,
    /// How each entry of `overview` is shown.
    #[serde(default)]
    pub traits: Vec<ShownTrait>,
    /// Of the percentiles.
    #[serde(default)]
    pub cohort: Cohort,
}

/// Counts, distributions, genetic trend and the largest SNP effects
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/overview",
    responses((status = 200, description = "The overview", body = Outline)),
)]
pub async fn overview(
    State(app): State<Shared>,
    target: Target,
    caller: Caller,
) -> Result<axum::Json<Outline>> {
    let mut outline: Outline = app.store.result_of(&target.evaluation).await?;
    for (overview, base) in outline.overview.iter_mut().zip(target.base()) {
        overview.shift(base);
        if target.withholds(Withheld::SnpEffects, caller.role) {
            overview.snp_peaks.clear();
        }
    }
    Ok(axum::Json(Outline {
        has_reliabilities: target.reliabilities.is_some(),
        traits: target.shown_traits(),
        cohort: target.presentation.cohort,
        ..outline
    }))
}

/// In UTF-8 or UTF-16, with or without a byte-order mark.
fn starts_as_json(head: &[u8]) -> bool {
    let is_before_text = |byte: &&u8| {
        byte.is_ascii_whitespace() || matches!(byte, 0 | 0xef | 0xbb | 0xbf | 0xfe | 0xff)
    };
    head.iter()
        .find(|byte| !is_before_text(byte))
        .is_none_or(|byte| *byte == b'{')
}

/// Predict newly genotyped animals
///
/// The body is JSON, a genotype file in any format that uploads take, or a form with such files and perhaps one
/// with "pedigree" in its name.
#[utoipa::path(
    post,
    path = "/v1/evaluations/{id}/predictions",
    params(ReadOptions, FileOptions),
    request_body(content(
        (PredictionRequest = "application/json"),
        (Binary = "application/octet-stream"),
        (Form = "multipart/form-data"),
    )),
    responses((
        status = 200,
        description = "An answer or an error for each animal",
        body = Predictions,
    )),
)]
pub async fn predict(
    State(app): State<Shared>,
    target: Target,
    caller: Caller,
    request: Request,
) -> Result<Response> {
    let limit = app.settings.max_request();
    check_length(request.headers(), limit)?;
    let options = Box::new(read_options(&request, ReadOptions::is_name)?);
    let subjects = if is_multipart(&request) {
        Subjects::Files(receive(&app, request, "genotypes", limit).await?, options)
    } else {
        let says_json = request
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
        let mut parts = parts_of(request.into_body());
        let first = parts.next().await.transpose()?.unwrap_or_default();
        let is_json = says_json || starts_as_json(&first);
        let parts = futures_util::stream::iter([Ok(first)]).chain(parts);
        let mut received = Received::new(limit);

        if is_json {
            Subjects::Json(whole_body(parts, limit).await?)
        } else {
            received
                .add(&app, "genotypes", parts)
                .await
                .map(|()| Subjects::Files(received, options))?
        }
    };
    let answer = predict::predict(&app, &target, subjects, caller.role).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], answer).into_response())
}

/// Carries one warning of an export, as `code: detail`, with what is not ASCII percent-encoded.
pub const WARNING_HEADER: HeaderName = HeaderName::from_static("herdstep-warning");

/// Export values or proofs for Interbull, as ICAR JSON, or as CSV
///
/// Each warning comes in a header `Herdstep-Warning`.
#[utoipa::path(post, path = "/v1/evaluations/{id}/exports", request_body = ExportRequest,
    responses((status = 200, description = "The file, or a zip of several",
        content(
            (String = "text/plain"),
            (String = "text/csv"),
            (serde_json::Value = "application/json"),
            (Binary = "application/zip"),
        ))))]
pub async fn export(
    State(app): State<Shared>,
    target: Target,
    Json(request): Json<ExportRequest>,
) -> Result<Response> {
    let exported = export::export(&app, &target, request).await?;
    let file = attachment(
        exported.file,
        &exported.written.name,
        exported.written.content_type,
    )?;

    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let warnings = exported.written.warnings.into_iter().map(|warning| {
        (
            WARNING_HEADER,
            format!(
                "{}: {}",
                warning.code,
                utf8_percent_encode(&warning.detail, ESCAPED)
            ),
        )
    });
    Ok((AppendHeaders(warnings), file).into_response())
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Comparisons {
    pub comparisons: Vec<Comparison>,
}

/// Compare an evaluation with an earlier one: the check before publishing
///
/// `earlier` is an evaluation's id, a release's name, or `NAME@VERSION`.
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/comparison/{earlier}",
    responses((
        status = 200,
        description = "One for each trait that both have",
        body = Comparisons,
    )),
)]
pub async fn compare(
    State(app): State<Shared>,
    later: Target,
    Path([_, earlier]): Path<2>,
) -> Result<axum::Json<Comparisons>> {
    let earlier = app.target_named(&earlier).await?;
    let comparisons = app.compare(earlier.evaluation, later.evaluation).await?;
    Ok(axum::Json(Comparisons { comparisons }))
}

/// Plan matings: the progeny's inbreeding and expected values, or the best sires for each dam
#[utoipa::path(
    post,
    path = "/v1/evaluations/{id}/matings",
    request_body = MatingRequest,
    responses((status = 200, description = "The matings", body = Matings)),
)]
pub async fn matings(
    State(app): State<Shared>,
    target: Target,
    Json(request): Json<MatingRequest>,
) -> Result<Response> {
    let answer = app.matings(&target, request).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], answer).into_response())
}
