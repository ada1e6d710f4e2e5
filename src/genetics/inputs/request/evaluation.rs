//! The request as a whole.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::estimation::*;
use super::method::*;
use super::model::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EvaluationRequest {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A dataset. Without one, every animal is a founder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pedigree: Option<String>,
    /// A dataset.
    pub phenotypes: String,
    /// Datasets, merged by SNP name.
    #[serde(default)]
    pub genotypes: Vec<String>,
    /// Imputes every genotyped animal to the first dataset's chip, and lets predictions take any chip.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub impute: bool,
    pub model: Model,
    #[serde(default)]
    pub method: Method,
    #[serde(default)]
    pub solver: Solver,
    #[serde(default)]
    pub qc: Qc,
    /// The pedigree's column of names, or `none`. By default one with a heading such as Name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name_column: Option<String>,
    /// An earlier evaluation whose solution the solver starts from. It changes the time taken, not the result.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_from: Option<String>,
    /// Only for variance estimates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub estimation: Option<Estimation>,
}

impl EvaluationRequest {
    pub fn new(
        pedigree: Option<String>,
        phenotypes: String,
        genotypes: Vec<String>,
        model: Model,
    ) -> Self {
        Self {
            name: None,
            pedigree,
            phenotypes,
            genotypes,
            impute: false,
            model,
            method: Method::default(),
            solver: Solver::default(),
            qc: Qc::default(),
            name_column: None,
            start_from: None,
            estimation: None,
        }
    }

    /// The dataset of allele frequencies, if the request names one.
    pub fn frequencies(&self) -> Option<&String> {
        match &self.method.allele_frequencies {
            Some(AlleleFrequencies::Uploaded { dataset }) => Some(dataset),
            _ => None,
        }
    }
}

/// The name under which a choice is written in a request.
pub fn name_of(choice: impl Serialize) -> String {
    serde_json::to_value(choice)
        .ok()
        .and_then(|name| name.as_str().map(String::from))
        .unwrap_or_default()
}
