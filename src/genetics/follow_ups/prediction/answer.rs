//! What is asked about a new animal, and what is answered.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::follow_ups::presentation::Reading;
use crate::genetics::inputs::imputation::ImputationNote;
use crate::genetics::model::design::Chance;
use crate::problem::{Details, Problem, Result};
use crate::warning::Warning;

pub struct NewAnimal {
    pub id: String,
    /// Sire and dam. `None` for both takes them from the evaluation's pedigree, if it has the
    /// animal.
    pub parents: [Option<String>; 2],
    /// Packed calls at the evaluation's SNPs, or why there are none.
    pub calls: Result<Vec<u32>>,
    pub alleles: AlleleSource,
    /// Where some of those calls were imputed.
    pub imputation: Option<ImputationNote>,
}

/// One request's animals. An earlier one may be a later one's parent.
pub struct Inquiry {
    pub animals: Vec<NewAnimal>,
    /// What is subtracted from each component's values.
    pub base: Vec<f64>,
}

/// What says that a new animal's calls count the evaluation's alleles.
#[derive(Clone, Copy, PartialEq)]
pub enum AlleleSource {
    /// They came as digits in the request, which by its contract count those.
    Request,
    /// The file's letters were matched with the evaluation's.
    Letters,
    /// Nothing does: one side has no letters.
    Nothing,
    /// The user vouches for them.
    Trusted,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Prediction {
    pub animal: String,
    /// Empty where there is an error.
    pub values: Vec<PredictedValue>,
    /// Where its missing calls were imputed. The reliabilities are then lowered by the factor `expected_r2`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imputation: Option<ImputationNote>,
    pub warnings: Vec<Warning>,
    /// Why this animal has no values. The others are not affected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Details>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PredictedValue {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    pub ebv: f64,
    /// Null until a reliability job has succeeded.
    pub reliability: Option<f64>,
    /// Filled in by whoever knows the release.
    #[serde(flatten)]
    pub reading: Reading,
    /// For a threshold trait: the chance of each category in the animal's progeny.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chances: Vec<Chance>,
}

impl Prediction {
    pub(super) fn refused(id: &str, problem: &Problem) -> Self {
        let error = (*problem.clone().about([id])).clone();
        Self {
            animal: id.into(),
            values: Vec::new(),
            imputation: None,
            warnings: Vec::new(),
            error: Some(error),
        }
    }
}
