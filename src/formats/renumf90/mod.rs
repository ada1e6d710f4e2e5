//! A RENUMF90 set-up, unchanged, as datasets and a request, with that program's defaults.

mod data;
mod effects;
mod genotypes;
mod options;
mod parameters;
mod pedigree;
mod translation;

pub use parameters::is_parameter_file;
pub use translation::read;
