//! A matrix's rows, and copies of it.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::block::SIDE;
use super::builder::{ColumnWriter, IN_MEMORY, RowWriter};
use super::errand::Errand;
use super::matrix::{Packed, Place};
use super::shelf::Shelf;
use crate::numerics::ranges;
use crate::numerics::ranks::bulk::Bulk;
use crate::problem::Result;
use crate::progress::Progress;

/// Rows that are read at once while a matrix is copied.
const TOGETHER: usize = 4 * SIDE;

#[derive(Serialize, Deserialize)]
pub(super) struct Rows;

impl Errand for Rows {
    const NAME: &str = "rows";
    type Input = Vec<u32>;
    type Answer = Vec<Bulk<u32>>;

    fn run(&self, calls: &Packed, rows: Vec<u32>, _: &Progress) -> Result<Vec<Self::Answer>> {
        Ok(vec![calls.words_of(&rows).into_iter().map(Bulk).collect()])
    }
}

/// A byte for each of so many codes.
fn unpack(words: &[u32], length: usize) -> Vec<u8> {
    let of_word = |word: &u32| {
        let bytes = word.to_le_bytes().map(|byte| {
            let byte = u32::from(byte);
            ((byte | byte << 6 | byte << 12 | byte << 18) & 0x0303_0303).to_le_bytes()
        });
        bytemuck::cast::<[[u8; 4]; 4], [u8; 16]>(bytes)
    };
    let mut codes = Vec::from_iter(words.iter().map(of_word)).into_flattened();
    codes.truncate(length);
    codes
}

impl Packed {
    /// A row at 16 codes a word, the first in the lowest bits.
    pub fn words(&self, row: usize) -> Vec<u32> {
        let Place { piece, row: within } = self.places()[row];
        let piece = &self.pieces()[piece as usize];
        let Some(blocks) = piece.shard.blocks() else {
            return self.words_of(&[row as u32]).remove(0);
        };
        let strip = blocks.strip(within as usize / SIDE);
        self.columns()[piece.columns].words(&strip, within as usize % SIDE)
    }

    /// A row at a byte a code.
    pub fn row(&self, row: usize) -> Vec<u8> {
        unpack(&self.words(row), self.cols())
    }

    /// Many rows, with one question to each rank. They are read fastest in rising order.
    pub fn words_of(&self, rows: &[u32]) -> Vec<Vec<u32>> {
        if !self.is_spread() {
            let words = rows.par_iter().map(|&row| self.words(row as usize));
            return words.collect();
        }

        let mut all = vec![Vec::new(); rows.len()];
        let among = |held: &[u32]| {
            let positions = rows.iter().filter_map(|row| held.binary_search(row).ok());
            positions.map(|position| position as u32).collect()
        };
        let take = |held: &[u32], words: Vec<Bulk<u32>>| {
            let wanted = all.iter_mut().zip(rows);
            let of_rank = wanted.filter(|(_, row)| held.binary_search(row).is_ok());
            for ((slot, _), Bulk(words)) in of_rank.zip(words) {
                *slot = words;
            }
        };
        self.spread(&Rows, among, take, &Progress::default())
            .expect("only a lost rank can fail to give rows, and that ends the process");
        all
    }

    fn for_each_row(&self, mut take: impl FnMut(Vec<u32>) -> Result<()>) -> Result<()> {
        for rows in ranges(self.rows(), TOGETHER) {
            let rows = Vec::from_iter(rows.start as u32..rows.end as u32);
            for words in self.words_of(&rows) {
                take(words)?;
            }
        }
        Ok(())
    }

    /// The same matrix in shards of its own.
    pub fn copied(&self, shelf: &Shelf) -> Result<Self> {
        let mut writer = RowWriter::new(self.cols(), shelf);
        self.for_each_row(|words| writer.push_words(words))?;
        writer.finish()
    }

    /// The same matrix as one that has a [`Self::grid`], copied into memory if need be.
    pub fn gathered(&self) -> Self {
        if self.grid().is_some() {
            return self.clone();
        }
        self.copied(&Shelf::default()).expect(IN_MEMORY)
    }

    pub fn transposed(&self, shelf: &Shelf) -> Result<Self> {
        let mut writer = ColumnWriter::new(self.cols(), shelf)?;
        self.for_each_row(|words| writer.push_words(words))?;
        writer.finish()
    }
}
