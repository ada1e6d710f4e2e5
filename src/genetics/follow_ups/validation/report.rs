//! What a validation gives.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::inputs::request::Method;
use crate::genetics::model::design::Component;

/// A statistic with its 95% bootstrap interval.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Interval {
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
}

/// A statistic that needs a spread is null without one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidationStatistics {
    #[serde(flatten)]
    pub component: Component,
    /// The mean of partial less whole, in the trait's units: 0 where there is no bias.
    pub bias: Option<Interval>,
    /// What the model itself expects of the bias by chance, errors shared by all families included. Null under meblup.
    pub bias_standard_error: Option<f64>,
    /// The regression of whole on partial: 1 where the values are neither inflated nor too timid.
    pub dispersion: Option<Interval>,
    /// The correlation of partial and whole, which estimates the ratio of their accuracies.
    pub accuracy_ratio: Option<Interval>,
    /// The correlation of partial with the adjusted later records, or with the proofs. Under a random regression it
    /// is that of the records which the whole curve predicts.
    pub predictive_ability: Option<Interval>,
    /// The focal animals that have a later record, or a proof from later records alone.
    #[serde(default)]
    pub animals_predicted: usize,
    /// Focal animals counted on a grid: partial, whole, and their number.
    pub cells: Vec<[f64; 3]>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidatedModel {
    /// `single_step` or `pedigree`.
    pub kind: String,
    pub method: Method,
    pub traits: Vec<ValidationStatistics>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Validation {
    pub focal_animals: usize,
    pub sire_families: usize,
    pub records_before: usize,
    pub records_after: usize,
    /// The evaluation's own method, or each candidate of `choose`; then the pedigree model.
    pub models: Vec<ValidatedModel>,
    /// Of the candidates, the one with the highest mean predictive ability.
    pub chosen: Option<Method>,
}
