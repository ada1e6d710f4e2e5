//! Packing codes into shards, a row or a column at a time.

use std::sync::Arc;

use rayon::prelude::*;

use super::block::{OwnedBlock, SIDE};
use super::blocks::{BlockWriter, Order};
use super::matrix::Packed;
use super::shard::{SHARD_ROWS, Shard};
use super::shelf::Shelf;
use crate::numerics::ranges;
use crate::numerics::ranks::LEADER;
use crate::problem::Result;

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

/// Up to 256 rows, or columns, that wait to become blocks.
struct Lines {
    length: usize,
    waiting: Vec<Vec<u32>>,
}

impl Lines {
    fn new(length: usize) -> Self {
        Self {
            length,
            waiting: Vec::new(),
        }
    }

    /// Returns whether there are enough for whole blocks.
    fn push(&mut self, mut words: Vec<u32>) -> bool {
        assert_eq!(words.len(), self.length.div_ceil(16));
        if let (Some(last), used @ 1..) = (words.last_mut(), self.length % 16) {
            *last &= (1 << (2 * used)) - 1;
        }
        self.waiting.push(words);
        self.waiting.len() == SIDE
    }

    /// The blocks along the lines.
    fn take_blocks(&mut self, order: Order) -> Vec<OwnedBlock> {
        let lines = std::mem::take(&mut self.waiting);
        let block = |along: usize| {
            let word = |line: usize, tile: usize| {
                let words = lines.get(line);
                *words
                    .and_then(|words| words.get(16 * along + tile))
                    .unwrap_or(&0)
            };
            match order {
                Order::ByStrip => OwnedBlock::from_rows(word),
                Order::ByColumn => OwnedBlock::from_columns(word),
            }
        };
        let blocks = (0..self.length.div_ceil(SIDE)).into_par_iter();
        blocks.map(block).collect()
    }
}

/// Takes a matrix row by row.
pub struct RowWriter {
    shelf: Shelf,
    lines: Lines,
    /// The shard that is being filled, and its rows so far.
    writer: BlockWriter,
    rows: usize,
    shards: Vec<Arc<Shard>>,
}

impl RowWriter {
    pub fn new(cols: usize, shelf: &Shelf) -> Self {
        Self {
            shelf: shelf.clone(),
            lines: Lines::new(cols),
            writer: BlockWriter::new(shelf),
            rows: 0,
            shards: Vec::new(),
        }
    }

    pub fn push(&mut self, codes: &[u8]) -> Result<()> {
        assert_eq!(codes.len(), self.lines.length);
        self.push_words(pack(codes))
    }

    /// Bits beyond the last column are ignored.
    pub fn push_words(&mut self, words: Vec<u32>) -> Result<()> {
        self.rows += 1;
        if self.lines.push(words) {
            self.close_strip()?;
        }
        if self.rows == SHARD_ROWS {
            self.close_shard()?;
        }
        Ok(())
    }

    fn close_strip(&mut self) -> Result<()> {
        for block in self.lines.take_blocks(Order::ByStrip) {
            self.writer.push(block)?;
        }
        Ok(())
    }

    fn close_shard(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let writer = std::mem::replace(&mut self.writer, BlockWriter::new(&self.shelf));
        let blocks = writer.finish([rows, self.lines.length], Order::ByStrip)?;
        let shard = self.shelf.hand_to(self.shelf.deal(rows), blocks.into())?;
        self.shards.push(shard);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Packed> {
        if !self.lines.waiting.is_empty() {
            self.close_strip()?;
        }
        if self.rows > 0 {
            self.close_shard()?;
        }
        Ok(Packed::of_shards(self.lines.length, self.shards))
    }
}

/// A shard that grows to the right.
struct Growing {
    rows: usize,
    rank: usize,
    writer: BlockWriter,
}

/// Takes a matrix column by column.
pub struct ColumnWriter {
    shelf: Shelf,
    lines: Lines,
    cols: usize,
    shards: Vec<Growing>,
}

impl ColumnWriter {
    pub fn new(rows: usize, shelf: &Shelf) -> Result<Self> {
        let mut shards = Vec::new();
        for rows in ranges(rows, SHARD_ROWS).map(|rows| rows.len()) {
            let rank = shelf.deal(rows);
            let mut writer = BlockWriter::new(shelf);
            // Another rank's shard is whole only at the end, and is not to take memory until then.
            if rank != LEADER {
                writer.move_to_file()?;
            }
            shards.push(Growing { rows, rank, writer });
        }

        Ok(Self {
            shelf: shelf.clone(),
            lines: Lines::new(rows),
            cols: 0,
            shards,
        })
    }

    pub fn push(&mut self, codes: &[u8]) -> Result<()> {
        assert_eq!(codes.len(), self.lines.length);
        self.push_words(pack(codes))
    }

    /// Bits beyond the last row are ignored.
    pub fn push_words(&mut self, words: Vec<u32>) -> Result<()> {
        self.cols += 1;
        if self.lines.push(words) {
            self.close_blocks()?;
        }
        Ok(())
    }

    fn close_blocks(&mut self) -> Result<()> {
        let blocks = self.lines.take_blocks(Order::ByColumn);
        for (strip, block) in blocks.into_iter().enumerate() {
            self.shards[strip * SIDE / SHARD_ROWS].writer.push(block)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Packed> {
        if !self.lines.waiting.is_empty() {
            self.close_blocks()?;
        }

        let mut shards = Vec::new();
        for Growing { rows, rank, writer } in self.shards {
            let blocks = writer.finish([rows, self.cols], Order::ByColumn)?;
            shards.push(self.shelf.hand_to(rank, blocks.into())?);
        }
        Ok(Packed::of_shards(self.cols, shards))
    }
}

pub(super) const IN_MEMORY: &str = "the default shelf never fails";

/// Takes a matrix row by row, and keeps it in memory.
pub struct Builder(RowWriter);

impl Builder {
    pub fn new(cols: usize) -> Self {
        Self(RowWriter::new(cols, &Shelf::default()))
    }

    pub fn push(&mut self, codes: &[u8]) {
        self.0.push(codes).expect(IN_MEMORY);
    }

    pub fn push_words(&mut self, words: Vec<u32>) {
        self.0.push_words(words).expect(IN_MEMORY);
    }

    pub fn finish(self) -> Packed {
        self.0.finish().expect(IN_MEMORY)
    }
}
