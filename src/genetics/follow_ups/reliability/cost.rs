//! What reliabilities take in memory and in work.

use super::anchors::Anchors;
use super::genomic::{bytes_among, most_among_animals};
use super::options::ReliabilityMethod;
use super::sample::SMALLEST_SAMPLE;
use super::sampler::{SIDE_BY_SIDE, sums_in_a_solve};
use super::snp_errors::SnpErrors;
use crate::genetics::model::plan::{Plan, check_fit};
use crate::problem::Result;

/// `auto` is exact up to this many multiplications in the factor, about half a minute of work in
/// all,
pub(super) const AFFORDABLE_WORK: f64 = 5e11;

/// and does not even order more equations than this.
const AFFORDABLE_EQUATIONS: usize = 1_000_000;

/// The unknowns in an animal's block of steps 1 and 7. A calf's also holds its dam's effects.
fn block_size(plan: &Plan) -> usize {
    let model = &plan.request.model;
    let terms = model.genetic().given_terms();
    let maternal = terms
        .iter()
        .filter(|term| term.column != terms[0].column)
        .flat_map(|term| model.applies(&term.traits));
    model.covariance_places(model.genetic()).len() + 2 * maternal.filter(|&applies| applies).count()
}

/// Step 3's dense matrix while it is made.
fn dense_bytes(method: ReliabilityMethod, genotyped: usize, snps: usize) -> u64 {
    let most = most_among_animals(snps);
    if method == ReliabilityMethod::Direct || genotyped <= most {
        return bytes_among(genotyped);
    }
    // Those with information may still be few enough.
    SnpErrors::bytes_to_make(snps).max(bytes_among(most))
}

/// The solver, the further sums that it works on at one time, and two matrices among the sampled
/// values of two kinds of genotyped animal. Larger samples come only with models of few components.
fn calibration_bytes(plan: &Plan, values: usize, components: usize) -> u64 {
    let sizes = &plan.sizes;
    let further_sums = SIDE_BY_SIDE * sums_in_a_solve(values) - 1;
    let of_sum = 5 * sizes.records * sizes.traits + 6 * sizes.animals * sizes.values_per_animal;
    let sampled = 2 * SMALLEST_SAMPLE * components;
    plan.solver_memory() + 8 * (further_sums * of_sum + 2 * sampled * sampled) as u64
}

/// The bytes that a job needs, as far as that is known before it starts. Refuses what cannot fit.
pub fn memory(plan: &Plan, method: ReliabilityMethod, limit: u64) -> Result<u64> {
    let sizes = &plan.sizes;
    let model = &plan.request.model;
    let width = sizes.values_per_animal;
    let values = model.covariance_places(model.genetic()).len();
    let components = width + model.indexes.len();
    let genotyped = if plan.shape.is_some() {
        sizes.genotyped
    } else {
        0
    };

    // Held throughout: the evaluation's inputs, a block of information and a few numbers for each
    // animal and component, and a fifth of each anchor's dense matrix.
    let blocks = (8 * block_size(plan).pow(2) * sizes.animals) as u64;
    let by_animal = ((100 + 64 * components) * sizes.animals) as u64;
    let dense = dense_bytes(method, genotyped, sizes.snps);
    let anchors = Anchors::count(values, genotyped.min(sizes.snps)) as u64;
    let held = blocks + by_animal + anchors * dense / 5;

    // Propagation has six more blocks for each animal. These three never run at the same time.
    let largest_step = (6 * blocks)
        .max(dense)
        .max(calibration_bytes(plan, values, components));
    let approximate = plan.memory() - plan.solver_memory() + held + largest_step;

    let among_values = 32 * (genotyped as u64 * width as u64).pow(2);
    let exact = plan.memory_without_calls() + held + 7 * blocks + among_values;
    if method == ReliabilityMethod::Exact {
        check_fit(exact, limit, "the method blended needs far less")
            .map_err(|problem| problem.at("method"))?;
    }

    let may_be_exact =
        method == ReliabilityMethod::Exact || is_affordable(genotyped, sizes.animals, width);
    let bytes = if may_be_exact {
        exact.max(approximate)
    } else {
        approximate
    };
    // Animals without information drop out of step 3, so the job itself judges whether that fits.
    Ok(bytes.min(limit))
}

pub(super) fn is_affordable(genotyped: usize, nodes: usize, width: usize) -> bool {
    ((genotyped * width) as f64).powi(3) / 6.0 <= AFFORDABLE_WORK
        && nodes * width <= AFFORDABLE_EQUATIONS
}
