//! What a reader refuses, so that a broken or hostile file cannot take the machine. All lie well
//! above a national data set.

use crate::problem::{Code, Problem};

/// The bytes that one file may unpack to, unless a setting says otherwise.
pub const UNPACKED_BYTES: u64 = 1_000_000_000_000;
/// Real data compress less than this; only files made to hurt do more. Judged from `RATIO_FLOOR`
/// bytes on.
pub const COMPRESSION_RATIO: u64 = 500;
pub const RATIO_FLOOR: u64 = 64 << 20;
pub const LINE_BYTES: usize = 64 << 20;
pub const TABLE_COLUMNS: usize = 10_000;
pub const TABLE_BYTES: usize = crate::genetics::inputs::data::Texts::MAX_BYTES;
pub const SPREADSHEET_BYTES: u64 = 1 << 30;
pub const SNPS: usize = 5_000_000;
/// Animals × SNPs, both rounded up to whole blocks; four take a byte.
pub const CALLS: u64 = 64_000_000_000;
pub const FILES: usize = 1000;

pub fn passed(what: &str, limit: impl std::fmt::Display) -> Problem {
    Problem::new(
        Code::TooLarge,
        format!("this passes the limit of {limit} {what}"),
    )
}

pub fn check_calls(animals: usize, snps: usize) -> Result<(), Problem> {
    if snps > SNPS {
        return Err(passed("SNPs", SNPS));
    }
    let calls = animals.next_multiple_of(256) as u64 * snps.next_multiple_of(256) as u64;
    if calls > CALLS {
        Err(passed("genotype calls in one dataset", CALLS))
    } else {
        Ok(())
    }
}
