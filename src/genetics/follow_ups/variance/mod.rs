//! Variance components by average-information REML.

mod choice;
mod dense;
mod doubts;
mod engine;
mod estimates;
mod monte_carlo;
mod optimise;
mod parameters;
mod planning;
mod reml;
mod sparse;
#[cfg(test)]
mod tests;
mod working_values;

pub use estimates::Estimate;
pub use optimise::Iteration;
pub use planning::{memory, model_curves, plan, stand_in_warning, with_unit_covariances};
pub use reml::{Estimated, VarianceEstimates, estimate, estimate_from};
