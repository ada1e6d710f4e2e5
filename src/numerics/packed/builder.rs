//! Packing codes, a row at a time.

use rayon::prelude::*;

use super::block::{Block, SIDE};
use super::matrix::Packed;

/// Codes, a byte each, as words of 16.
pub fn pack(codes: &[u8]) -> Vec<u32> {
    let squeeze = |eight: [u8; 8]| {
        let mut bits = u64::from_le_bytes(eight);
        bits = (bits | bits >> 6) & 0x000f_000f_000f_000f;
        bits = (bits | bits >> 12) & 0x0000_00ff_0000_00ff;
        (bits | bits >> 24) as u32 & 0xffff
    };
    let word = |codes: &[u8; 16]| {
        let [low, high] = bytemuck::cast::<[u8; 16], [[u8; 8]; 2]>(*codes);
        squeeze(low) | squeeze(high) << 16
    };

    let (whole, rest) = codes.as_chunks::<16>();
    let mut words: Vec<u32> = whole.iter().map(word).collect();
    if !rest.is_empty() {
        words.push(word(&std::array::from_fn(|i| {
            rest.get(i).copied().unwrap_or(0)
        })));
    }
    words
}

/// Takes a matrix row by row, holding at most 256 rows outside their blocks.
pub struct Builder {
    packed: Packed,
    waiting: Vec<Vec<u32>>,
}

impl Builder {
    pub fn new(cols: usize) -> Self {
        Self {
            packed: Packed {
                rows: 0,
                cols,
                strips: Vec::new(),
            },
            waiting: Vec::new(),
        }
    }

    pub fn push(&mut self, codes: &[u8]) {
        assert_eq!(codes.len(), self.packed.cols);
        self.push_words(pack(codes));
    }

    /// Bits beyond the last column are ignored.
    pub fn push_words(&mut self, mut words: Vec<u32>) {
        assert_eq!(words.len(), self.packed.cols.div_ceil(16));
        if let (Some(last), used @ 1..) = (words.last_mut(), self.packed.cols % 16) {
            *last &= (1 << (2 * used)) - 1;
        }
        self.waiting.push(words);
        if self.waiting.len() == SIDE {
            self.close_strip();
        }
    }

    fn close_strip(&mut self) {
        let rows = std::mem::take(&mut self.waiting);
        let word = |row: usize, at: usize| {
            rows.get(row)
                .and_then(|words| words.get(at))
                .copied()
                .unwrap_or(0)
        };
        let blocks = (0..self.packed.cols.div_ceil(SIDE)).into_par_iter();
        self.packed.strips.push(
            blocks
                .map(|b| Block::from_words(|row, tile| word(row, 16 * b + tile)))
                .collect(),
        );
        self.packed.rows += rows.len();
    }

    pub fn finish(mut self) -> Packed {
        if !self.waiting.is_empty() {
            self.close_strip();
        }
        self.packed
    }
}
