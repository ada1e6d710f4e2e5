//! An evaluation request, as users write it. `plan` checks it and fills in its defaults.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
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
    pub model: Model,
    #[serde(default)]
    pub method: Method,
    #[serde(default)]
    pub solver: Solver,
    #[serde(default)]
    pub qc: Qc,
}

impl EvaluationRequest {
    pub fn new(pedigree: Option<String>, phenotypes: String, genotypes: Vec<String>, model: Model) -> Self {
        Self {
            name: None,
            pedigree,
            phenotypes,
            genotypes,
            model,
            method: Method::default(),
            solver: Solver::default(),
            qc: Qc::default(),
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

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// Columns of the phenotypes.
    pub traits: Vec<String>,
    #[serde(default)]
    pub fixed: Vec<FixedEffect>,
    pub random: Vec<RandomEffect>,
    #[serde(default)]
    pub residual: Vec<Vec<f64>>,
    /// A column; each record's residual covariance is divided by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<String>,
    /// False builds the relationships as if no animal were inbred.
    #[serde(default = "yes")]
    pub inbreeding: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unknown_parents: Option<UnknownParents>,
    /// A number that stands for a missing trait value, besides `NA` and an empty cell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing: Option<f64>,
    /// Keeps only this many generations of ancestors of the recorded and genotyped animals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pedigree_depth: Option<u32>,
}

pub fn yes() -> bool {
    true
}

/// A class, a covariate, or both: a regression within class.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FixedEffect {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariate: Option<String>,
    /// The traits that it applies to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traits: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RandomEffect {
    pub name: String,
    /// Exactly one random effect is genetic.
    #[serde(default)]
    pub genetic: bool,
    /// Short for one term, `direct`, on this column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<Vec<RandomTerm>>,
    /// Ordered by term, then by the term's traits.
    #[serde(default)]
    pub covariance: Vec<Vec<f64>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RandomTerm {
    pub name: String,
    pub column: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariate: Option<String>,
    /// The traits that it applies to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traits: Option<Vec<String>>,
}

impl RandomEffect {
    /// Its terms, with the short form written out.
    pub fn all_terms(&self) -> Vec<RandomTerm> {
        let direct =
            |column: &String| RandomTerm { name: "direct".into(), column: column.clone(), ..Default::default() };
        self.column.iter().map(direct).chain(self.terms.iter().flatten().cloned()).collect()
    }
}

impl Model {
    pub fn new(
        traits: Vec<String>,
        fixed: Vec<FixedEffect>,
        random: Vec<RandomEffect>,
        residual: Vec<Vec<f64>>,
    ) -> Self {
        Self {
            traits,
            fixed,
            random,
            residual,
            weight: None,
            inbreeding: true,
            unknown_parents: None,
            missing: None,
            pedigree_depth: None,
        }
    }

    /// For each of the model's traits, whether it is among `limit`.
    pub fn applies(&self, limit: &Option<Vec<String>>) -> Vec<bool> {
        self.traits.iter().map(|name| limit.as_ref().is_none_or(|limit| limit.contains(name))).collect()
    }

    /// The places, among terms × traits, of the rows of an effect's covariance.
    pub fn covariance_places(&self, effect: &RandomEffect) -> Vec<usize> {
        let applies = effect.all_terms().into_iter().flat_map(|term| self.applies(&term.traits));
        applies.enumerate().filter_map(|(place, applies)| applies.then_some(place)).collect()
    }

    pub fn genetic(&self) -> &RandomEffect {
        self.random.iter().find(|effect| effect.genetic).expect("a checked model has a genetic effect")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UnknownParents {
    pub model: GroupModel,
    /// Codes in the parent columns. Without them or a rule, negative integers are the groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<GroupRule>,
    /// In units of the genetic covariance. The identity by default, except that metafounders' is estimated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Vec<Vec<f64>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GroupModel {
    Fixed,
    Random,
    Encapsulated,
    Metafounders,
}

/// Puts each unknown parent in a group by its progeny's birth year.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupRule {
    /// The first year of each period after the earliest, rising.
    pub birth_years: Vec<i32>,
    pub by: GroupSplit,
    /// Years between an animal without a birth date and its oldest progeny.
    pub generation_interval: u8,
}

impl Default for GroupRule {
    fn default() -> Self {
        Self { birth_years: Vec::new(), by: GroupSplit::Parent, generation_interval: 3 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GroupSplit {
    /// One group per period.
    None,
    /// Sires and dams apart.
    Parent,
    /// Apart by the progeny's sex too.
    Path,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Method {
    pub name: MethodName,
    pub polygenic_weight: f64,
    /// `means` by default, but `none` with metafounders and for `meblup`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuning: Option<Tuning>,
    /// `observed` by default, but `half` with metafounders.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allele_frequencies: Option<AlleleFrequencies>,
    /// For `apy`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub core: Option<Core>,
    /// For `sspcblup`; 0.99 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variance_explained: Option<f64>,
    /// For `meblup`; 1 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub genomic_scale: Option<f64>,
    /// For `meblup`; 10 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub genotyped_pedigree_scale: Option<f64>,
    /// For `meblup`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pedigree_scales: Option<PedigreeScales>,
    /// For `meblup`: makes the genomic mean random, or leaves it out at 0. By default the mean is fixed, and left
    /// out without a pedigree.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub genomic_mean_variance: Option<f64>,
}

impl Default for Method {
    fn default() -> Self {
        Self {
            name: MethodName::Auto,
            polygenic_weight: 0.05,
            tuning: None,
            allele_frequencies: None,
            core: None,
            variance_explained: None,
            genomic_scale: None,
            genotyped_pedigree_scale: None,
            pedigree_scales: None,
            genomic_mean_variance: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum MethodName {
    Auto,
    Pblup,
    Ssgblup,
    Apy,
    Ssgtblup,
    Sssnpblup,
    Sspcblup,
    Meblup,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Tuning {
    Means,
    None,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected \"observed\", \"half\" or {\"dataset\": ID}")]
pub enum AlleleFrequencies {
    Rule(FrequencyRule),
    Uploaded { dataset: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FrequencyRule {
    Observed,
    Half,
}

/// The core animals of APY. With no rule it is random, and as large as the number of eigenvalues that explain 98% of G.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Core {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub animals: Option<Vec<String>>,
    /// This many animals at random.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub random: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub among: Option<CorePool>,
    /// Sires with at least this many progeny.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sires_with_progeny: Option<u32>,
    /// Animals with records.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub recorded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CorePool {
    All,
    /// Animals with neither records nor progeny.
    Young,
}

/// Factors for the Mendelian sampling variance of classes of animals. They replace `genotyped_pedigree_scale`
/// for the animals that they cover.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PedigreeScales {
    /// A column of the pedigree.
    pub column: String,
    pub scales: BTreeMap<String, f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Solver {
    pub name: SolverName,
    /// What `tolerance` limits.
    pub criterion: Criterion,
    pub tolerance: f64,
    pub max_iterations: usize,
    /// For `dpcg`: effects in a subdomain; 5 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subdomain_size: Option<usize>,
    /// For `pcg2`: what the marker part of the preconditioned residual is divided by; 100 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub second_level: Option<f64>,
}

impl Default for Solver {
    fn default() -> Self {
        Self {
            name: SolverName::Auto,
            criterion: Criterion::Error,
            tolerance: 0.001,
            max_iterations: 20_000,
            subdomain_size: None,
            second_level: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum SolverName {
    Auto,
    RecordCg,
    Pcg,
    Pcg2,
    Dpcg,
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Criterion {
    /// The largest error of any breeding value, in standard deviations of that trait's values.
    Error,
    /// The relative residual of the equations, as most programs use.
    Residual,
}

/// A value equal to its limit passes.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Qc {
    pub min_maf: f64,
    pub min_snp_call_rate: f64,
    pub min_animal_call_rate: f64,
    /// The least share of each batch's SNPs that all the batches must have in common.
    pub min_chip_overlap: f64,
}

impl Default for Qc {
    fn default() -> Self {
        Self { min_maf: 0.01, min_snp_call_rate: 0.9, min_animal_call_rate: 0.9, min_chip_overlap: 0.5 }
    }
}

/// The name under which a choice is written in a request.
pub fn name_of(choice: impl Serialize) -> String {
    serde_json::to_value(choice).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}
