//! What will be done for a request: its defaults filled in, a route chosen, and everything checked that can be
//! before the work starts.

mod fixed_effects;
mod memory;
mod validate;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use memory::{Sizes, check_fit};
pub use validate::{check_covariance, check_size};

use super::data::Table;
use super::model::Records;
use super::pedigree::{Herdbook, Population};
use super::request::{
    AlleleFrequencies, Choices, CorePool, EvaluationRequest, FrequencyRule, GroupModel, MethodName, SolverName, Tuning,
    name_of,
};
use crate::problem::{Problem, Result};

/// The form in which genomic relationships are prepared.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Markers,
    Inverse,
    Apy,
    Woodbury,
    Components,
    Equations,
}

/// What `auto` came to.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Route {
    pub method: MethodName,
    pub solver: SolverName,
}

#[derive(Clone)]
pub struct Plan {
    pub request: EvaluationRequest,
    pub route: Route,
    /// `None` where genotypes play no part in the equations.
    pub shape: Option<Shape>,
    pub sizes: Sizes,
}

/// What a request is checked against.
pub struct Data<'a> {
    pub herdbook: Option<&'a Herdbook>,
    pub phenotypes: &'a Table,
    /// The animals and SNPs of each genotype dataset.
    pub batches: Vec<(usize, usize)>,
}

/// Up to this many genotyped animals, `auto` under `pcg` takes the dense inverse.
const SMALL_GENOMIC: usize = 5000;

impl Plan {
    /// Checks a request within `memory` bytes. Returns the records too, which it had to read.
    pub fn new(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<(Self, Records)> {
        validate::check_genetic(&request.model)?;
        Self::for_estimates(request, data, memory)
    }

    /// The same for variance estimates, which need no genetic effect.
    pub fn for_estimates(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<(Self, Records)> {
        let (mut plan, records) = Self::unmeasured(request, data, memory)?;
        plan.sizes.fixed_factor_bytes = fixed_effects::factor_bytes(&records, memory)?;
        Ok((plan, records))
    }

    /// Without the costly part of the check, and so without the fixed effects' factor in its memory.
    pub fn unmeasured(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<(Self, Records)> {
        validate::check(request)?;
        let model = &request.model;
        memory::check_records(model, data.phenotypes.rows(), memory)?;
        let records = Records::read(data.phenotypes, model)?;
        let mut groups = 0;
        if let Some(book) = data.herdbook {
            groups = Population::new(book, model.unknown_parents.as_ref(), None)?.0.groups;
            request
                .method
                .pedigree_scales
                .iter()
                .try_for_each(|by| book.column(&by.column, "method.pedigree_scales.column").map(drop))?;
        }
        if let Some(covariance) = model.unknown_parents.as_ref().and_then(|unknown| unknown.covariance.as_ref()) {
            check_covariance(covariance, groups, "groups", "model.unknown_parents.covariance")?;
        }
        let sizes = Sizes::new(data, &records, groups);
        validate::check_equations(&sizes)?;
        Ok((Self::from_sizes(request, sizes)?, records))
    }

    /// For a request that has been checked before.
    pub fn from_sizes(request: &EvaluationRequest, sizes: Sizes) -> Result<Self> {
        let request = with_defaults(request.clone());
        let (route, shape) = choose_route(&request, &sizes)?;
        Ok(Self { request, route, shape, sizes })
    }

    /// The same data with nothing dense prepared, which is enough for QC and counts.
    pub fn for_dry_run(&self) -> Self {
        let mut light = self.clone();
        (light.shape, light.route.solver) = (self.shape.map(|_| Shape::Markers), SolverName::RecordCg);
        light
    }

    /// The same model in the form that is cheapest to multiply by.
    pub fn for_covariances(self) -> Self {
        if matches!(self.shape, Some(Shape::Inverse | Shape::Woodbury)) { self.for_dry_run() } else { self }
    }

    pub fn estimates_group_covariance(&self) -> bool {
        let unknown = self.request.model.unknown_parents.as_ref();
        unknown.is_some_and(|unknown| unknown.model == GroupModel::Metafounders && unknown.covariance.is_none())
    }

    /// Whether the method works with Z itself, and so with the square root of tuning's constant.
    pub fn needs_marker_form(&self) -> bool {
        matches!(self.route.method, MethodName::Ssgtblup | MethodName::Sssnpblup | MethodName::Sspcblup)
    }

    /// The settings that prepared relationships depend on, besides the pedigree, genotypes and frequencies.
    pub fn relationship_settings(&self) -> serde_json::Value {
        let (model, mut method) = (&self.request.model, self.request.method.clone());
        (method.name, method.allele_frequencies) =
            (MethodName::Auto, method.allele_frequencies.filter(|rule| matches!(rule, AlleleFrequencies::Rule(_))));
        // Only a negative tuning constant tells the two apart, and observed frequencies never give one.
        let signed = self.needs_marker_form()
            && method.allele_frequencies != Some(AlleleFrequencies::Rule(FrequencyRule::Observed));
        serde_json::json!([
            self.shape,
            signed,
            method,
            self.request.qc,
            model.inbreeding,
            model.unknown_parents,
            model.pedigree_depth
        ])
    }

    /// Whether prepared relationships also depend on which animals have records.
    pub fn relationships_use_records(&self) -> bool {
        let by_records =
            self.request.method.core.as_ref().is_some_and(|core| core.recorded || core.among == Some(CorePool::Young));
        by_records || self.request.model.pedigree_depth.is_some()
    }
}

pub fn with_defaults(mut request: EvaluationRequest) -> EvaluationRequest {
    let metafounders =
        request.model.unknown_parents.as_ref().is_some_and(|unknown| unknown.model == GroupModel::Metafounders);
    let (method, solver) = (&mut request.method, &mut request.solver);
    let untuned = metafounders || method.name == MethodName::Meblup;
    method.tuning.get_or_insert(if untuned { Tuning::None } else { Tuning::Means });
    let frequencies = if metafounders { FrequencyRule::Half } else { FrequencyRule::Observed };
    method.allele_frequencies.get_or_insert(AlleleFrequencies::Rule(frequencies));
    match method.name {
        MethodName::Sspcblup => _ = method.variance_explained.get_or_insert(0.99),
        MethodName::Meblup => {
            method.genomic_scale.get_or_insert(1.0);
            method.genotyped_pedigree_scale.get_or_insert(10.0);
            method.genomic_mean_variance = method.genomic_mean_variance.or(request.pedigree.is_none().then_some(0.0));
        }
        MethodName::Apy => {
            let core = method.core.get_or_insert_default();
            if core.animals.is_none() && !core.recorded && core.sires_with_progeny.is_none() {
                core.seed.get_or_insert(1);
                core.among.get_or_insert(CorePool::All);
            }
        }
        _ => {}
    }
    match solver.name {
        SolverName::Dpcg => _ = solver.subdomain_size.get_or_insert(5),
        SolverName::Pcg2 => _ = solver.second_level.get_or_insert(100.0),
        _ => {}
    }
    request
}

fn choose_route(request: &EvaluationRequest, sizes: &Sizes) -> Result<(Route, Option<Shape>)> {
    use MethodName::*;
    use SolverName::{Direct, Dpcg, Pcg, Pcg2, RecordCg};
    let (asked, weight) = (request.solver.name, request.method.polygenic_weight);
    let method = match (request.method.name, asked) {
        (Auto | Meblup, _) if request.genotypes.is_empty() => Pblup,
        (Auto, Direct) => Ssgblup,
        (Auto, Pcg) if sizes.genotyped <= SMALL_GENOMIC || weight == 0.0 || weight == 1.0 => Ssgblup,
        (Auto, Pcg | Pcg2 | Dpcg) => Sssnpblup,
        (method, _) => method,
    };
    let solver = match (method, asked) {
        (Auto | Pblup | Apy, SolverName::Auto) => RecordCg,
        (Sssnpblup | Sspcblup, SolverName::Auto) => Pcg2,
        (_, SolverName::Auto) => Pcg,
        (_, solver) => solver,
    };
    let refuse = |path: &str, why: &str| Err(Problem::request(path, format!("{} {why}", name_of(method))));
    if matches!(solver, Pcg2 | Dpcg) && !matches!(method, Sssnpblup | Sspcblup) {
        return refuse(
            "solver.name",
            "has no marker equations for this solver to work on: use pcg, or the method sssnpblup",
        );
    }
    if method == Meblup && solver == RecordCg {
        return refuse("solver.name", "has no relationship matrix, which record-cg multiplies by: use pcg");
    }
    if method != Pblup && request.genotypes.is_empty() {
        return refuse("genotypes", "needs genotypes: add them, or use pblup");
    }
    if matches!(method, Ssgtblup | Sssnpblup | Sspcblup | Meblup) && (weight == 0.0 || weight == 1.0) {
        return refuse(
            "method.polygenic_weight",
            "divides by the polygenic weight and by 1 minus it: use a weight between them, or auto",
        );
    }
    let shape = match (method, solver) {
        (Pblup, _) => None,
        (Apy, _) => Some(Shape::Apy),
        (Sspcblup, _) => Some(Shape::Components),
        (Meblup, _) => Some(Shape::Equations),
        (_, Direct) | (Ssgblup, Pcg) => Some(Shape::Inverse),
        (Ssgtblup, Pcg) => Some(Shape::Woodbury),
        _ => Some(Shape::Markers),
    };
    Ok((Route { method, solver }, shape))
}

impl Choices {
    /// The request with each combination of the settings; just the request where there are none.
    pub fn candidates(&self, request: &EvaluationRequest, path: &str) -> Result<Vec<EvaluationRequest>> {
        let lists = [&self.polygenic_weight, &self.genomic_scale, &self.genotyped_pedigree_scale];
        if lists.iter().fold(1usize, |count, list| count.saturating_mul(list.len().max(1))) > 100 {
            return Err(Problem::request(path, "at most 100 combinations can be tried"));
        } else if lists.iter().any(|list| !list.is_empty())
            && (request.genotypes.is_empty() || request.method.name == MethodName::Pblup)
        {
            return Err(Problem::request(path, "these settings matter only where genotypes are used"));
        }
        let mut requests = vec![EvaluationRequest { estimation: None, start_from: None, ..request.clone() }];
        for (setting, values) in lists.into_iter().enumerate().filter(|(_, values)| !values.is_empty()) {
            let with = |request: &EvaluationRequest, value: f64| {
                let mut request = request.clone();
                match setting {
                    0 => request.method.polygenic_weight = value,
                    1 => request.method.genomic_scale = Some(value),
                    _ => request.method.genotyped_pedigree_scale = Some(value),
                }
                request
            };
            requests = requests.iter().flat_map(|request| values.iter().map(|&value| with(request, value))).collect();
        }
        requests.iter().try_for_each(validate::check).map_err(|problem| problem.at(path))?;
        Ok(requests)
    }
}
