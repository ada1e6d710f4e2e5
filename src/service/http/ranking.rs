//! Rankings, and their filters.

use axum::extract::State;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::animals::{CohortQuery, InCohort};
use super::extract::{paging, parse_query, take_repeated};
use crate::genetics::follow_ups::presentation::find_component;
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::{Code, Problem, Result, excerpt};
use crate::service::Shared;
use crate::service::store::Page;
use crate::service::store::lookups::Animal;
use crate::service::store::rankings::{Direction, RankingFilter, ValueRange};
use crate::service::store::releases::Target;

const MOST_LIMITS: usize = 100;

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// The highest, unless the release says that lower is better.
    #[default]
    Best,
    Highest,
    Lowest,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RankingQuery {
    /// The first by default.
    #[serde(rename = "trait")]
    trait_name: Option<String>,
    /// The first by default.
    term: Option<String>,
    /// Which breeding values come first; the best by default.
    order: Option<Order>,
    sex: Option<Sex>,
    /// The first birth year.
    born_from: Option<i32>,
    born_to: Option<i32>,
    min_reliability: Option<f64>,
    cursor: Option<String>,
    limit: Option<i64>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(
    dead_code,
    reason = "it only describes parameters that may be repeated"
)]
pub struct Limits {
    /// The least shown value of any trait, as `TRAIT:VALUE` or `TERM:TRAIT:VALUE`.
    min: Option<Vec<String>>,
    /// The greatest.
    max: Option<Vec<String>>,
}

/// A limit's component and number. `path` is its parameter.
fn parse_limit(target: &Target, limit: &str, path: &str) -> Result<(usize, f64)> {
    let refuse = |why: &str| Problem::request(path, format!("\"{}\" {why}", excerpt(limit)));
    let parts = limit.rsplit_once(':');
    let parsed = parts.and_then(|(name, number)| Some((name, number.parse::<f64>().ok()?)));
    let (name, number) = parsed
        .filter(|(_, number)| number.is_finite())
        .ok_or_else(|| refuse("is not written as TRAIT:VALUE"))?;

    let components = &target.evaluation.metadata.components;
    let with_term = || {
        let (term, trait_name) = name.split_once(':')?;
        find_component(components, Some(trait_name), Some(term))
    };
    let component = find_component(components, Some(name), None).or_else(with_term);
    Ok((
        component.ok_or_else(|| refuse("names no trait of the evaluation"))?,
        number,
    ))
}

fn ranges(target: &Target, least: &[String], greatest: &[String]) -> Result<Vec<ValueRange>> {
    if least.len() + greatest.len() > MOST_LIMITS {
        return Err(Problem::request(
            "min",
            "a ranking takes at most 100 limits",
        ));
    }
    let showing = target.showing();
    let range = |component: usize, least: f64, greatest: f64| {
        let values = showing.traits[component].values_within(least, greatest);
        let [least, greatest] = values.map(|value| value + showing.base[component]);
        ValueRange {
            component,
            least,
            greatest,
        }
    };

    let mut ranges = Vec::new();
    for limit in least {
        let (component, number) = parse_limit(target, limit, "min")?;
        ranges.push(range(component, number, f64::INFINITY));
    }
    for limit in greatest {
        let (component, number) = parse_limit(target, limit, "max")?;
        ranges.push(range(component, f64::NEG_INFINITY, number));
    }
    Ok(ranges)
}

impl RankingQuery {
    fn filter(&self, target: &Target) -> Result<RankingFilter> {
        let components = &target.evaluation.metadata.components;
        let component =
            find_component(components, self.trait_name.as_deref(), self.term.as_deref())
                .ok_or_else(|| {
                    Problem::request("trait", "the evaluation has no such trait and term")
                })?;
        match self.min_reliability {
            Some(least) if !(0.0..=1.0).contains(&least) => {
                let detail = "a reliability lies between 0 and 1";
                return Err(Problem::request("min_reliability", detail));
            }
            Some(_) if target.reliabilities.is_none() => {
                let detail = "no reliability job has succeeded for this evaluation";
                return Err(Problem::new(Code::NotReady, detail).at("min_reliability"));
            }
            _ => {}
        }

        let direction = match self.order.unwrap_or_default() {
            Order::Best if target.shown_traits()[component].lower_is_better => {
                Direction::LowestIsBest
            }
            Order::Best | Order::Highest => Direction::HighestFirst,
            Order::Lowest => Direction::LowestFirst,
        };
        Ok(RankingFilter {
            component,
            direction,
            sex: self.sex,
            born_from: self.born_from,
            born_to: self.born_to,
            min_reliability: self.min_reliability,
            ranges: Vec::new(),
        })
    }
}

/// Rank the animals by a trait, within limits on any others
#[utoipa::path(
    get,
    path = "/v1/evaluations/{id}/ranking",
    params(RankingQuery, Limits, CohortQuery),
    responses((status = 200, description = "A page", body = Page<Animal>)),
)]
pub async fn ranking(
    State(app): State<Shared>,
    InCohort { target, query }: InCohort,
) -> Result<axum::Json<Page<Animal>>> {
    let (least, query) = take_repeated(&query, "min")?;
    let (greatest, query) = take_repeated(&query, "max")?;
    let query: RankingQuery = parse_query(&query)?;
    let filter = RankingFilter {
        ranges: ranges(&target, &least, &greatest)?,
        ..query.filter(&target)?
    };

    let paging = paging(&query.cursor, query.limit)?;
    let found = app.store.ranking(&target, &filter, paging).await?;
    app.shown(&target, found).await.map(axum::Json)
}
