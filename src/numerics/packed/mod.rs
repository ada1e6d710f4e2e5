//! A matrix of the codes 0, 1, 2 and missing, at two bits each, that is multiplied without being
//! unpacked.
//!
//! It is cut into blocks of 256 × 256, and those into tiles of 16 × 16: 64 bytes, a little-endian
//! u32 per row. An integer kernel multiplies a block, or its transpose, by signed bytes; another
//! looks its bytes up in tables. Each block lists its missing positions, for a sparse correction.
//!
//! - The blocks of up to 8,192 rows are a [`Shard`]. It never changes, and lies in memory, in a
//!   mapped file, or with another rank. A [`Shelf`] decides that for new ones.
//! - A [`Packed`] only says which rows and columns of which shards it is made of, so selecting and
//!   joining copy no codes.
//! - Work on many rows is an [`Errand`], which each rank does for the rows that it holds.
//! - The kernels see a [`Grid`] of blocks.

mod block;
mod blocks;
mod builder;
mod columns;
mod comparison;
mod concordance;
mod cross;
mod digits;
mod errand;
mod grid;
mod helper;
mod kernel;
mod matrix;
mod product;
mod recoding;
mod rough;
mod rows;
mod shard;
mod shelf;
mod tables;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod tests_of_shards;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use block::{ALIGNMENT, Block, OwnedBlock, SIDE};
pub use blocks::{Blocks, Extent};
pub use builder::{Builder, ColumnWriter, RowWriter, pack};
pub use columns::{Column, Columns};
pub use concordance::Concordance;
pub use errand::{Errand, Recipe};
pub use grid::{Coding, Grid};
pub use helper::Helper;
pub use kernel::{GROUP, Kernel, LANES, Lanes};
pub use matrix::{MISSING, Packed, Piece, Place};
pub use rough::TOGETHER;
pub use shard::{Home, SHARD_ROWS, Shard};
pub use shelf::{Allowance, Shelf};
