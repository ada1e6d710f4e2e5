//! Genotype files. Each reader streams its file into packed calls; the format is told from the
//! bytes, and the files that belong to it from their names.

mod bed;
pub mod blupf90;
mod dosages;
mod format;
mod illumina;
mod letter_rows;
mod letters;
pub mod map;
pub mod plink;
mod reading;
mod vcf;
mod writing;

use self::reading::Samples;

pub use bed::BedPart;
pub use reading::{ReadBatches, ReadGenotypes, read, read_batches, read_with_map};
pub use writing::{GenotypeFormat, check_names, write_files, write_vcf};
