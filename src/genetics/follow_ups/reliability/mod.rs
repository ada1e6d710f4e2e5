//! Reliabilities: 1 − PEV/(k·σ²u), kept within 0 and 1, where k is G_w's diagonal for a genotyped
//! animal and A's for the others. With groups, both PEV and k are those of the deviation from the
//! groups.

mod anchors;
mod approximate;
mod approximation;
mod approximations;
mod axes;
mod calibration;
mod compute;
mod cost;
mod directions;
mod exact;
mod genomic;
mod inheritance;
mod known;
mod one_value;
mod options;
mod pedigree_model;
#[cfg(test)]
mod probe_tests;
mod probes;
mod propagation;
mod sample;
mod sampler;
mod shared_errors;
mod snp_errors;
mod steps;
#[cfg(test)]
mod tests;

pub use approximation::{Approximation, GenomicError, PedigreeReliability};
pub use calibration::Correction;
pub use compute::compute;
pub use cost::memory;
pub use genomic::{Among, Errors, MarkerErrors};
pub use options::{ComponentModel, DirectionModel};
pub use options::{NewAnimalModel, Options, Reliabilities, ReliabilityMethod, Scheme, Summary};
pub use snp_errors::{CrossProduct, SnpErrors};
