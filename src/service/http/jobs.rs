//! Watching and cancelling jobs.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::time::Instant;
use utoipa::{IntoParams, ToSchema};

use super::collections::Naming;
use super::extract::{Json, Path, Query, paging};
use crate::problem::{Problem, Result};
use crate::service::Shared;
use crate::service::operations::submit::check_name;
use crate::service::store::Page;
use crate::service::store::jobs::{Job, JobState};
use crate::service::store::keys::Caller;
use crate::service::store::resources::Collection;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct JobsQuery {
    state: Option<JobState>,
    cursor: Option<String>,
    limit: Option<i64>,
}

/// List jobs, newest first
#[utoipa::path(
    get,
    path = "/v1/jobs",
    params(JobsQuery),
    responses((status = 200, description = "A page", body = Page<Job>)),
)]
pub async fn list(
    State(app): State<Shared>,
    Query(query): Query<JobsQuery>,
) -> Result<axum::Json<Page<Job>>> {
    app.store
        .jobs(query.state, paging(&query.cursor, query.limit)?)
        .await
        .map(axum::Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WaitQuery {
    /// Seconds to wait for the job to end; at most an hour is waited.
    wait: Option<f64>,
}

/// A job's state, progress and error
#[utoipa::path(
    get,
    path = "/v1/jobs/{id}",
    params(WaitQuery),
    responses((status = 200, description = "The job", body = Job)),
)]
pub async fn show(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    Query(query): Query<WaitQuery>,
) -> Result<axum::Json<Job>> {
    let wait = Duration::try_from_secs_f64(query.wait.unwrap_or(0.0).clamp(-1.0, 3600.0))
        .map_err(|_| Problem::request("wait", "this is a number of seconds, from 0"))?;
    app.wait_for(&id, Instant::now() + wait)
        .await
        .map(axum::Json)
}

/// Give a job a name
#[utoipa::path(
    patch,
    path = "/v1/jobs/{id}",
    request_body = Naming,
    responses((status = 200, description = "Named", body = Job)),
)]
pub async fn rename(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    Json(naming): Json<Naming>,
) -> Result<axum::Json<Job>> {
    check_name(naming.name.as_deref())?;
    app.store
        .rename_job(&id, naming.name.as_deref())
        .await
        .map(axum::Json)
}

/// Forget a job that has ended; its result stays
#[utoipa::path(delete, path = "/v1/jobs/{id}", responses((status = 204, description = "Deleted")))]
pub async fn delete(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    caller: Caller,
) -> Result<StatusCode> {
    app.store
        .delete_job(&id, &caller)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Cancel a job; one that has ended stays as it is
#[utoipa::path(
    post,
    path = "/v1/jobs/{id}/cancel",
    responses((status = 200, description = "The job", body = Job)),
)]
pub async fn cancel(State(app): State<Shared>, Path([id]): Path<1>) -> Result<axum::Json<Job>> {
    let job = app.store.cancel_job(&id).await?;
    if job.collection == Collection::RoutineRuns {
        // This stops its steps too.
        app.clear_runs().await;
    }
    Ok(axum::Json(job))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes an answer")]
pub struct JobEvent {
    /// The job, as JSON.
    data: String,
}

/// Follow a job as server-sent events
///
/// Each event is the job, sent whenever it changes. The stream ends with the job.
#[utoipa::path(
    get,
    path = "/v1/jobs/{id}/events",
    responses((
        status = 200,
        description = "The events",
        body = JobEvent,
        content_type = "text/event-stream",
    )),
)]
pub async fn events(State(app): State<Shared>, Path([id]): Path<1>) -> Result<Response> {
    app.store.job(&id).await?;
    let events = futures_util::stream::try_unfold(
        (app, id, Some(String::new())),
        |(app, id, sent)| async move {
            let Some(sent) = sent else {
                return Result::<_>::Ok(None);
            };
            while !*app.stopping.borrow() {
                let job = app
                    .wait_for(
                        &id,
                        Instant::now()
                            + Duration::from_millis(if sent.is_empty() { 0 } else { 150 }),
                    )
                    .await?;
                let text = serde_json::to_string(&job).map_err(Problem::internal)?;
                if text != sent {
                    return Ok(Some((
                        Event::default().data(&text),
                        (app, id, (!job.state.has_ended()).then_some(text)),
                    )));
                }
            }

            Ok(None)
        },
    );

    Ok(Sse::new(events)
        .keep_alive(KeepAlive::default())
        .into_response())
}
