//! The memory of the fixed effects. Every solver factors X'R⁻¹X, and that factor is tiny where
//! classes are nested and nearly dense where large ones are crossed. Counting levels cannot tell
//! which, so the equations are ordered and the factor's pattern is measured.

use crate::genetics::model::design::{Records, bounded_cross_product};
use crate::numerics::sparse::Analysis;
use crate::problem::{Code, Problem, Result};

/// For each entry of X'X: its copies while it is scaled and ordered, and those that are left while
/// it is factored.
const BYTES_TO_ORDER: u64 = 100;
const BYTES_BESIDE_FACTOR: u64 = 56;

pub const ADVICE: &str = "\
    most of it to factor the fixed effects, whose classes are crossed with many levels; merge or \
    nest them, or make a large one random";

/// The bytes at the peak of factoring. Refuses equations that cannot even be ordered within
/// `limit`.
pub fn factor_bytes(records: &Records, limit: u64) -> Result<u64> {
    let effects = Vec::from_iter(&records.fixed);

    let Some(equations) = bounded_cross_product(
        &effects,
        &records.residual.links(),
        (limit / BYTES_TO_ORDER) as usize,
    ) else {
        let detail = format!(
            "this needs more than the {:.2} GB that a job may take: {ADVICE}",
            limit as f64 / 1e9
        );
        return Err(Problem::new(Code::NotEnoughMemory, detail).at("model.fixed"));
    };

    let entries = equations.nnz() as u64;
    let factoring = Analysis::new(&equations)?.bytes_to_factor();
    Ok((BYTES_TO_ORDER * entries).max(BYTES_BESIDE_FACTOR * entries + factoring))
}
