//! The readers, on files as their users have them.

mod files;
mod fuzz;
mod genotypes;
mod guesses_about_genotypes;
mod guesses_about_pedigrees;
mod pedigrees;
mod renumf90_files;
mod tables;
