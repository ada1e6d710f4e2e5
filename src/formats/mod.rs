//! Users' files and our own: bytes to domain types, and back.

mod choices;
pub mod csv_output;
mod dataset;
pub mod delivery;
pub mod export;
pub mod genotypes;
pub mod herd;
pub mod json;
pub mod limits;
mod lines;
mod options;
pub mod renumf90;
pub mod results;
mod source;
pub mod stored;
pub mod table;
#[cfg(test)]
mod tests;
pub mod update;

pub use dataset::{
    Dataset, DatasetKind, DatasetReport, Loaded, TableReport, describe_genotypes, read_dataset,
};
pub use options::{FileOption, ReadOptions};
pub use source::{Source, Sources};
