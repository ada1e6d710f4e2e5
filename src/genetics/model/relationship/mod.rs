//! Relationships between animals, as operators: A from the pedigree, G from the genotypes, and
//! their blend H.
//!
//! H·v = A·(v + J'(A₂₂⁻¹·G_w·α − α)) with α = A₂₂⁻¹·(A·v)_g, where J picks the genotyped animals.
//! With fixed or random groups, an animal's value is its deviation u plus P·t, its share of the
//! groups' effects. The groups' rows then hold t, and no animal descends from them in A.

mod additive;
mod apy;
mod apy_core;
mod blend;
mod contrasts;
mod diagonals;
mod genomic;
mod single_step;
mod subset;
mod sweeps;

pub use additive::Additive;
pub use apy::Apy;
pub use apy_core::choose_core;
pub use blend::Blend;
pub use contrasts::{VariancesInGroups, base_scale};
pub use diagonals::{SchurDiagonals, explained_times};
pub use genomic::{Form, Genomic, GenomicEffects, GenomicReport};
pub use single_step::{HProduct, Relationships};
pub use subset::Subset;
pub use sweeps::{ascend_from, descend};
