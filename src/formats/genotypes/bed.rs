//! The calls of a PLINK 1 bed. Where there are several ranks, each reads its own animals' bytes.

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::formats::Source;
use crate::numerics::packed::{
    ColumnWriter, Home, Packed, Recipe, RowWriter, SHARD_ROWS, Shard, Shelf,
};
use crate::numerics::ranges;
use crate::numerics::ranks::{LEADER, Peers};
use crate::problem::{Problem, Result};

const LOW: u32 = 0x5555_5555;
/// How a bed with a line for each SNP starts. With 0 as the last byte it has one for each animal.
const BY_SNP: [u8; 3] = [0x6c, 0x1b, 1];

/// A bed has 00 for two copies of the first allele, 01 for missing, 10 for one copy and 11 for
/// none.
fn from_bed(word: u32) -> u32 {
    !word & !LOW | (word ^ word >> 1) & LOW
}

fn to_bed(word: u32) -> u32 {
    !word & !LOW | (word ^ !word >> 1) & LOW
}

/// So many calls, whose bytes `fill` provides.
fn line(calls: usize, fill: impl FnOnce(&mut [u8]) -> io::Result<()>) -> io::Result<Vec<u32>> {
    let mut bytes = vec![0; 4 * calls.div_ceil(16)];
    fill(&mut bytes[..calls.div_ceil(4)])?;
    let words = bytes.as_chunks::<4>().0.iter();
    Ok(words
        .map(|word| from_bed(u32::from_le_bytes(*word)))
        .collect())
}

pub(super) fn read(bed: &Source, animals: usize, snps: usize) -> Result<Packed> {
    let whole = BedPart {
        path: std::path::absolute(&bed.path)?,
        animals,
        snps,
        own: 0..animals,
    };
    if let Some(peers) = bed.shelf.peers()
        && whole.open().is_ok()
    {
        return whole.read_among(peers, &bed.shelf);
    }

    let mismatch = |how: &str| {
        Problem::file(format!(
            "the bed is {how} than the {animals} animals of its fam and the {snps} SNPs of its \
             bim need"
        ))
    };
    let failed = |error: io::Error| match error.kind() {
        ErrorKind::UnexpectedEof => mismatch("shorter"),
        _ => error.into(),
    };

    let mut reader = bed.open()?;
    let mut magic = [0; 3];
    reader.read_exact(&mut magic).map_err(failed)?;
    let mut next_line =
        |calls: usize| line(calls, |bytes| reader.read_exact(bytes)).map_err(failed);
    let calls = match magic[2] {
        0 => {
            let mut writer = RowWriter::new(snps, &bed.shelf);
            for _ in 0..animals {
                writer.push_words(next_line(snps)?)?;
            }
            writer.finish()?
        }
        1 => {
            let mut writer = ColumnWriter::new(animals, &bed.shelf)?;
            for _ in 0..snps {
                writer.push_words(next_line(animals)?)?;
            }
            writer.finish()?
        }
        _ => {
            let detail = "this is not a PLINK 1 bed; for a pgen, export it with --make-bed";
            return Err(Problem::file(detail));
        }
    };

    if !reader.fill_buf()?.is_empty() {
        return Err(mismatch("longer"));
    }
    Ok(calls)
}

/// Some animals of a bed that is not compressed, and has a line for each SNP.
#[derive(Clone, Serialize, Deserialize)]
pub struct BedPart {
    path: PathBuf,
    animals: usize,
    snps: usize,
    /// Whole shards.
    own: Range<usize>,
}

impl Recipe for BedPart {
    const NAME: &str = "part of a bed";
}

impl BedPart {
    fn offset(&self, snp: usize) -> u64 {
        (BY_SNP.len() + snp * self.animals.div_ceil(4)) as u64
    }

    fn open(&self) -> Result<File> {
        let unusable = |why: &dyn std::fmt::Display| {
            let path = self.path.display();
            Problem::file(format!(
                "every rank must find the same bed at {path}: {why}"
            ))
        };
        let mut file = File::open(&self.path).map_err(|error| unusable(&error))?;
        let mut magic = [0; 3];
        file.read_exact(&mut magic)
            .map_err(|error| unusable(&error))?;
        if magic != BY_SNP || file.metadata()?.len() != self.offset(self.snps) {
            return Err(unusable(&"this is another file"));
        }
        Ok(file)
    }

    pub fn read(&self, shelf: &Shelf) -> Result<Vec<Arc<Shard>>> {
        let file = self.open()?;
        let mut writer = ColumnWriter::new(self.own.len(), &shelf.here())?;
        for snp in 0..self.snps {
            let start = self.offset(snp) + self.own.start as u64 / 4;
            writer.push_words(line(self.own.len(), |bytes| {
                file.read_exact_at(bytes, start)
            })?)?;
        }
        Ok(writer.finish()?.shards().cloned().collect())
    }

    /// A rank's shards are neighbours, so that it reads long stretches of the file.
    fn read_among(&self, peers: &Arc<Peers>, shelf: &Shelf) -> Result<Packed> {
        let holders = ranges(self.animals, SHARD_ROWS).map(|rows| peers.deal(rows.len()));
        let mut holders = Vec::from_iter(holders);
        holders.sort_unstable();

        let mut leaders_part = None;
        let mut orders = Vec::new();
        let mut start = 0;
        for of_rank in holders.chunk_by(|a, b| a == b) {
            let own = start..self.animals.min(start + of_rank.len() * SHARD_ROWS);
            start = own.end;
            let part = Self {
                own,
                ..self.clone()
            };
            match of_rank[0] {
                LEADER => leaders_part = Some(part),
                rank => orders.push((part.own.len(), part.order(peers, rank, of_rank.len())?)),
            }
        }

        let mut shards = leaders_part.map_or(Ok(Vec::new()), |part| part.read(shelf))?;
        for (animals, order) in orders {
            for (rows, lent) in ranges(animals, SHARD_ROWS).zip(order.wait()?) {
                shards.push(Shard::new([rows.len(), self.snps], Home::Away(lent)));
            }
        }
        Ok(Packed::of_shards(self.snps, shards))
    }
}

pub(super) fn write(calls: &Packed, bed: &mut dyn Write) -> io::Result<()> {
    let by_snp = calls.transposed(&calls.shelf()).map_err(io::Error::other)?;
    let animals = calls.rows();

    bed.write_all(&BY_SNP)?;
    for snp in 0..by_snp.rows() {
        let words = by_snp.words(snp).into_iter();
        let bytes = words.flat_map(|word| to_bed(word).to_le_bytes());
        let mut bytes = Vec::from_iter(bytes.take(animals.div_ceil(4)));
        bytes[(animals - 1) / 4] &= u8::MAX >> (2 * (animals.next_multiple_of(4) - animals));
        bed.write_all(&bytes)?;
    }
    Ok(())
}
