//! The genetics: from checked data to breeding values and what follows from them. It knows nothing of files, SQL
//! or HTTP.

pub mod base;
pub mod data;
#[cfg(test)]
pub mod dense_reference;
pub mod deregression;
pub mod evaluation;
#[cfg(test)]
pub mod fixtures;
pub mod genotypes;
pub mod identifiers;
pub mod model;
pub mod overview;
pub mod pedigree;
pub mod plan;
pub mod prediction;
pub mod quality;
pub mod relationship;
pub mod reliability;
pub mod request;
pub mod simulation;
pub mod study;
pub mod validation;
pub mod variance;
