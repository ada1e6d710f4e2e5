//! The matrix: rows and columns of shards.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::block::SIDE;
use super::blocks::Blocks;
use super::columns::{Column, Columns};
use super::errand::Share;
use super::grid::Grid;
use super::shard::{Home, Shard};
use super::shelf::Shelf;
use crate::problem::Result;

pub const MISSING: u8 = 3;

/// A shard as a matrix uses it.
#[derive(Clone)]
pub struct Piece {
    pub shard: Arc<Shard>,
    /// Which of the matrix's ways to take columns is this shard's.
    pub columns: usize,
}

/// Where a row is found.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub piece: u32,
    pub row: u32,
}

/// The rows that a matrix has from one piece.
#[derive(Clone, Default)]
pub(super) struct PieceRows {
    pub in_matrix: Vec<u32>,
    pub in_shard: Vec<u32>,
}

/// What is worked out when it is first needed.
#[derive(Default)]
pub(super) struct Derived {
    piece_rows: OnceLock<Vec<PieceRows>>,
    pub shares: OnceLock<Vec<Share>>,
    /// `None` where the matrix is dense enough as it is.
    pub dense: OnceLock<Option<Packed>>,
}

/// A cell must not be locked while its value is made on rayon's threads: a thread that waits takes
/// up other work, which may need the same cell.
pub(super) fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    if let Some(value) = cell.get() {
        return Ok(value);
    }
    let value = make()?;
    Ok(cell.get_or_init(|| value))
}

#[derive(Clone, Default)]
pub struct Packed {
    cols: usize,
    columns: Vec<Arc<Columns>>,
    pieces: Vec<Piece>,
    /// One for each row.
    places: Arc<Vec<Place>>,
    pub(super) derived: Arc<Derived>,
}

impl Packed {
    /// Pieces that no row is in, and columns that no piece has, are left out.
    pub fn new(
        cols: usize,
        columns: &[Arc<Columns>],
        pieces: &[Piece],
        places: Vec<Place>,
    ) -> Self {
        let mut new_pieces = vec![None; pieces.len()];
        let mut new_columns = vec![None; columns.len()];
        let mut packed = Self {
            cols,
            ..Self::default()
        };

        let mut renumbered = |place: Place| {
            let piece = *new_pieces[place.piece as usize].get_or_insert_with(|| {
                let mut piece = pieces[place.piece as usize].clone();
                piece.columns = *new_columns[piece.columns].get_or_insert_with(|| {
                    packed.columns.push(columns[piece.columns].clone());
                    packed.columns.len() - 1
                });
                packed.pieces.push(piece);
                packed.pieces.len() as u32 - 1
            });
            Place { piece, ..place }
        };
        let places = Arc::new(places.into_iter().map(&mut renumbered).collect());
        Self { places, ..packed }
    }

    /// All of these shards, one below the other.
    pub fn of_shards(cols: usize, shards: Vec<Arc<Shard>>) -> Self {
        let places = all_places(shards.iter()).collect();
        let pieces = Vec::from_iter(shards.into_iter().map(|shard| Piece { shard, columns: 0 }));
        Self::new(cols, &[Arc::new(Columns::all(cols))], &pieces, places)
    }

    /// Matrices with equally many columns, one below the other.
    pub fn stacked(cols: usize, parts: impl IntoIterator<Item = Self>) -> Self {
        let mut columns = Vec::<Arc<Columns>>::new();
        let mut pieces = Vec::<Piece>::new();
        let mut places = Vec::new();
        for part in parts {
            assert_eq!(part.cols, cols);
            places.extend(part.places.iter().map(|place| Place {
                piece: place.piece + pieces.len() as u32,
                ..*place
            }));
            for mut piece in part.pieces {
                // Many months on one chip then cost a product no more than one.
                let own = &part.columns[piece.columns];
                let is_like = |known: &&Piece| {
                    known.shard.cols == piece.shard.cols && columns[known.columns].is_like(own)
                };
                piece.columns = match pieces.last().filter(is_like) {
                    Some(known) => known.columns,
                    None => {
                        columns.push(own.clone());
                        columns.len() - 1
                    }
                };
                pieces.push(piece);
            }
        }
        Self::new(cols, &columns, &pieces, places)
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn columns(&self) -> &[Arc<Columns>] {
        &self.columns
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    pub fn places(&self) -> &[Place] {
        &self.places
    }

    pub fn shards(&self) -> impl Iterator<Item = &Arc<Shard>> {
        self.pieces.iter().map(|piece| &piece.shard)
    }

    /// Whether other ranks hold some of it.
    pub fn is_spread(&self) -> bool {
        self.shards().any(|shard| shard.lent().is_some())
    }

    /// Of this process's own memory; mapped files do not count.
    pub fn bytes(&self) -> u64 {
        let blocks = self.shards().filter_map(|shard| shard.blocks());
        let of_lists = 16 * (self.rows() + self.columns.len() * self.cols);
        blocks.map(|blocks| blocks.bytes()).sum::<u64>() + of_lists as u64
    }

    /// For what is made from this matrix.
    pub fn shelf(&self) -> Shelf {
        let first = self.shards().find_map(|shard| shard.blocks());
        first.map_or_else(Shelf::default, |blocks| blocks.shelf.clone())
    }

    pub fn select_rows(&self, rows: &[u32]) -> Self {
        let places = rows.iter().map(|&row| self.places[row as usize]);
        Self::new(self.cols, &self.columns, &self.pieces, places.collect())
    }

    /// No column may be chosen twice. `None` gives a column of missing codes.
    pub fn with_columns(&self, chosen: &[Option<Column>]) -> Self {
        let through = |columns: &Arc<Columns>| Arc::new(columns.then(chosen));
        Self {
            cols: chosen.len(),
            columns: self.columns.iter().map(through).collect(),
            derived: Arc::default(),
            ..self.clone()
        }
    }

    pub fn select_columns(&self, cols: impl IntoIterator<Item = u32>) -> Self {
        self.with_columns(&Vec::from_iter(cols.into_iter().map(Column::at)))
    }

    /// The same matrix, with the shards that were made here dealt out among the shelf's ranks.
    pub fn dealt(&self, shelf: &Shelf) -> Result<Self> {
        let mut pieces = self.pieces.clone();
        for Piece { shard, .. } in &mut pieces {
            if let Some(blocks) = shard.blocks().filter(|_| shard.name.get().is_none()) {
                *shard = shelf.hand_to(shelf.deal(shard.rows), blocks.clone())?;
            }
        }
        Ok(Self {
            pieces,
            derived: Arc::default(),
            ..self.clone()
        })
    }

    pub(super) fn piece_rows(&self) -> &[PieceRows] {
        self.derived.piece_rows.get_or_init(|| {
            let mut all = vec![PieceRows::default(); self.pieces.len()];
            for (row, place) in (0..).zip(self.places.iter()) {
                all[place.piece as usize].in_matrix.push(row);
                all[place.piece as usize].in_shard.push(place.row);
            }
            all
        })
    }

    /// Only for a matrix whose shards are all here.
    pub(super) fn blocks_of(&self, piece: usize) -> &Arc<Blocks> {
        let blocks = self.pieces[piece].shard.blocks();
        blocks.expect("an errand is given only its rank's own rows")
    }

    /// `None` unless the matrix is its shards as they are, and they are all here.
    pub fn grid(&self) -> Option<Grid<'_>> {
        let mut strips = Vec::new();
        let mut rows = 0;
        for Piece { shard, columns } in &self.pieces {
            if rows % SIDE != 0 || !self.columns[*columns].are_all(shard.cols) {
                return None;
            }
            strips.extend(shard.blocks()?.grid().strips);
            rows += shard.rows;
        }

        let is_in_order = self.places.iter().copied().eq(all_places(self.shards()));
        is_in_order.then_some(Grid {
            rows,
            cols: self.cols,
            strips,
        })
    }
}

fn all_places<'a>(shards: impl Iterator<Item = &'a Arc<Shard>>) -> impl Iterator<Item = Place> {
    let of_shard = |(piece, shard): (u32, &Arc<Shard>)| {
        (0..shard.rows as u32).map(move |row| Place { piece, row })
    };
    (0..).zip(shards).flat_map(of_shard)
}

/// Between ranks, a matrix travels with all its codes.
impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let gathered = self.gathered();
        let shards = Vec::from_iter(gathered.shards().filter_map(|shard| shard.blocks()));
        (self.cols, shards).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (cols, blocks): (usize, Vec<Arc<Blocks>>) = Deserialize::deserialize(deserializer)?;
        let shard = |blocks: Arc<Blocks>| Shard::new([blocks.rows, cols], Home::Here(blocks));
        Ok(Self::of_shards(
            cols,
            blocks.into_iter().map(shard).collect(),
        ))
    }
}
