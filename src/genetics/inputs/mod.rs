//! What users send, once it is read: tables, a pedigree, genotypes and a request. And
//! updates, which bring new and corrected rows, and imputation, which completes the genotypes.

pub mod data;
pub mod genotypes;
pub mod identifiers;
pub mod imputation;
pub mod pedigree;
pub mod request;
pub mod updates;
