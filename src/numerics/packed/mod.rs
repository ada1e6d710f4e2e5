//! A matrix of the codes 0, 1, 2 and missing, at two bits each, that is multiplied without being unpacked.
//!
//! It is cut into blocks of 256 × 256, and those into tiles of 16 × 16: 64 bytes, a little-endian u32 per row.
//! An integer kernel multiplies a block, or its transpose, by signed bytes; another looks its bytes up in tables.
//! Each block lists its missing places, for a sparse correction.

mod cross;
mod digits;
mod kernel;
mod product;
mod tables;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use rayon::prelude::*;

pub use kernel::{Kernel, LANES, Lanes};
pub use product::Coding;
pub use tables::COLUMNS;

pub const MISSING: u8 = 3;

/// Rows, and columns, in a block.
pub const SIDE: usize = 256;
const BLOCK_BYTES: usize = SIDE * SIDE / 4;
const LOW_BITS: u32 = 0x5555_5555;

#[derive(Clone)]
#[repr(C, align(64))]
struct Codes([u8; BLOCK_BYTES]);

impl Codes {
    /// Where the 16 codes of `row` from column `16 * tile` lie.
    #[inline(always)]
    fn offset(row: usize, tile: usize) -> usize {
        ((row / 16 * 16 + tile) * 16 + row % 16) * 4
    }

    #[inline(always)]
    fn word(&self, row: usize, tile: usize) -> u32 {
        u32::from_le_bytes(self.0.as_chunks::<4>().0[Self::offset(row, tile) / 4])
    }

    #[inline(always)]
    fn set_word(&mut self, row: usize, tile: usize, word: u32) {
        self.0.as_chunks_mut::<4>().0[Self::offset(row, tile) / 4] = word.to_le_bytes();
    }
}

#[derive(Clone)]
pub struct Block {
    codes: Box<Codes>,
    /// Row and column of each missing code.
    missing: Vec<[u8; 2]>,
}

impl Block {
    /// `None` unless the bytes are those of a whole block.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let codes = Codes(bytes.try_into().ok()?);
        Some(Self::new(Box::new(codes)))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.codes.0
    }

    fn from_words(word: impl Fn(usize, usize) -> u32) -> Self {
        let mut codes = Box::new(Codes([0; BLOCK_BYTES]));
        (0..SIDE).for_each(|row| (0..16).for_each(|tile| codes.set_word(row, tile, word(row, tile))));
        Self::new(codes)
    }

    fn new(codes: Box<Codes>) -> Self {
        let mut missing = Vec::new();
        // In storage order, neighbours in the list seldom share a row, so their corrections do not wait on each other.
        for (at, pair) in codes.0.as_chunks::<8>().0.iter().enumerate() {
            let pair = u64::from_le_bytes(*pair);
            let mut flags = pair & (pair >> 1) & 0x5555_5555_5555_5555;
            while flags != 0 {
                let code = flags.trailing_zeros() as usize / 2;
                let word = 2 * at + code / 16;
                missing.push([(word / 256 * 16 + word % 16) as u8, (word / 16 % 16 * 16 + code % 16) as u8]);
                flags &= flags - 1;
            }
        }
        missing.shrink_to_fit();
        Self { codes, missing }
    }
}

#[derive(Clone, Default)]
pub struct Packed {
    rows: usize,
    cols: usize,
    /// For each 256 rows, their blocks from left to right. Places beyond the matrix hold 0.
    strips: Vec<Vec<Block>>,
}

impl Packed {
    pub fn from_strips(rows: usize, cols: usize, strips: Vec<Vec<Block>>) -> Self {
        Self { rows, cols, strips }
    }

    pub fn strips(&self) -> &[Vec<Block>] {
        &self.strips
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn bytes(&self) -> u64 {
        self.strips.iter().flatten().map(|block| (BLOCK_BYTES + 2 * block.missing.len()) as u64).sum()
    }

    pub fn get(&self, row: usize, col: usize) -> u8 {
        (self.strips[row / SIDE][col / SIDE].codes.word(row % SIDE, col % SIDE / 16) >> (2 * (col % 16)) & 3) as u8
    }

    /// A row at 16 codes a word, the first in the lowest bits.
    pub fn words(&self, row: usize) -> Vec<u32> {
        let blocks = self.strips[row / SIDE].iter();
        let words = blocks.flat_map(|block| (0..16).map(move |tile| block.codes.word(row % SIDE, tile)));
        words.take(self.cols.div_ceil(16)).collect()
    }

    /// A row at a byte a code.
    pub fn row(&self, row: usize) -> Vec<u8> {
        let spread = |word: u32| {
            let bytes = word.to_le_bytes().map(|byte| {
                let byte = u32::from(byte);
                ((byte | byte << 6 | byte << 12 | byte << 18) & 0x0303_0303).to_le_bytes()
            });
            bytemuck::cast::<[[u8; 4]; 4], [u8; 16]>(bytes)
        };
        let mut codes = self.words(row).into_iter().map(spread).collect::<Vec<_>>().into_flattened();
        codes.truncate(self.cols);
        codes
    }

    pub fn select_rows(&self, rows: &[u32]) -> Self {
        let mut builder = Builder::new(self.cols);
        rows.iter().for_each(|&row| builder.push_words(self.words(row as usize)));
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
                pack(&cols.iter().map(|&col| codes[col as usize]).collect::<Vec<u8>>())
            });
            kept.collect::<Vec<_>>().into_iter().for_each(|words| builder.push_words(words));
            self.strips[rows[0] as usize / SIDE] = Vec::new();
        }
        builder.finish()
    }

    /// Frees each old block as soon as it is turned.
    pub fn into_transposed(self) -> Self {
        let mut strips: Vec<Vec<Block>> = vec![Vec::new(); self.cols.div_ceil(SIDE)];
        for strip in self.strips {
            strips.par_iter_mut().zip(strip).for_each(|(strip, block)| strip.push(transposed_block(&block.codes)));
        }
        Self { rows: self.cols, cols: self.rows, strips }
    }
}

fn transposed_block(codes: &Codes) -> Block {
    let mut turned = Box::new(Codes([0; BLOCK_BYTES]));
    for (down, across) in (0..16).flat_map(|down| (0..16).map(move |across| (down, across))) {
        let mut words: [u32; 16] = std::array::from_fn(|row| codes.word(16 * down + row, across));
        // Swaps the off-diagonal quarters of ever smaller squares.
        for (half, mask) in [(8, 0x0000_ffff), (4, 0x00ff_00ff), (2, 0x0f0f_0f0f), (1, 0x3333_3333)] {
            for row in (0..16).filter(|row| row & half == 0) {
                let moved = ((words[row] >> (2 * half)) ^ words[row + half]) & mask;
                words[row + half] ^= moved;
                words[row] ^= moved << (2 * half);
            }
        }
        (0..16).for_each(|row| turned.set_word(16 * across + row, down, words[row]));
    }
    Block::new(turned)
}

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
        words.push(word(&std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0))));
    }
    words
}

/// How two packed rows compare, over the places where neither is missing.
pub struct Likeness {
    pub compared: usize,
    pub different: usize,
    /// One has 0 where the other has 2.
    pub opposite: usize,
}

impl Likeness {
    /// `length` is the number of codes in each row.
    pub fn new(a: &[u32], b: &[u32], length: usize) -> Self {
        let mut likeness = Self { compared: length, different: 0, opposite: 0 };
        for (a, b) in a.iter().zip(b) {
            let (missing, change) = ((a & a >> 1 | b & b >> 1) & LOW_BITS, a ^ b);
            likeness.compared -= missing.count_ones() as usize;
            likeness.different += ((change | change >> 1) & LOW_BITS & !missing).count_ones() as usize;
            likeness.opposite += (change >> 1 & !(a | b) & LOW_BITS).count_ones() as usize;
        }
        likeness
    }
}

/// Takes a matrix row by row, holding at most 256 rows outside their blocks.
pub struct Builder {
    packed: Packed,
    waiting: Vec<Vec<u32>>,
}

impl Builder {
    pub fn new(cols: usize) -> Self {
        Self { packed: Packed { rows: 0, cols, strips: Vec::new() }, waiting: Vec::new() }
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
        let word = |row: usize, at: usize| rows.get(row).and_then(|words| words.get(at)).copied().unwrap_or(0);
        let blocks = (0..self.packed.cols.div_ceil(SIDE)).into_par_iter();
        self.packed.strips.push(blocks.map(|b| Block::from_words(|row, tile| word(row, 16 * b + tile))).collect());
        self.packed.rows += rows.len();
    }

    pub fn finish(mut self) -> Packed {
        if !self.waiting.is_empty() {
            self.close_strip();
        }
        self.packed
    }
}
