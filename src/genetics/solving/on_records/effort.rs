//! What a preconditioner may cost. It all follows from the model's size, so that no result depends
//! on the machine.

use crate::genetics::model::design::MixedModel;
use crate::numerics::Precision;

/// What the preconditioner is made for.
#[derive(Clone, Copy)]
pub struct Effort {
    /// How much solving follows, in whole evaluations.
    evaluations: f64,
    /// Of the solver's memory, what the ancestors' matrix may take.
    memory_share: f64,
}

impl Effort {
    /// R alone.
    pub const NONE: Self = Self::of(0.0);
    /// A solve that starts near its solution, or may stop early.
    pub const STEP: Self = Self::of(0.2);
    pub const EVALUATION: Self = Self::of(1.0);
    pub const MANY_SOLVES: Self = Self::of(8.0);
    /// The earlier steps of reliabilities have left room.
    pub const CALIBRATION: Self = Self {
        memory_share: 0.4,
        ..Self::MANY_SOLVES
    };

    const fn of(evaluations: f64) -> Self {
        Self {
            evaluations,
            memory_share: 0.1,
        }
    }
}

/// Making the ancestors' matrix may take as long as so many iterations, for each evaluation.
const ITERATIONS: f64 = 60.0;
/// Rough products take about a quarter more iterations, so they must save this share of one.
const ROUGH_SAVING: f64 = 0.6;
/// In units of 1/σ²u. A smaller family leaves no large eigenvalue.
const LEAST_INFORMATION: f64 = 4.0;
/// Entries of the factor of X'D⁻¹X, for each value of the records.
const FACTOR_ENTRIES: f64 = 16.0;

pub struct Budget {
    /// Of the factor of X'D⁻¹X; 0 for no blocks.
    pub factor_entries: usize,
    /// Ancestors times genetic values; 0 for none.
    pub ancestor_equations: usize,
    /// For making the ancestors' matrix, in processor cycles.
    pub cycles: f64,
    /// An ancestor has at least this much information below it, in units of 1/σ²u.
    pub least_information: f64,
    /// Of the products with the genotypes in a solve's steps.
    pub precision: Precision,
}

impl Budget {
    pub fn new(model: MixedModel, effort: Effort) -> Self {
        let values = model.design.y.data().len() as f64;
        let nodes = model.relationships.nodes() as f64;
        let width = model.design.genetic.places.len() as f64;
        let genomic = model
            .relationships
            .genomic
            .as_ref()
            .filter(|genomic| genomic.is_packed());
        let calls = genomic.map_or(0, |genomic| genomic.len() * genomic.markers.snps()) as f64;

        let bytes = 72.0 * values + (90.0 + 24.0 * width) * nodes + calls / 4.0;
        let iteration = 40.0 * values + (20.0 * nodes + calls / 32.0) * width;
        let repeats = if values > nodes * model.design.traits.len() as f64 {
            80.0 * values
        } else {
            0.0
        };
        let cycles = effort.evaluations * ITERATIONS * iteration;
        // The factor takes 2n² bytes, and about n³/100 cycles, for which it has a third of the
        // time.
        let equations = (effort.memory_share * bytes / 2.0)
            .sqrt()
            .min((cycles / 3.0 * 100.0).cbrt());

        Self {
            factor_entries: if effort.evaluations > 0.0 {
                (FACTOR_ENTRIES * values) as usize
            } else {
                0
            },
            ancestor_equations: equations as usize,
            cycles,
            precision: if calls * (width - 1.0) / 12.0 > ROUGH_SAVING * (iteration + repeats) {
                Precision::Rough
            } else {
                Precision::Full
            },
            least_information: LEAST_INFORMATION,
        }
    }
}
