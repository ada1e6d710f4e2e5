//! The matrix, its rows, and selections of it.

use rayon::prelude::*;

use super::block::{BLOCK_BYTES, Block, SIDE, transposed_block};
use super::builder::{Builder, pack};

pub const MISSING: u8 = 3;

#[derive(Clone, Default)]
pub struct Packed {
    pub(super) rows: usize,
    pub(super) cols: usize,
    /// For each 256 rows, their blocks from left to right. Places beyond the matrix hold 0.
    pub(super) strips: Vec<Vec<Block>>,
}

impl Packed {
    pub fn from_strips(rows: usize, cols: usize, strips: Vec<Vec<Block>>) -> Self {
        Self { rows, cols, strips }
    }

    pub fn strips(&self) -> &[Vec<Block>] {
        &self.strips
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn bytes(&self) -> u64 {
        self.strips
            .iter()
            .flatten()
            .map(|block| (BLOCK_BYTES + 2 * block.missing.len()) as u64)
            .sum()
    }

    #[inline]
    pub fn get(&self, row: usize, col: usize) -> u8 {
        (self.strips[row / SIDE][col / SIDE]
            .codes
            .word(row % SIDE, col % SIDE / 16)
            >> (2 * (col % 16))
            & 3) as u8
    }

    /// A row at 16 codes a word, the first in the lowest bits.
    pub fn words(&self, row: usize) -> Vec<u32> {
        let blocks = self.strips[row / SIDE].iter();
        let words =
            blocks.flat_map(|block| (0..16).map(move |tile| block.codes.word(row % SIDE, tile)));
        words.take(self.cols.div_ceil(16)).collect()
    }

    /// A row at a byte a code.
    pub fn row(&self, row: usize) -> Vec<u8> {
        let unpack = |word: u32| {
            let bytes = word.to_le_bytes().map(|byte| {
                let byte = u32::from(byte);
                ((byte | byte << 6 | byte << 12 | byte << 18) & 0x0303_0303).to_le_bytes()
            });
            bytemuck::cast::<[[u8; 4]; 4], [u8; 16]>(bytes)
        };
        let mut codes = self
            .words(row)
            .into_iter()
            .map(unpack)
            .collect::<Vec<_>>()
            .into_flattened();
        codes.truncate(self.cols);
        codes
    }

    pub fn select_rows(&self, rows: &[u32]) -> Self {
        let mut builder = Builder::new(self.cols);
        for &row in rows.iter() {
            builder.push_words(self.words(row as usize));
        }
        builder.finish()
    }

    /// Keeps the given rows and columns, both in rising order, freeing the old blocks as it goes.
    pub fn retain(mut self, rows: &[u32], cols: &[u32]) -> Self {
        if (rows.len(), cols.len()) == (self.rows, self.cols) {
            return self;
        }
        let mut builder = Builder::new(cols.len());
        for rows in rows.chunk_by(|a, b| *a as usize / SIDE == *b as usize / SIDE) {
            let kept = rows.par_iter().map(|&row| {
                let codes = self.row(row as usize);
                pack(
                    &cols
                        .iter()
                        .map(|&col| codes[col as usize])
                        .collect::<Vec<u8>>(),
                )
            });
            for words in kept.collect::<Vec<_>>() {
                builder.push_words(words);
            }
            self.strips[rows[0] as usize / SIDE] = Vec::new();
        }

        builder.finish()
    }

    /// Frees each old block as soon as it is turned.
    pub fn into_transposed(self) -> Self {
        let mut strips: Vec<Vec<Block>> = vec![Vec::new(); self.cols.div_ceil(SIDE)];
        for strip in self.strips {
            strips
                .par_iter_mut()
                .zip(strip)
                .for_each(|(strip, block)| strip.push(transposed_block(&block.codes)));
        }
        Self {
            rows: self.cols,
            cols: self.rows,
            strips,
        }
    }
}
