//! Health, metrics, resident models, keys and the audit log.

use std::sync::LazyLock;

use axum::extract::State;
use axum::http::StatusCode;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Json, PageQuery, Path};
use crate::in_memory::resident::ResidentModels;
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::operations::publish::check_time;
use crate::service::operations::submit::check_name;
use crate::service::store::jobs::OpenJobs;
use crate::service::store::keys::{AuditEntry, Caller, Key, KeyRequest, new_secret};
use crate::service::store::{Page, Paging};

pub static METRICS: LazyLock<PrometheusHandle> = LazyLock::new(|| {
    let buckets = [
        0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0, 3600.0,
    ];
    PrometheusBuilder::new()
        .set_buckets(&buckets)
        .and_then(PrometheusBuilder::install_recorder)
        .expect("the only recorder")
});

/// Whether the process lives
#[utoipa::path(
    get,
    path = "/healthz",
    responses((status = 200, description = "It does", body = String)),
)]
pub async fn alive() -> &'static str {
    "ok\n"
}

/// Whether it can take work
#[utoipa::path(
    get,
    path = "/readyz",
    responses((status = 200, description = "It can", body = String)),
)]
pub async fn ready(State(app): State<Shared>) -> Result<&'static str> {
    if *app.stopping.borrow() {
        return Err(Problem::new(Code::Unavailable, "the service is stopping"));
    }
    app.store.ping().await.map(|()| "ready\n")
}

/// Metrics in Prometheus's text format
#[utoipa::path(
    get,
    path = "/metrics",
    responses((status = 200, description = "The metrics", body = String)),
)]
pub async fn prometheus(State(app): State<Shared>) -> Result<String> {
    let OpenJobs { queued, running } = app.store.open_jobs().await?;
    metrics::gauge!("herdstep_jobs", "state" => "queued").set(queued as f64);
    metrics::gauge!("herdstep_jobs", "state" => "running").set(running as f64);
    metrics::gauge!("herdstep_resident_bytes").set(app.resident.list().used_bytes as f64);
    metrics::gauge!("herdstep_job_processes").set(app.job_memory.processes() as f64);
    metrics::gauge!("herdstep_job_memory_bytes").set(app.job_memory.used() as f64);

    let of_process = |field| crate::machine::kilobytes("/proc/self/status", field).unwrap_or(0);
    metrics::gauge!("process_resident_memory_bytes").set(of_process("VmRSS:") as f64);
    let peak = of_process("VmHWM:").max(of_process("VmRSS:") + app.job_memory.peak());
    metrics::gauge!("herdstep_peak_memory_bytes").set(peak as f64);
    Ok(METRICS.render())
}

/// The models that this process holds in memory
#[utoipa::path(
    get,
    path = "/v1/resident",
    responses((status = 200, description = "The models", body = ResidentModels)),
)]
pub async fn resident(State(app): State<Shared>) -> axum::Json<ResidentModels> {
    axum::Json(app.resident.list())
}

/// List the keys
#[utoipa::path(
    get,
    path = "/v1/keys",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<Key>)),
)]
pub async fn keys(State(app): State<Shared>, paging: Paging) -> Result<axum::Json<Page<Key>>> {
    app.store.keys(paging).await.map(axum::Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewKey {
    #[serde(flatten)]
    key: Key,
    /// Shown this once.
    pub secret: String,
}

/// Make a key
#[utoipa::path(
    post,
    path = "/v1/keys",
    request_body = KeyRequest,
    responses((status = 201, description = "Made", body = NewKey)),
)]
pub async fn create_key(
    State(app): State<Shared>,
    caller: Caller,
    Json(request): Json<KeyRequest>,
) -> Result<(StatusCode, axum::Json<NewKey>)> {
    check_name(Some(&request.name)).and(check_time(request.expires_at, "expires_at"))?;
    let secret = new_secret();
    let repeated =
        "a key was already made under this Idempotency-Key, and its secret cannot be shown again";
    let key = app
        .store
        .add_key(&request, &secret, &caller)
        .await?
        .ok_or_else(|| Problem::new(Code::Conflict, repeated))?;
    Ok((StatusCode::CREATED, axum::Json(NewKey { key, secret })))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyName {
    name: String,
}

/// Rename a key
#[utoipa::path(
    patch,
    path = "/v1/keys/{id}",
    request_body = KeyName,
    responses((status = 200, description = "Renamed", body = Key)),
)]
pub async fn rename_key(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    caller: Caller,
    Json(KeyName { name }): Json<KeyName>,
) -> Result<axum::Json<Key>> {
    check_name(Some(&name))?;
    app.store
        .rename_key(&id, &name, &caller)
        .await
        .map(axum::Json)
}

/// Revoke a key, at once and for good
#[utoipa::path(delete, path = "/v1/keys/{id}", responses((status = 204, description = "Revoked")))]
pub async fn revoke_key(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    caller: Caller,
) -> Result<StatusCode> {
    app.store
        .revoke_key(&id, &caller)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Uploads, deletions, publications and key changes, newest first
#[utoipa::path(
    get,
    path = "/v1/audit",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<AuditEntry>)),
)]
pub async fn audit(
    State(app): State<Shared>,
    paging: Paging,
) -> Result<axum::Json<Page<AuditEntry>>> {
    app.store.audit_log(paging).await.map(axum::Json)
}
