//! The mixed model y = Xb + Σ Z·r + W·u + e, compiled against the records.
//!
//! Vectors over records hold each record's traits together, with zeros for the missing ones. An
//! effect's coefficients are ordered by level, then term, then trait.

mod animals;
mod columns;
mod compiled;
mod cross_product;
mod doubts;
mod effect;
mod fixed_fit;
mod heritability;
mod incomplete;
mod information;
mod levels;
mod mixed_model;
mod records;
mod residual;
#[cfg(test)]
mod tests;

pub use compiled::{Component, Design, Random};
pub use cross_product::{Kept, bounded_cross_product, cross_product};
pub use effect::{Effect, Term, add_to_records, sum_records};
pub use fixed_fit::{FixedFit, FixedSolutions};
pub use heritability::VarianceShares;
pub use mixed_model::MixedModel;
pub use records::Records;
pub use residual::{RecordBlock, RecordBlocks, Residual};
