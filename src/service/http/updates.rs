//! Updating a dataset.

use axum::extract::{Request, State};
use axum::response::Response;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::datasets::{Binary, FileOptions, created, receive, split_query};
use super::extract::{Path, take_repeated};
use crate::formats::ReadOptions;
use crate::problem::Result;
use crate::service::Shared;
use crate::service::operations::submit::check_name;
use crate::service::operations::update::{self, Updatable, UpdateRequest};
use crate::service::operations::upload::DatasetResult;
use crate::service::store::keys::Caller;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UpdateQuery {
    /// For the new dataset; the old one's by default.
    name: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(
    dead_code,
    reason = "it only describes a parameter that may be repeated"
)]
pub struct KeyColumns {
    /// Of records: each column that tells one from another. By default those of the update before.
    key: Option<Vec<String>>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the body")]
pub struct UpdateForm {
    /// The new and corrected rows, or samples.
    #[schema(value_type = Option<Vec<Binary>>)]
    file: (),
    /// A list of the animals, or of the records' keys, that are to go.
    #[schema(value_type = Option<Binary>)]
    remove: (),
}

/// Add, correct and remove rows of a pedigree or of records, or samples of genotypes
///
/// This makes a new dataset, which is checked as a whole. The files are read as the dataset's were.
#[utoipa::path(
    post,
    path = "/v1/datasets/{id}/updates",
    params(UpdateQuery, KeyColumns, ReadOptions, FileOptions),
    request_body(content(
        (Binary = "application/octet-stream"),
        (UpdateForm = "multipart/form-data"),
    )),
    responses((
        status = 201,
        description = "Stored; the answer also has the new dataset's id",
        body = DatasetResult,
    )),
)]
pub async fn update(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    caller: Caller,
    request: Request,
) -> Result<Response> {
    let (key, _) = take_repeated(request.uri().query().unwrap_or_default(), "key")?;
    let (UpdateQuery { name }, options) = split_query(&request, &["name", "key"])?;
    check_name(name.as_deref())?;
    let earlier = Updatable::load(&app, &id).await?;

    let request = UpdateRequest {
        received: receive(&app, request, "the update", app.settings.max_upload()).await?,
        key,
        name,
        options,
    };
    let id = update::update_dataset(&app, earlier, request, caller).await?;
    created(&app, &id).await
}
