//! What reliabilities take in memory and in work.

use super::genomic::{bytes_among, most_among_animals};
use super::options::ReliabilityMethod;
use super::snp_errors::SnpErrors;
use crate::genetics::model::plan::{Plan, check_fit};
use crate::problem::Result;

/// `auto` is exact up to this many multiplications in the factor, about half a minute of work in
/// all,
pub(super) const AFFORDABLE_WORK: f64 = 5e11;

/// and does not even order more equations than this.
const AFFORDABLE_EQUATIONS: usize = 1_000_000;

/// The bytes that a job needs, as far as that is known before it starts. Refuses what cannot fit.
pub fn memory(plan: &Plan, method: ReliabilityMethod, limit: u64) -> Result<u64> {
    let sizes = &plan.sizes;
    let width = plan.sizes.values_per_animal;
    let genotyped = if plan.shape.is_some() {
        sizes.genotyped
    } else {
        0
    };
    let among_snps = SnpErrors::bytes_to_make(sizes.snps);
    let among_animals = bytes_among(genotyped);
    let among = match method {
        ReliabilityMethod::Direct => among_animals,
        _ if genotyped <= most_among_animals(sizes.snps) => among_animals,
        // Those with information may still be few enough.
        _ => among_snps.max(bytes_among(most_among_animals(sizes.snps))),
    };

    // A calf's block also holds its dam's effects.
    let model = &plan.request.model;
    let terms = model.genetic().given_terms();
    let maternal = terms
        .iter()
        .filter(|term| term.column != terms[0].column)
        .flat_map(|term| model.applies(&term.traits));
    let block = model.covariance_places(model.genetic()).len()
        + 2 * maternal.filter(|&applies| applies).count();
    let base = plan.memory_without_calls()
        + (100 + 64 * block * block + 200 * width + 40 * model.indexes.len()) as u64
            * sizes.animals as u64
        + 16 * (48 * (width + model.indexes.len()) as u64).pow(2)
        + among / 5 * (width as u64 - 1);
    let approximate = base + among;
    let exact = base + 32 * (genotyped as u64 * width as u64).pow(2);
    if method == ReliabilityMethod::Exact {
        check_fit(exact, limit, "the method blended needs far less")
            .map_err(|problem| problem.at("method"))?;
    }

    // Animals without information drop out of step 3, so the job itself judges whether that fits.
    Ok(
        if method == ReliabilityMethod::Exact || is_affordable(genotyped, sizes.animals, width) {
            exact.max(approximate)
        } else {
            approximate
        }
        .min(limit),
    )
}

pub(super) fn is_affordable(genotyped: usize, nodes: usize, width: usize) -> bool {
    ((genotyped * width) as f64).powi(3) / 6.0 <= AFFORDABLE_WORK
        && nodes * width <= AFFORDABLE_EQUATIONS
}
