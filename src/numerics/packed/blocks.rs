//! The blocks of one shard, in memory or in a mapped file.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use memmap2::Mmap;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};

use super::block::{Block, OwnedBlock, SIDE};
use super::grid::Grid;
use super::shelf::{Allowance, Shelf};
use crate::problem::Result;

/// Where a block lies in a file.
#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: usize,
    pub missing_count: usize,
}

/// Either way the blocks are listed strip by strip.
enum Storage {
    Memory {
        blocks: Vec<OwnedBlock>,
        _allowance: Allowance,
    },
    Mapped(Mmap, Vec<Extent>),
}

pub struct Blocks {
    pub rows: usize,
    pub cols: usize,
    storage: Storage,
    /// For what is made from these.
    pub(super) shelf: Shelf,
}

impl Blocks {
    /// The file must never change again.
    pub fn mapped(
        file: &File,
        [rows, cols]: [usize; 2],
        extents: Vec<Extent>,
        shelf: &Shelf,
    ) -> io::Result<Self> {
        #[allow(unsafe_code)]
        // SAFETY: the file has no name, or is one of the store's, which nothing ever writes to.
        let map = unsafe { Mmap::map(file)? };
        Ok(Self {
            rows,
            cols,
            storage: Storage::Mapped(map, extents),
            shelf: shelf.here(),
        })
    }

    /// `blocks` come strip by strip.
    pub fn in_memory([rows, cols]: [usize; 2], blocks: Vec<OwnedBlock>) -> Self {
        let shelf = Shelf::default();
        Self {
            rows,
            cols,
            storage: Storage::Memory {
                blocks,
                _allowance: shelf.allowance(),
            },
            shelf,
        }
    }

    /// The same blocks, wherever the shelf has room for them.
    pub(super) fn onto(self, shelf: &Shelf) -> Result<Self> {
        let Storage::Memory { blocks, .. } = self.storage else {
            return Ok(self);
        };
        let mut writer = BlockWriter::new(shelf);
        for block in blocks {
            writer.push(block)?;
        }
        writer.finish([self.rows, self.cols], Order::ByStrip)
    }

    #[inline]
    pub(super) fn block(&self, strip: usize, across: usize) -> Block<'_> {
        let at = strip * self.cols.div_ceil(SIDE) + across;
        match &self.storage {
            Storage::Memory { blocks, .. } => blocks[at].borrowed(),
            Storage::Mapped(map, extents) => {
                Block::lying_in(&map[extents[at].offset..], extents[at].missing_count)
            }
        }
    }

    pub(super) fn strip(&self, strip: usize) -> Vec<Block<'_>> {
        Vec::from_iter((0..self.cols.div_ceil(SIDE)).map(|across| self.block(strip, across)))
    }

    pub fn grid(&self) -> Grid<'_> {
        Grid {
            rows: self.rows,
            cols: self.cols,
            strips: Vec::from_iter((0..self.rows.div_ceil(SIDE)).map(|strip| self.strip(strip))),
        }
    }

    /// What they take of memory that the kernel cannot take back.
    pub(super) fn bytes(&self) -> u64 {
        match &self.storage {
            Storage::Memory { blocks, .. } => blocks.iter().map(length).sum::<usize>() as u64,
            Storage::Mapped(_, extents) => size_of_val(&extents[..]) as u64,
        }
    }
}

fn length(block: &OwnedBlock) -> usize {
    Block::length(block.borrowed().missing_count())
}

/// Between ranks only the codes travel.
impl Serialize for Blocks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let blocks = self.grid().strips.into_iter().flatten();
        let codes = Vec::from_iter(blocks.map(|block| Bytes::new(block.as_bytes())));
        ([self.rows, self.cols], codes).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for OwnedBlock {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_bytes(&ByteBuf::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("a block of the wrong size"))
    }
}

impl<'de> Deserialize<'de> for Blocks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (shape, blocks) = Deserialize::deserialize(deserializer)?;
        Ok(Self::in_memory(shape, blocks))
    }
}

/// In which blocks were given to a writer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    ByStrip,
    ByColumn,
}

impl Order {
    fn by_strip<T>(self, blocks: Vec<T>, rows: usize) -> Vec<T> {
        if self == Self::ByStrip {
            return blocks;
        }
        let strips = rows.div_ceil(SIDE);
        let mut numbered = Vec::from_iter(blocks.into_iter().enumerate());
        numbered.sort_by_key(|(at, _)| at % strips);
        numbered.into_iter().map(|(_, block)| block).collect()
    }
}

/// A file without a name, which is being filled with blocks.
struct Scratch {
    out: BufWriter<File>,
    extents: Vec<Extent>,
    length: usize,
}

impl Scratch {
    fn push(&mut self, block: Block) -> io::Result<()> {
        self.extents.push(Extent {
            offset: self.length,
            missing_count: block.missing_count(),
        });
        self.length += Block::length(block.missing_count());
        block.write_to(&mut self.out)
    }
}

/// Keeps blocks in memory while its shelf allows that, and then moves them to a file.
pub(super) struct BlockWriter {
    shelf: Shelf,
    held: Vec<OwnedBlock>,
    allowance: Allowance,
    scratch: Option<Scratch>,
}

impl BlockWriter {
    const BUFFER_BYTES: usize = 1 << 18;

    pub fn new(shelf: &Shelf) -> Self {
        Self {
            shelf: shelf.here(),
            held: Vec::new(),
            allowance: shelf.allowance(),
            scratch: None,
        }
    }

    pub fn move_to_file(&mut self) -> Result<()> {
        let scratch = self.scratch.insert(Scratch {
            out: BufWriter::with_capacity(Self::BUFFER_BYTES, self.shelf.scratch_file()?),
            extents: Vec::new(),
            length: 0,
        });
        for block in self.held.drain(..) {
            scratch.push(block.borrowed())?;
        }
        self.allowance = self.shelf.allowance();
        Ok(())
    }

    pub fn push(&mut self, block: OwnedBlock) -> Result<()> {
        if self.scratch.is_none() && !self.allowance.grow(length(&block)) {
            self.move_to_file()?;
        }
        match &mut self.scratch {
            Some(scratch) => scratch.push(block.borrowed())?,
            None => self.held.push(block),
        }
        Ok(())
    }

    pub fn finish(self, [rows, cols]: [usize; 2], order: Order) -> Result<Blocks> {
        let Some(mut scratch) = self.scratch else {
            return Ok(Blocks {
                rows,
                cols,
                storage: Storage::Memory {
                    blocks: order.by_strip(self.held, rows),
                    _allowance: self.allowance,
                },
                shelf: self.shelf,
            });
        };

        scratch.out.flush()?;
        let extents = order.by_strip(scratch.extents, rows);
        let file = scratch.out.get_ref();
        Ok(Blocks::mapped(file, [rows, cols], extents, &self.shelf)?)
    }
}
