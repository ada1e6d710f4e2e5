//! Routes that queue work.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::extract::Json;
use crate::genetics::request::{EvaluationRequest, name_of};
use crate::problem::Result;
use crate::service::Shared;
use crate::service::operations::submit::{DeregressionRequest, ReliabilityRequest, ValidationRequest};
use crate::service::store::keys::Caller;
use crate::service::store::resources::{Accepted, Collection};

pub fn accepted(collection: Collection, id: &str, body: impl serde::Serialize) -> Response {
    (StatusCode::ACCEPTED, [(header::LOCATION, format!("/v1/{}/{id}", name_of(collection)))], axum::Json(body))
        .into_response()
}

macro_rules! submission {
    ($(#[$about:meta])* $name:ident($path:literal, $body:ident) -> $collection:ident, |$app:ident, $request:ident, $caller:ident| $submit:expr) => {
        $(#[$about])*
        #[utoipa::path(post, path = $path, request_body = $body, responses((status = 202, description = "Queued", body = Accepted)))]
        pub async fn $name(State($app): State<Shared>, $caller: Caller, Json($request): Json<$body>) -> Result<Response> {
            $submit.await.map(|queued| accepted(Collection::$collection, &queued.id, &queued))
        }
    };
}

submission! {
    /// Evaluate: breeding values for every animal
    evaluate("/v1/evaluations", EvaluationRequest) -> Evaluations,
    |app, request, caller| app.submit_evaluation(Collection::Evaluations, request, &caller)
}

submission! {
    /// Check an evaluation without solving it: its quality report, counts and memory
    dry_run("/v1/dry-runs", EvaluationRequest) -> DryRuns,
    |app, request, caller| app.submit_evaluation(Collection::DryRuns, request, &caller)
}

submission! {
    /// Compute an evaluation's reliabilities
    reliabilities("/v1/reliabilities", ReliabilityRequest) -> Reliabilities,
    |app, request, caller| app.submit_reliabilities(request, &caller)
}

submission! {
    /// Deregress an evaluation's values, or uploaded ones
    deregress("/v1/deregressions", DeregressionRequest) -> Deregressions,
    |app, request, caller| app.submit_deregression(request, &caller)
}

submission! {
    /// Estimate a model's covariances by REML; those given are starting values
    estimate_variances("/v1/variance-estimates", EvaluationRequest) -> VarianceEstimates,
    |app, request, caller| app.submit_evaluation(Collection::VarianceEstimates, request, &caller)
}

submission! {
    /// Validate an evaluation by the LR method
    validate("/v1/validations", ValidationRequest) -> Validations,
    |app, request, caller| app.submit_validation(request, &caller)
}
