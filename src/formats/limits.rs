//! What a reader refuses, so that a broken or hostile file cannot take the machine. All lie well
//! above a national data set.

use crate::numerics::packed::Shelf;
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
/// Of a FinalReport that is not in the order of its samples, and so is held in memory, at four
/// calls a byte.
pub const UNSORTED_CALLS: usize = 64_000_000_000;
pub const FILES: usize = 1000;

pub fn passed(what: &str, limit: impl std::fmt::Display) -> Problem {
    Problem::new(
        Code::TooLarge,
        format!("this passes the limit of {limit} {what}"),
    )
}

pub fn check_snps(snps: usize) -> Result<(), Problem> {
    if snps > SNPS {
        return Err(passed("SNPs", SNPS));
    }
    Ok(())
}

/// Refuses early what could only fill the disk.
pub fn check_calls(animals: usize, snps: usize, shelf: &Shelf) -> Result<(), Problem> {
    check_snps(snps)?;
    let bytes = animals.next_multiple_of(256) as u64 * snps.next_multiple_of(256) as u64 / 4;
    if bytes > shelf.capacity() {
        let [bytes, room] = [bytes, shelf.capacity()].map(|bytes| bytes as f64 / 1e9);
        let detail = format!(
            "the calls of {animals} animals at {snps} SNPs take {bytes:.2} GB, and there is room \
             for {room:.2} GB; free some space and try again"
        );
        return Err(Problem::new(Code::StorageFull, detail));
    }
    Ok(())
}
