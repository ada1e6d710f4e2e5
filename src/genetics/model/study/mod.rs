//! A plan compiled against its data, ready for any job: the path that the service, the command line
//! and the benchmarks share.

mod compile;
mod genomic;
mod genotyped;
mod pedigree;
mod relationships;

pub use compile::{Inputs, Study};
pub use relationships::Sources;
