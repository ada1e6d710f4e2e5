//! What users send, once it is read: tables, a pedigree, genotypes and a request.

pub mod data;
pub mod genotypes;
pub mod identifiers;
pub mod pedigree;
pub mod request;
