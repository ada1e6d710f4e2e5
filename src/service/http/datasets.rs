//! Uploads: a file as the body, or several as a multipart form.

use axum::extract::{FromRequest, Multipart, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Json, Path, broken_body, check_length, parse_query, parts_of};
use super::submissions::accepted;
use crate::formats::{DatasetKind, FileOption, ReadOptions};
use crate::genetics::follow_ups::variance::model_curves;
use crate::genetics::inputs::request::Model;
use crate::genetics::model::design::Curve;
use crate::problem::{Code, Problem, Result};
use crate::service::operations::submit::check_name;
use crate::service::operations::upload::{self, DatasetResult, Received, Translated, Upload};
use crate::service::store::keys::Caller;
use crate::service::store::resources::Collection;
use crate::service::{App, Shared};

/// One or several files, told apart by their names.
#[derive(ToSchema)]
pub struct Form {
    #[schema(value_type = Vec<Binary>)]
    #[expect(dead_code, reason = "it only describes the body")]
    file: (),
}

#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct Binary(());

/// How a dataset was asked to be read.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes an answer")]
pub struct UploadSettings {
    kind: DatasetKind,
    #[schema(value_type = Object)]
    options: (),
    /// The dataset that it is an update of.
    updates: Option<String>,
    /// Of updated records.
    key: Option<Vec<String>>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UploadQuery {
    kind: DatasetKind,
    /// For the dataset, and in messages for a file that is sent as the body.
    name: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TranslationQuery {
    /// False only stores the datasets and returns the request.
    run: Option<bool>,
    /// True estimates the variances, as `OPTION method VCE` does.
    estimate: Option<bool>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(
    dead_code,
    reason = "it only describes a parameter that may be repeated"
)]
pub struct FileOptions {
    /// Any option for reading, for one file of the upload: `FILE:NAME=VALUE`.
    option: Option<Vec<String>>,
}

/// The options for reading among the query's parameters that `is_option` accepts.
pub fn read_options(request: &Request, is_option: impl Fn(&str) -> bool) -> Result<ReadOptions> {
    let mut for_all = form_urlencoded::Serializer::new(String::new());
    let mut for_files = Vec::new();
    for (name, value) in
        form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
    {
        if name == "option" && !value.contains('\0') {
            for_files.push(value.parse::<FileOption>()?);
        } else if is_option(&name) {
            for_all.append_pair(&name, &value);
        }
    }
    Ok(ReadOptions {
        for_files,
        ..parse_query(&for_all.finish())?
    })
}

/// The route's own parameters, and all the others as options for reading.
pub fn split_query<T: DeserializeOwned>(
    request: &Request,
    fields: &[&str],
) -> Result<(T, ReadOptions)> {
    let pairs = request.uri().query().unwrap_or_default().split('&');
    let mine = Vec::from_iter(
        pairs.filter(|pair| fields.contains(&pair.split('=').next().unwrap_or_default())),
    );
    Ok((
        parse_query(&mine.join("&"))?,
        read_options(request, |name| !fields.contains(&name))?,
    ))
}

pub fn is_multipart(request: &Request) -> bool {
    request
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| {
            kind.as_bytes()
                .to_ascii_lowercase()
                .starts_with(b"multipart/form-data")
        })
}

/// `name` is for a file that comes as the whole body.
pub async fn receive(app: &App, request: Request, name: &str, limit: u64) -> Result<Received> {
    check_length(request.headers(), limit)?;
    let mut received = Received::new(limit);
    if !is_multipart(&request) {
        return received
            .add(app, name, parts_of(request.into_body()))
            .await
            .map(|()| received);
    }

    let mut form = Multipart::from_request(request, &())
        .await
        .map_err(|error| Problem::new(Code::MalformedRequest, error.body_text()))?;
    while let Some(field) = form
        .next_field()
        .await
        .map_err(|error| broken_body(&error))?
    {
        let field_name = field.name().unwrap_or_default().to_string();
        let name = field
            .file_name()
            .or(field.name())
            .unwrap_or(name)
            .to_string();
        received
            .add_to_field(
                app,
                &field_name,
                &name,
                field.map_err(|error| broken_body(&error)),
            )
            .await?;
    }

    Ok(received)
}

/// Upload a pedigree, records, genotypes, allele frequencies or values
///
/// The format, and gzip or zip, are detected from the bytes. A refused upload leaves nothing behind.
#[utoipa::path(post, path = "/v1/datasets", params(UploadQuery, ReadOptions, FileOptions),
    request_body(content((Binary = "application/octet-stream"), (Form = "multipart/form-data"))),
    responses((
        status = 201,
        description = "Stored; the answer also has the dataset's id",
        body = DatasetResult,
    )))]
pub async fn upload(
    State(app): State<Shared>,
    caller: Caller,
    request: Request,
) -> Result<Response> {
    let (UploadQuery { kind, name }, options) = split_query(&request, &["kind", "name"])?;
    check_name(name.as_deref())?;
    let file = name
        .clone()
        .unwrap_or_else(|| crate::genetics::inputs::request::name_of(kind));
    let received = receive(&app, request, &file, app.settings.max_upload()).await?;
    let name = name.or_else(|| received.first_name().filter(|first| *first != file));

    let id = upload::add_dataset(
        &app,
        Upload {
            kind,
            name,
            options,
        },
        received,
        caller,
    )
    .await?;

    created(&app, &id).await
}

pub async fn created(app: &App, id: &str) -> Result<Response> {
    let description = app.store.describe(Collection::Datasets, id).await?;
    let location = [(header::LOCATION, format!("/v1/datasets/{id}"))];
    Ok((StatusCode::CREATED, location, axum::Json(description)).into_response())
}

/// Run a RENUMF90 parameter file with its data files
///
/// Send them as a form or in one zip. They become datasets, and the answer has the equivalent request.
#[utoipa::path(post, path = "/v1/renumf90", params(TranslationQuery, ReadOptions, FileOptions),
    request_body(content((Form = "multipart/form-data"), (Binary = "application/zip"))),
    responses(
        (status = 202, description = "Queued", body = Translated),
        (status = 200, description = "Translated only", body = Translated),
    ))]
pub async fn renumf90(
    State(app): State<Shared>,
    caller: Caller,
    request: Request,
) -> Result<Response> {
    let (TranslationQuery { run, estimate }, options) =
        split_query(&request, &["run", "estimate"])?;
    let received = receive(&app, request, "parameters", app.settings.max_upload()).await?;
    let translated = upload::translate_renumf90(
        &app,
        received,
        options,
        estimate == Some(true),
        caller.clone(),
    )
    .await?;

    if run == Some(false) {
        return Ok(axum::Json(translated).into_response());
    }
    let collection = if translated.estimates_variances {
        Collection::VarianceEstimates
    } else {
        Collection::Evaluations
    };

    let queued = app
        .submit_evaluation(collection, translated.request.clone(), &caller)
        .await?;
    Ok(accepted(
        collection,
        &queued.id.clone(),
        Translated {
            accepted: Some(queued),
            ..translated
        },
    ))
}

/// The mean and the heritability of each trait along a model's curves, before any evaluation
///
/// The body is the `model` of an evaluation request, whose covariances may be left out.
#[utoipa::path(
    post,
    path = "/v1/datasets/{id}/curves",
    request_body = Model,
    responses((status = 200, description = "One for each trait of each genetic term with a basis", body = Curves)),
)]
pub async fn curves(
    State(app): State<Shared>,
    Path([id]): Path<1>,
    Json(model): Json<Model>,
) -> Result<axum::Json<Curves>> {
    app.store.resource(Collection::Datasets, &id).await?;
    let table = app.load(&id, DatasetKind::Phenotypes, "id").await?;
    let curves = app.heavy(move || model_curves(&table, &model)).await?;
    Ok(axum::Json(Curves { curves }))
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Curves {
    pub curves: Vec<Curve>,
}
