//! The simulated herds that several benchmarks use.

use serde_json::json;

use super::measure::{Solved, routed};
use crate::genetics::simulation::{Herd, Simulation};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;

pub fn dairy(animals: usize, genotyped: usize, snps: usize) -> Simulation {
    Simulation {
        animals,
        genotyped,
        snps,
        sire_family: 100,
        ..Simulation::default()
    }
}

pub fn exact_values(herd: &Herd) -> Result<Matrix> {
    Ok(
        Solved::new(herd, &routed(herd, json!({}), json!({"tolerance": 1e-7}))?)?
            .solution
            .values,
    )
}
