//! A shard of calls as a file, which is used where it lies.
//!
//! Its body is not postcard's. In version 1 it has, with every number a little-endian u32:
//! - the numbers of animals and of SNPs;
//! - the number of missing calls in each block, strip by strip;
//! - zeros up to a multiple of 64 bytes from the start of the file;
//! - each block: its 16,384 bytes of calls as in `frozen::calls`, a byte each for the row and the
//!   column of every missing call, and zeros up to a multiple of 64 bytes.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use super::frame::{HEAD_BYTES, damaged, open, read_bytes, write_framed};
use crate::numerics::packed::{ALIGNMENT, Block, Blocks, Extent, Packed, SIDE, Shard, Shelf};
use crate::problem::Result;

const KIND: &[u8; 4] = b"CALL";
const VERSION: u32 = 1;

/// Where the numbers before so many blocks end.
fn end_of_numbers(blocks: usize) -> usize {
    HEAD_BYTES as usize + 4 * (2 + blocks)
}

pub fn write(shard: &Arc<Shard>, out: impl Write) -> Result<()> {
    Packed::of_shards(shard.cols, vec![shard.clone()]).with_grid(|grid| {
        let blocks = grid.strips.concat();
        let counts = blocks.iter().map(|block| block.missing_count());
        let end = end_of_numbers(blocks.len());

        write_framed(KIND, VERSION, out, |out| {
            for number in [shard.rows, shard.cols].into_iter().chain(counts) {
                out.write_all(&(number as u32).to_le_bytes())?;
            }
            out.write_all(&vec![0; end.next_multiple_of(ALIGNMENT) - end])?;
            for block in &blocks {
                block.write_to(out)?;
            }
            Ok(())
        })
    })
}

/// `shape` has the animals and the SNPs that the shard is known to have.
pub fn map(file: &File, shape: [usize; 2], shelf: &Shelf) -> Result<Blocks> {
    let mut body = open(file, KIND, VERSION)?;
    let mut next = || read_bytes(&mut body.reader).map(|bytes| u32::from_le_bytes(bytes) as usize);
    if [next()?, next()?] != shape {
        return Err(damaged("it has other calls than it should"));
    }

    let blocks = shape.iter().map(|side| side.div_ceil(SIDE)).product();
    let mut offset = end_of_numbers(blocks).next_multiple_of(ALIGNMENT);
    let mut extents = Vec::new();
    for _ in 0..blocks {
        let missing_count = next()?;
        extents.push(Extent {
            offset,
            missing_count,
        });
        offset += Block::length(missing_count);
    }
    Ok(Blocks::mapped(file, shape, extents, shelf)?)
}
