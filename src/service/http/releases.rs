//! Publishing, and saved export settings.

use axum::extract::State;
use axum::http::StatusCode;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Json, PageQuery, Path};
use crate::formats::export::ExportSettings;
use crate::problem::Result;
use crate::service::Shared;
use crate::service::operations::publish::{PublishRequest, Release, check_address};
use crate::service::store::export_profiles::ExportProfile;
use crate::service::store::keys::{Caller, Role};
use crate::service::store::lookups::AnimalValue;
use crate::service::store::releases::Publication;
use crate::service::store::{Page, Paging};

/// List the releases, each by its current version
#[utoipa::path(
    get,
    path = "/v1/releases",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<Publication>)),
)]
pub async fn list(
    State(app): State<Shared>,
    caller: Caller,
    paging: Paging,
) -> Result<axum::Json<Page<Publication>>> {
    app.store
        .releases(caller.role, paging)
        .await
        .map(axum::Json)
}

/// A release and its history
#[utoipa::path(
    get,
    path = "/v1/releases/{name}",
    responses((status = 200, description = "The release", body = Release)),
)]
pub async fn show(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
) -> Result<axum::Json<Release>> {
    app.release(&name, caller.role).await.map(axum::Json)
}

/// Publish an evaluation under this name, atomically
#[utoipa::path(
    put,
    path = "/v1/releases/{name}",
    request_body = PublishRequest,
    responses((status = 200, description = "The release", body = Release)),
)]
pub async fn publish(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
    Json(request): Json<PublishRequest>,
) -> Result<axum::Json<Release>> {
    app.publish(&name, request, &caller).await.map(axum::Json)
}

/// Withdraw the latest version, so that the one before shows again
#[utoipa::path(
    post,
    path = "/v1/releases/{name}/rollback",
    responses((status = 200, description = "The release", body = Release)),
)]
pub async fn roll_back(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
) -> Result<axum::Json<Release>> {
    app.store.roll_back(&name, &caller).await?;
    app.release(&name, caller.role).await.map(axum::Json)
}

/// Delete a release with its history; its evaluations stay
#[utoipa::path(
    delete,
    path = "/v1/releases/{name}",
    responses((status = 204, description = "Deleted")),
)]
pub async fn delete(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
) -> Result<StatusCode> {
    app.store
        .delete_release(&name, &caller)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PastValues {
    pub version: i32,
    pub publish_at: DateTime<Utc>,
    /// On that version's own base and scales.
    pub values: Vec<AnimalValue>,
}

/// An animal's values in each of the last 50 versions that were shown, newest first
#[utoipa::path(
    get,
    path = "/v1/releases/{name}/animals/{animal}/history",
    responses((status = 200, description = "The versions that have it", body = Page<PastValues>)),
)]
pub async fn animal_history(
    State(app): State<Shared>,
    Path([name, animal]): Path<2>,
) -> Result<axum::Json<Page<PastValues>>> {
    let mut items = Vec::new();
    for shown in app
        .store
        .history(&name, Role::Portal)
        .await?
        .iter()
        .take(50)
    {
        let target = app.store.release_target(&name, Some(shown.version)).await?;
        let found = app
            .store
            .animals(&target, std::slice::from_ref(&animal))
            .await?;
        items.extend(found.into_iter().map(|found| PastValues {
            version: shown.version,
            publish_at: shown.publish_at,
            values: found.shown(&target, &target.showing()).values,
        }));
    }

    Ok(axum::Json(Page {
        items,
        next_cursor: None,
    }))
}

/// List the saved export settings
#[utoipa::path(
    get,
    path = "/v1/export-profiles",
    params(PageQuery),
    responses((status = 200, description = "A page", body = Page<ExportProfile>)),
)]
pub async fn profiles(
    State(app): State<Shared>,
    paging: Paging,
) -> Result<axum::Json<Page<ExportProfile>>> {
    app.store.export_profiles(paging).await.map(axum::Json)
}

/// Saved export settings
#[utoipa::path(
    get,
    path = "/v1/export-profiles/{name}",
    responses((status = 200, description = "The profile", body = ExportProfile)),
)]
pub async fn profile(
    State(app): State<Shared>,
    Path([name]): Path<1>,
) -> Result<axum::Json<ExportProfile>> {
    app.store.export_profile(&name).await.map(axum::Json)
}

/// Save export settings for the next run
#[utoipa::path(
    put,
    path = "/v1/export-profiles/{name}",
    request_body = ExportSettings,
    responses((status = 200, description = "Saved", body = ExportProfile)),
)]
pub async fn save_profile(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    Json(settings): Json<ExportSettings>,
) -> Result<axum::Json<ExportProfile>> {
    check_address(&name)?;
    let profile = ExportProfile {
        name,
        settings: serde_json::json!(settings),
    };
    app.store
        .save_export_profile(&profile)
        .await
        .map(|()| axum::Json(profile))
}

/// Delete saved export settings
#[utoipa::path(
    delete,
    path = "/v1/export-profiles/{name}",
    responses((status = 204, description = "Deleted")),
)]
pub async fn delete_profile(
    State(app): State<Shared>,
    Path([name]): Path<1>,
    caller: Caller,
) -> Result<StatusCode> {
    app.store
        .delete_export_profile(&name, &caller)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
