//! A dataset with new and corrected rows, and without some others.
//!
//! - `rows` matches a table's rows by their keys, and `columns` its columns and their spellings.
//! - `pedigree` does that to a herd book, and checks the whole again.
//! - `genotypes` keeps each batch as it came, and notes which earlier samples it supersedes.
//! - `changes` is the report of all three.

mod changes;
mod columns;
mod genotypes;
mod pedigree;
mod rows;
#[cfg(test)]
mod tests;

pub use changes::{Change, Changes, UpdateReport};
pub use columns::check_columns;
pub use genotypes::{GenotypeUpdate, contradicted, current_batches, is_same_chip};
pub use pedigree::{UpdatedPedigree, update_pedigree};
pub use rows::{RowUpdate, UpdatedRows, update_rows};
