//! Users' files and our own: bytes to domain types, and back.

pub mod csv_output;
mod dataset;
pub mod genotypes;
pub mod limits;
mod lines;
mod source;
pub mod stored;
pub mod table;
#[cfg(test)]
mod tests;

pub use dataset::{Dataset, DatasetKind, DatasetReport, Loaded, ReadOptions, read_dataset};
pub use source::{Source, Sources};
