//! Defaults, and the method and solver that `auto` comes to.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::memory::Sizes;
use crate::genetics::inputs::request::{
    AlleleFrequencies, CorePool, EvaluationRequest, FrequencyRule, GroupModel, MethodName,
    SolverName, Tuning, name_of,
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

/// Up to this many genotyped animals, `auto` under `pcg` takes the dense inverse.
const SMALL_GENOMIC: usize = 5000;

pub fn with_defaults(mut request: EvaluationRequest) -> EvaluationRequest {
    let metafounders = request
        .model
        .unknown_parents
        .as_ref()
        .is_some_and(|unknown| unknown.model == GroupModel::Metafounders);
    let method = &mut request.method;
    let solver = &mut request.solver;
    let untuned = metafounders || method.name == MethodName::Meblup;
    method
        .tuning
        .get_or_insert(if untuned { Tuning::None } else { Tuning::Means });

    let frequencies = if metafounders {
        FrequencyRule::Half
    } else {
        FrequencyRule::Observed
    };
    method
        .allele_frequencies
        .get_or_insert(AlleleFrequencies::Rule(frequencies));

    match method.name {
        MethodName::Sspcblup => _ = method.variance_explained.get_or_insert(0.99),
        MethodName::Meblup => {
            method.genomic_scale.get_or_insert(1.0);
            method.genotyped_pedigree_scale.get_or_insert(10.0);
            method.genomic_mean_variance = method
                .genomic_mean_variance
                .or(request.pedigree.is_none().then_some(0.0));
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

pub(super) fn choose_route(request: &EvaluationRequest, sizes: &Sizes) -> Result<Route> {
    use MethodName::*;
    use SolverName::{Direct, Dpcg, Pcg, Pcg2, RecordCg};
    let asked = request.solver.name;
    let weight = request.method.polygenic_weight;
    let method = match (request.method.name, asked) {
        (Auto | Meblup, _) if request.genotypes.is_empty() => Pblup,
        (Auto, Direct) => Ssgblup,
        (Auto, Pcg) if sizes.genotyped <= SMALL_GENOMIC || weight == 0.0 || weight == 1.0 => {
            Ssgblup
        }
        (Auto, Pcg | Pcg2 | Dpcg) => Sssnpblup,
        (method, _) => method,
    };

    let solver = match (method, asked) {
        (Auto | Pblup | Apy, SolverName::Auto) => RecordCg,
        (Sssnpblup | Sspcblup, SolverName::Auto) => Pcg2,
        (_, SolverName::Auto) => Pcg,
        (_, solver) => solver,
    };
    let refuse =
        |path: &str, why: &str| Err(Problem::request(path, format!("{} {why}", name_of(method))));

    if matches!(solver, Pcg2 | Dpcg) && !matches!(method, Sssnpblup | Sspcblup) {
        return refuse(
            "solver.name",
            "has no marker equations for this solver to work on: use pcg, or the method sssnpblup",
        );
    }

    if method == Meblup && solver == RecordCg {
        return refuse(
            "solver.name",
            "has no relationship matrix, which record-cg multiplies by: use pcg",
        );
    }

    if method != Pblup && request.genotypes.is_empty() {
        return refuse("genotypes", "needs genotypes: add them, or use pblup");
    }
    if matches!(method, Ssgtblup | Sssnpblup | Sspcblup | Meblup)
        && (weight == 0.0 || weight == 1.0)
    {
        return refuse(
            "method.polygenic_weight",
            "divides by the polygenic weight and by 1 minus it: use a weight between them, or auto",
        );
    }
    Ok(Route { method, solver })
}

impl Route {
    /// Refuses what needs all the calls in one place, to make a dense matrix of them.
    pub fn check_spreadable(self) -> Result<()> {
        let is_packed = matches!(self.shape(), Some(Shape::Markers | Shape::Equations));
        if self.shape().is_none() || (is_packed && self.solver != SolverName::Direct) {
            return Ok(());
        }
        let detail = format!(
            "{} with the solver {} works with a dense matrix, and cannot be spread over ranks: \
             use the method and the solver auto, or run without mpirun",
            name_of(self.method),
            name_of(self.solver)
        );
        Err(Problem::request("method.name", detail))
    }

    /// `None` where genotypes play no part.
    pub(super) fn shape(self) -> Option<Shape> {
        use MethodName::*;
        use SolverName::{Direct, Pcg};
        match (self.method, self.solver) {
            (Pblup, _) => None,
            (Apy, _) => Some(Shape::Apy),
            (Sspcblup, _) => Some(Shape::Components),
            (Meblup, _) => Some(Shape::Equations),
            (_, Direct) | (Ssgblup, Pcg) => Some(Shape::Inverse),
            (Ssgtblup, Pcg) => Some(Shape::Woodbury),
            _ => Some(Shape::Markers),
        }
    }
}
