//! Animals of an evaluation or a release: one, its progeny, a search, and where they stand.

use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::extract::{Path, Query, paging, parse_query};
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::{Problem, Result};
use crate::service::Shared;
use crate::service::operations::explain::Explanation;
use crate::service::operations::portal::Bands;
use crate::service::store::Page;
use crate::service::store::keys::Role;
use crate::service::store::lookups::Animal;
use crate::service::store::releases::Target;

const PROGENY_PAGE: i64 = 30;

/// Any of these replaces the release's cohort as a whole.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CohortQuery {
    /// The first birth year of the animals that percentiles are taken among.
    cohort_born_from: Option<i32>,
    cohort_born_to: Option<i32>,
    cohort_sex: Option<Sex>,
}

/// An option that was ignored would pass for one that was applied.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NothingElse {}

/// The target with the cohort that the query asks for, and the rest of the query.
pub struct InCohort {
    pub target: Target,
    pub query: String,
}

impl InCohort {
    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        parse_query(&self.query)
    }
}

impl FromRequestParts<Shared> for InCohort {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let mut target = Target::from_request_parts(parts, app).await?;
        let pairs = parts.uri.query().unwrap_or_default().split('&');
        let (of_cohort, others): (Vec<&str>, Vec<&str>) =
            pairs.partition(|pair| pair.starts_with("cohort_"));
        if !of_cohort.is_empty() {
            let given: CohortQuery = parse_query(&of_cohort.join("&"))?;
            target.presentation.cohort = Cohort {
                born_from: given.cohort_born_from,
                born_to: given.cohort_born_to,
                sex: given.cohort_sex,
            };
        }
        let query = others.join("&");
        Ok(Self { target, query })
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SearchQuery {
    /// How the identifier starts, letter for letter. The animals come in the order of their identifiers.
    search: Option<String>,
    /// Any part of the identifier or the name, in any case and with any blanks. The youngest come first.
    contains: Option<String>,
    cursor: Option<String>,
    limit: Option<i64>,
}

/// Search animals by their identifiers or names
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/animals",
    params(SearchQuery, CohortQuery),
    responses((status = 200, description = "A page", body = Page<Animal>)),
)]
pub async fn search(
    State(app): State<Shared>,
    asked: InCohort,
) -> Result<axum::Json<Page<Animal>>> {
    let query: SearchQuery = asked.parse()?;
    let paging = paging(&query.cursor, query.limit)?;
    let target = &asked.target;
    let found = match (query.search, query.contains) {
        (start, None) => {
            app.store
                .search(target, &start.unwrap_or_default(), paging)
                .await?
        }
        (None, Some(part)) => app.containing(target, part, paging).await?,
        _ => {
            return Err(Problem::request(
                "contains",
                "give either search or contains",
            ));
        }
    };
    app.shown(target, found).await.map(axum::Json)
}

/// One animal: parents, inbreeding, values, reliabilities and percentiles
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/animals/{animal}",
    params(CohortQuery),
    responses((status = 200, description = "The animal", body = Animal)),
)]
pub async fn animal(
    State(app): State<Shared>,
    InCohort { target, .. }: InCohort,
    Path([_, animal]): Path<2>,
) -> Result<axum::Json<Animal>> {
    let found = app.store.animal(&target, &animal).await?;
    Ok(axum::Json(
        found.shown(&target, &app.showing(&target).await?),
    ))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ProgenyQuery {
    cursor: Option<String>,
    /// 30 by default.
    limit: Option<i64>,
}

/// An animal's progeny, the youngest first
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/animals/{animal}/progeny",
    params(ProgenyQuery, CohortQuery),
    responses((status = 200, description = "A page", body = Page<Animal>)),
)]
pub async fn progeny(
    State(app): State<Shared>,
    asked: InCohort,
    Path([_, animal]): Path<2>,
) -> Result<axum::Json<Page<Animal>>> {
    let ProgenyQuery { cursor, limit } = asked.parse()?;
    let paging = paging(&cursor, limit.or(Some(PROGENY_PAGE)))?;
    let found = app.store.progeny(&asked.target, &animal, paging).await?;
    app.shown(&asked.target, found).await.map(axum::Json)
}

/// The table of percentile bands: the values that the best 1%, 2% and so on reach
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/percentiles",
    params(CohortQuery),
    responses((status = 200, description = "The bands, the best first", body = Bands)),
)]
pub async fn bands(State(app): State<Shared>, asked: InCohort) -> Result<axum::Json<Bands>> {
    asked.parse::<NothingElse>()?;
    app.bands(&asked.target).await.map(axum::Json)
}

/// What changed for an animal since the version before: its records, progeny, genotype, parents, or their values
#[utoipa::path(
    get,
    path = "/v1/releases/{name}/animals/{animal}/changes",
    responses((status = 200, description = "Its values, and why they moved", body = Explanation)),
)]
pub async fn changes(
    State(app): State<Shared>,
    Path([name, animal]): Path<2>,
    _: Query<NothingElse>,
) -> Result<axum::Json<Explanation>> {
    let mut targets = Vec::new();
    let shown = app.store.history(&name, Role::Portal).await?;
    for publication in shown.iter().take(2) {
        targets.push(
            app.store
                .release_target(&name, Some(publication.version))
                .await?,
        );
    }
    Ok(axum::Json(Explanation {
        earlier_version: shown.get(1).map(|publication| publication.version),
        ..app.explain(targets.get(1), &targets[0], &animal).await?
    }))
}

/// What changed for an animal since an earlier evaluation or release, before any genetic base
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/comparison/{earlier}/animals/{animal}",
    responses((status = 200, description = "Its values, and why they moved", body = Explanation)),
)]
pub async fn changes_since(
    State(app): State<Shared>,
    later: Target,
    Path([_, earlier, animal]): Path<3>,
    _: Query<NothingElse>,
) -> Result<axum::Json<Explanation>> {
    let earlier = Target {
        base_values: None,
        ..app.target_named(&earlier).await?
    };
    app.explain(Some(&earlier), &later, &animal)
        .await
        .map(axum::Json)
}
