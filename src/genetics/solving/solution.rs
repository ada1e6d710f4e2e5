//! What every solver takes and gives.

use crate::genetics::model::relationship::GenomicEffects;
use crate::numerics::cg::{Convergence, State};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

pub struct Solution {
    /// The coefficients of the fixed effects, then of the other random ones.
    pub environment: Vec<f64>,
    /// A row per node, with any group part included; a group's own row is its effect.
    pub values: Matrix,
    pub effects: Option<GenomicEffects>,
    /// After `record-cg`: W'x, whose product with H ⊗ G₀ is exactly the values, less any fixed
    /// group part.
    pub unknowns_by_node: Option<Matrix>,
    /// After `record-cg`: x itself.
    pub unknowns: Option<Matrix>,
    pub convergence: Option<Convergence>,
    /// The inverse of fixed groups' information.
    pub group_covariance: Option<Matrix>,
}

/// Sees each iteration, and can ask for its breeding values.
pub type Observer<'a> = &'a (dyn Fn(&State, &mut dyn FnMut() -> Result<Matrix>) + Sync);

/// What a solve takes from its surroundings.
pub struct Control<'a> {
    pub progress: &'a Progress,
    /// Bytes that the work may take.
    pub memory: u64,
    /// The unknowns of an earlier attempt at the same solve.
    pub resume: Option<Vec<f64>>,
    pub observer: Option<Observer<'a>>,
}

impl<'a> Control<'a> {
    pub fn new(progress: &'a Progress, memory: u64) -> Self {
        Self {
            progress,
            memory,
            resume: None,
            observer: None,
        }
    }

    pub(super) fn start(&mut self, size: usize) -> Vec<f64> {
        self.resume
            .take()
            .filter(|x| x.len() == size)
            .unwrap_or_else(|| vec![0.0; size])
    }
}
