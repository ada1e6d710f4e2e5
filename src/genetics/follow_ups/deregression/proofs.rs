//! The choices of a deregression, and what it gives.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::herds::Herds;
use super::weights::Daughters;
use crate::genetics::inputs::data::Table;
use crate::genetics::model::design::Component;
use crate::warning::Warning;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProofsFor {
    /// Every animal with records, weighted by its effective record contribution.
    #[default]
    Recorded,
    /// Sires, with the weights of their daughters that have no genotype; other animals keep their
    /// own.
    Sires,
}

#[derive(Default)]
pub struct Options<'a> {
    pub proofs_for: ProofsFor,
    pub term: Option<&'a str>,
    pub herds: Option<&'a Herds>,
    /// Values, and perhaps weights, from outside: columns animal, ebv, weight and trait.
    pub uploaded: Option<&'a Table>,
}

pub struct Proof {
    pub node: u32,
    pub value: f64,
    pub deregressed: f64,
    /// In records, for `sires` too, so that the proofs can be evaluated with the model's residual
    /// variance.
    pub weight: f64,
    /// Of the proof alone: weight/(weight + λ).
    pub reliability: f64,
    pub daughters: Option<Daughters>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TraitReport {
    #[serde(flatten)]
    pub component: Component,
    pub proofs: usize,
    /// Animals whose weight is zero, and which have no proof.
    pub without_weight: usize,
    /// 0 where the evaluation had kept what deregression needs.
    pub iterations: usize,
    /// `all` animals, or only those `with_proofs` where exact reversal cannot be expected of the others.
    pub check_covers: String,
    /// Between the values and the evaluation of their proofs, in standard deviations of the values.
    pub largest_difference: f64,
    /// The same for the animals that the check does not cover.
    pub largest_difference_of_others: Option<f64>,
}

pub struct Deregression {
    /// For each report, its proofs.
    pub proofs: Vec<Vec<Proof>>,
    pub reports: Vec<TraitReport>,
    /// The column whose levels were counted as herds.
    pub herd: Option<String>,
    pub warnings: Vec<Warning>,
}
