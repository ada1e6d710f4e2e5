//! Routines and their runs.

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use utoipa::ToSchema;

use super::datasets::{Binary, FileOptions, is_multipart, receive, split_query};
use super::extract::{Json, PageQuery, Path, check_length, parts_of, whole_body};
use crate::formats::{ReadOptions, json};
use crate::problem::Result;
use crate::service::operations::upload::Received;
use crate::service::routines::{self, Routine, RoutineSettings, RunOptions};
use crate::service::store::keys::Caller;
use crate::service::store::resources::Collection;
use crate::service::store::runs::ListedRun;
use crate::service::store::submission::Accepted;
use crate::service::store::{Page, Paging};
use crate::service::{App, Shared};

/// List the routines
#[utoipa::path(
    get,
    path = "/v1/routines",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<Routine>)),
)]
pub async fn list(State(app): State<Shared>, paging: Paging) -> Result<axum::Json<Page<Routine>>> {
    let page = app.store.routines(paging).await?;
    let mut items = Vec::new();
    for stored in page.items {
        items.push(app.routine(stored).await?);
    }
    Ok(axum::Json(Page {
        items,
        next_cursor: page.next_cursor,
    }))
}

/// A routine's settings, with its current data
#[utoipa::path(
    get,
    path = "/v1/routines/{name}",
    responses((status = 200, description = "The routine", body = Routine)),
)]
pub async fn show(State(app): State<Shared>, Path([name]): Path<1>) -> Result<axum::Json<Routine>> {
    let stored = app.store.routine(&name).await?;
    app.routine(stored).await.map(axum::Json)
}

/// Save a routine: the data, the model, the release's settings and the gates
#[utoipa::path(
    put,
    path = "/v1/routines/{name}",
    request_body = RoutineSettings,
    responses((status = 200, description = "Saved", body = Routine)),
)]
pub async fn save(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
    Json(settings): Json<RoutineSettings>,
) -> Result<axum::Json<Routine>> {
    app.save_routine(&name, settings, &caller)
        .await
        .map(axum::Json)
}

/// Delete a routine with its runs; its datasets, its evaluations and its release stay
#[utoipa::path(
    delete,
    path = "/v1/routines/{name}",
    responses((status = 204, description = "Deleted")),
)]
pub async fn delete(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
) -> Result<StatusCode> {
    app.store.delete_routine(&name, &caller).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a routine's runs, newest first
#[utoipa::path(
    get,
    path = "/v1/routines/{name}/runs",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<ListedRun>)),
)]
pub async fn runs(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    paging: Paging,
) -> Result<axum::Json<Page<ListedRun>>> {
    let routine = app.store.routine(&name).await?;
    app.store.runs(routine.key, paging).await.map(axum::Json)
}

/// The first three hold new and corrected rows, and the next three lists of those that are to go.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
pub struct MonthForm {
    pedigree: Option<Binary>,
    phenotypes: Option<Binary>,
    genotypes: Option<Vec<Binary>>,
    remove_pedigree: Option<Binary>,
    remove_phenotypes: Option<Binary>,
    remove_genotypes: Option<Binary>,
    /// Files of the first three kinds, which are told apart by what they hold.
    file: Option<Vec<Binary>>,
}

/// Do a month: update the data, evaluate, compare with what is published, and publish
///
/// The job ends when the whole run has. Runs of one routine are taken in turn.
#[utoipa::path(
    post,
    path = "/v1/routines/{name}/runs",
    params(RunOptions, ReadOptions, FileOptions),
    request_body(content((RunOptions = "application/json"), (MonthForm = "multipart/form-data"))),
    responses((status = 202, description = "Queued", body = Accepted)),
)]
pub async fn submit(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
    request: Request,
) -> Result<Response> {
    let (mut run, options): (RunOptions, _) = split_query(&request, &["name", "embargo_until"])?;
    app.store.routine(&name).await?;
    let mut received = Received::new(0);
    if is_multipart(&request) {
        received = receive(&app, request, "", app.settings.max_upload()).await?;
    } else {
        let limit = app.settings.max_request();
        check_length(request.headers(), limit)?;
        let body = whole_body(parts_of(request.into_body()), limit).await?;
        if !body.is_empty() {
            let in_body: RunOptions = json::parse(&body)?;
            run.name = in_body.name.or(run.name);
            run.embargo_until = in_body.embargo_until.or(run.embargo_until);
        }
    }

    let queued = routines::submit_run(&app, &name, run, (received, options), &caller).await?;
    let name = percent_encoding::utf8_percent_encode(&name, percent_encoding::CONTROLS);
    let location = [(
        header::LOCATION,
        format!("/v1/routines/{name}/runs/{}", queued.id),
    )];
    Ok((StatusCode::ACCEPTED, location, axum::Json(queued)).into_response())
}

async fn described(app: &App, id: &str) -> Result<axum::Json<Value>> {
    let description = app.store.describe(Collection::RoutineRuns, id);
    description.await.map(axum::Json)
}

/// A run: its outcome, what it changed, and its gates
#[utoipa::path(
    get,
    path = "/v1/routines/{name}/runs/{id}",
    responses((status = 200, description = "The run", body = Value)),
)]
pub async fn run(
    State(app): State<Shared>,
    Path([name, id]): Path<2>,
) -> Result<axum::Json<Value>> {
    app.run_of(&name, &id).await?;
    described(&app, &id).await
}

/// Publish a run that is held
#[utoipa::path(
    post,
    path = "/v1/routines/{name}/runs/{id}/publish",
    responses((status = 200, description = "The run", body = ListedRun)),
)]
pub async fn publish(
    State(app): State<Shared>,
    Path([name, id]): Path<2>,
    caller: Caller,
) -> Result<axum::Json<Value>> {
    app.publish_run(&app.run_of(&name, &id).await?, &caller)
        .await?;
    described(&app, &id).await
}

/// Discard a run that is held, together with its changes to the data
#[utoipa::path(
    post,
    path = "/v1/routines/{name}/runs/{id}/discard",
    responses((status = 200, description = "The run", body = ListedRun)),
)]
pub async fn discard(
    State(app): State<Shared>,
    Path([name, id]): Path<2>,
    caller: Caller,
) -> Result<axum::Json<Value>> {
    app.discard_run(&app.run_of(&name, &id).await?, &caller)
        .await?;
    described(&app, &id).await
}

/// One of the exports that a run has saved
#[utoipa::path(
    get,
    path = "/v1/routines/{name}/runs/{id}/exports/{number}",
    responses((status = 200, description = "The file, or a zip of several", content(
        (String = "text/plain"),
        (String = "text/csv"),
        (Value = "application/json"),
        (Binary = "application/zip"),
    ))),
)]
pub async fn export(
    State(app): State<Shared>,
    Path([name, id, number]): Path<3>,
) -> Result<Response> {
    let run = app.run_of(&name, &id).await?;
    let (file, bytes) = app.saved_export(&run, &number).await?;
    let disposition = format!("attachment; filename=\"{}\"", file.name);
    let headers = [
        (header::CONTENT_TYPE, file.content_type),
        (header::CONTENT_DISPOSITION, disposition),
    ];
    Ok((headers, bytes).into_response())
}
