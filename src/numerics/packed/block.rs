//! One block of codes.

use std::io::{self, Write};

use bytemuck::{Pod, Zeroable};

use crate::numerics::vector::prefetch_row;

/// Rows, and columns, in a block.
pub const SIDE: usize = 256;

pub(super) const BLOCK_BYTES: usize = SIDE * SIDE / 4;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Codes(pub(super) [u8; BLOCK_BYTES]);

// SAFETY: it is bytes alone, and as many as leave no padding.
#[allow(unsafe_code)]
unsafe impl Zeroable for Codes {}
// SAFETY: as above.
#[allow(unsafe_code)]
unsafe impl Pod for Codes {}

impl Codes {
    /// Where the 16 codes of `row` from column `16 * tile` lie.
    #[inline(always)]
    pub(super) fn offset(row: usize, tile: usize) -> usize {
        ((row / 16 * 16 + tile) * 16 + row % 16) * 4
    }

    #[inline(always)]
    pub(super) fn word(&self, row: usize, tile: usize) -> u32 {
        u32::from_le_bytes(self.0.as_chunks::<4>().0[Self::offset(row, tile) / 4])
    }

    #[inline(always)]
    pub(super) fn set_word(&mut self, row: usize, tile: usize, word: u32) {
        self.0.as_chunks_mut::<4>().0[Self::offset(row, tile) / 4] = word.to_le_bytes();
    }
}

#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub(super) codes: &'a Codes,
    /// Row and column of each missing code.
    pub(super) missing: &'a [[u8; 2]],
}

/// In a file, every block starts at a multiple of this.
pub const ALIGNMENT: usize = align_of::<Codes>();

impl<'a> Block<'a> {
    pub fn as_bytes(self) -> &'a [u8] {
        &self.codes.0
    }

    pub fn missing_count(self) -> usize {
        self.missing.len()
    }

    /// What [`Self::write_to`] writes for a block with so many missing codes.
    pub fn length(missing_count: usize) -> usize {
        BLOCK_BYTES + (2 * missing_count).next_multiple_of(ALIGNMENT)
    }

    /// The codes, the list of the missing ones, and zeros up to the next block.
    pub fn write_to(self, out: &mut impl Write) -> io::Result<()> {
        let listed = self.missing.as_flattened();
        let padding = Self::length(self.missing.len()) - BLOCK_BYTES - listed.len();
        out.write_all(&self.codes.0)?;
        out.write_all(listed)?;
        out.write_all(&[0; ALIGNMENT][..padding])
    }

    /// The block that was written at the start of `bytes`.
    #[inline]
    pub(super) fn lying_in(bytes: &'a [u8], missing_count: usize) -> Self {
        let (codes, listed) = bytes.split_at(BLOCK_BYTES);
        Self {
            codes: bytemuck::from_bytes(codes),
            missing: &listed.as_chunks().0[..missing_count],
        }
    }

    /// The list is read after the codes.
    #[inline(always)]
    pub(super) fn prefetch_missing(self) {
        for line in 0..self.missing.len().div_ceil(32).min(32) {
            prefetch_row(self.missing, 32, line as u32);
        }
    }
}

pub struct OwnedBlock {
    codes: Box<Codes>,
    missing: Vec<[u8; 2]>,
}

impl OwnedBlock {
    /// `None` unless the bytes are those of a whole block's codes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let codes = Codes(bytes.try_into().ok()?);
        Some(Self::new(Box::new(codes)))
    }

    /// `word` is given a row and a tile.
    pub(super) fn from_rows(word: impl Fn(usize, usize) -> u32) -> Self {
        Self::new(filled(word))
    }

    /// `word` is given a column, and a tile of rows.
    pub(super) fn from_columns(word: impl Fn(usize, usize) -> u32) -> Self {
        Self::new(transposed(&filled(word)))
    }

    #[inline]
    pub(super) fn borrowed(&self) -> Block<'_> {
        Block {
            codes: &self.codes,
            missing: &self.missing,
        }
    }

    fn new(codes: Box<Codes>) -> Self {
        let mut missing = Vec::new();
        // In storage order, neighbours in the list seldom share a row, so their corrections do not
        // wait on each other.
        for (at, pair) in codes.0.as_chunks::<8>().0.iter().enumerate() {
            let pair = u64::from_le_bytes(*pair);
            let mut flags = pair & (pair >> 1) & 0x5555_5555_5555_5555;
            while flags != 0 {
                let code = flags.trailing_zeros() as usize / 2;
                let word = 2 * at + code / 16;
                missing.push([
                    (word / 256 * 16 + word % 16) as u8,
                    (word / 16 % 16 * 16 + code % 16) as u8,
                ]);
                flags &= flags - 1;
            }
        }

        missing.shrink_to_fit();
        Self { codes, missing }
    }
}

fn filled(word: impl Fn(usize, usize) -> u32) -> Box<Codes> {
    let mut codes = Box::new(Codes([0; BLOCK_BYTES]));
    for row in 0..SIDE {
        for tile in 0..16 {
            codes.set_word(row, tile, word(row, tile));
        }
    }
    codes
}

fn transposed(codes: &Codes) -> Box<Codes> {
    let mut turned = Box::new(Codes([0; BLOCK_BYTES]));
    for (down, across) in (0..16).flat_map(|down| (0..16).map(move |across| (down, across))) {
        let mut words: [u32; 16] = std::array::from_fn(|row| codes.word(16 * down + row, across));
        // Swaps the off-diagonal quarters of ever smaller squares.
        for (half, mask) in [
            (8, 0x0000_ffff),
            (4, 0x00ff_00ff),
            (2, 0x0f0f_0f0f),
            (1, 0x3333_3333),
        ] {
            for row in (0..16).filter(|row| row & half == 0) {
                let moved = ((words[row] >> (2 * half)) ^ words[row + half]) & mask;
                words[row + half] ^= moved;
                words[row] ^= moved << (2 * half);
            }
        }

        for (row, word) in words.into_iter().enumerate() {
            turned.set_word(16 * across + row, down, word);
        }
    }

    turned
}
