//! How a matrix's columns come from those of a shard.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::block::Block;

/// Where a column is found.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub position: u32,
    /// Whether 0 and 2 are exchanged there.
    pub is_swapped: bool,
}

impl Column {
    pub fn at(position: u32) -> Option<Self> {
        Some(Self {
            position,
            is_swapped: false,
        })
    }
}

/// Neighbouring codes that go from one word of a shard's row to one of the matrix's.
#[derive(Clone, Copy)]
struct Move {
    from: u32,
    to: u32,
    /// To the left, in bits.
    rotation: u32,
    /// The bits in `to`.
    mask: u32,
}

/// What turns a shard's row into the matrix's, a word at a time.
struct Moves {
    moves: Vec<Move>,
    /// A missing code where the shard has no column.
    absent: Vec<u32>,
    /// The low bit of each swapped code.
    swapped: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub struct Columns {
    /// No two have the same position. A column that is `None` has only missing codes.
    sources: Vec<Option<Column>>,
    #[serde(skip)]
    moves: OnceLock<Moves>,
}

impl Columns {
    pub fn new(sources: Vec<Option<Column>>) -> Self {
        Self {
            sources,
            moves: OnceLock::new(),
        }
    }

    pub(super) fn all(cols: usize) -> Self {
        Self::new((0..cols as u32).map(Column::at).collect())
    }

    pub fn sources(&self) -> &[Option<Column>] {
        &self.sources
    }

    /// Whether they are all of a shard's columns, as they are.
    pub(super) fn are_all(&self, cols: usize) -> bool {
        self.sources
            .iter()
            .copied()
            .eq((0..cols as u32).map(Column::at))
    }

    pub(super) fn is_like(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.sources == other.sources
    }

    /// The columns of a matrix that is made of these.
    pub(super) fn then(&self, chosen: &[Option<Column>]) -> Self {
        let through = |chosen: &Option<Column>| {
            let chosen = (*chosen)?;
            let source = self.sources[chosen.position as usize]?;
            Some(Column {
                is_swapped: source.is_swapped != chosen.is_swapped,
                ..source
            })
        };
        Self::new(chosen.iter().map(through).collect())
    }

    /// The matrix's row from one of a strip.
    pub(super) fn words(&self, strip: &[Block], row: usize) -> Vec<u32> {
        let Moves {
            moves,
            absent,
            swapped,
        } = self.moves.get_or_init(|| Moves::new(&self.sources));

        let mut words = absent.clone();
        for step in moves {
            let from = step.from as usize;
            let word = strip[from / 16].codes.word(row, from % 16);
            words[step.to as usize] |= word.rotate_left(step.rotation) & step.mask;
        }
        // 0 and 2 differ in their high bit, and are the codes whose low bit is clear.
        for (word, swapped) in words.iter_mut().zip(swapped) {
            *word ^= (!*word & swapped) << 1;
        }
        words
    }
}

impl Moves {
    fn new(sources: &[Option<Column>]) -> Self {
        let mut moves = Vec::<Move>::new();
        let mut absent = vec![0; sources.len().div_ceil(16)];
        let mut swapped = absent.clone();

        for (col, source) in (0u32..).zip(sources) {
            let word = col as usize / 16;
            let shift = 2 * (col % 16);
            let Some(source) = source else {
                absent[word] |= 3 << shift;
                continue;
            };
            swapped[word] |= u32::from(source.is_swapped) << shift;

            let step = Move {
                from: source.position / 16,
                to: col / 16,
                rotation: (32 + shift - 2 * (source.position % 16)) % 32,
                mask: 3 << shift,
            };
            let way = |step: &Move| [step.from, step.to, step.rotation];
            match moves.last_mut() {
                Some(last) if way(last) == way(&step) => last.mask |= step.mask,
                _ => moves.push(step),
            }
        }

        Self {
            moves,
            absent,
            swapped,
        }
    }
}
