//! Genotype calls, and the SNPs that they belong to.

use std::borrow::Cow;
use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::texts::TextsV1;
use crate::genetics::inputs::genotypes::{Chip, Markers, Snp};
use crate::numerics::packed::{
    Blocks, Column, Columns, OwnedBlock, Packed, Piece, Place, SHARD_ROWS, SIDE, Shard,
};
use crate::numerics::ranges;

/// 256 animals × 256 SNPs in 16,384 bytes: tiles of 16 × 16 row by row, each a little-endian u32
/// per animal, with the first SNP in the lowest two bits. A call is 0, 1, 2, or 3 for missing.
struct BlockV1(OwnedBlock);

impl<'de> Deserialize<'de> for BlockV1 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        let block = OwnedBlock::from_bytes(&bytes);
        block
            .map(Self)
            .ok_or_else(|| D::Error::custom("a block of the wrong size"))
    }
}

/// Calls that lie in the file itself: the numbers of animals and of SNPs, and for each 256 animals
/// their blocks from left to right.
pub struct CallsV1(Packed);

impl Serialize for CallsV1 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.with_grid(|grid| {
            let strips = grid.strips.iter().map(|strip| {
                Vec::from_iter(
                    strip
                        .iter()
                        .map(|block| serde_bytes::Bytes::new(block.as_bytes())),
                )
            });
            (self.0.rows(), self.0.cols(), Vec::from_iter(strips)).serialize(serializer)
        })
    }
}

impl<'de> Deserialize<'de> for CallsV1 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (animals, snps, strips): (usize, usize, Vec<Vec<BlockV1>>) =
            Deserialize::deserialize(deserializer)?;

        let mut strips = strips.into_iter();
        let mut shards = Vec::new();
        for rows in ranges(animals, SHARD_ROWS) {
            let blocks = strips.by_ref().take(SHARD_ROWS / SIDE).flatten();
            let blocks = blocks.map(|BlockV1(block)| block).collect();
            shards.push(Shard::here(Blocks::in_memory([rows.len(), snps], blocks)));
        }
        Ok(Self(Packed::of_shards(snps, shards)))
    }
}

impl From<&Packed> for CallsV1 {
    fn from(calls: &Packed) -> Self {
        Self(calls.clone())
    }
}

impl From<CallsV1> for Packed {
    fn from(CallsV1(calls): CallsV1) -> Self {
        calls
    }
}

/// Calls that lie in shards, which are files of their own.
#[derive(Serialize, Deserialize)]
pub struct CallsV2 {
    snps: usize,
    /// Ways to take the SNPs from a shard: for each SNP its position there and whether the shard
    /// counts the other allele, or nothing where the calls are missing.
    columns: Vec<Vec<Option<(u32, bool)>>>,
    shards: Vec<ShardV1>,
    /// For each animal its shard, and its row there.
    places: Vec<[u32; 2]>,
}

#[derive(Serialize, Deserialize)]
struct ShardV1 {
    file: String,
    /// Its animals and its SNPs.
    shape: [usize; 2],
    columns: usize,
}

impl From<&Packed> for CallsV2 {
    fn from(calls: &Packed) -> Self {
        let columns = |columns: &Arc<Columns>| {
            let freeze = |column: Column| (column.position, column.is_swapped);
            Vec::from_iter(columns.sources().iter().map(|source| source.map(freeze)))
        };
        let shard = |Piece { shard, columns }: &Piece| ShardV1 {
            file: shard.name.get().expect("shards are stored first").clone(),
            shape: [shard.rows, shard.cols],
            columns: *columns,
        };
        Self {
            snps: calls.cols(),
            columns: calls.columns().iter().map(columns).collect(),
            shards: calls.pieces().iter().map(shard).collect(),
            places: Vec::from_iter(calls.places().iter().map(|place| [place.piece, place.row])),
        }
    }
}

impl From<CallsV2> for Packed {
    fn from(frozen: CallsV2) -> Self {
        let columns = |sources: Vec<Option<(u32, bool)>>| {
            let thaw = |(position, is_swapped)| Column {
                position,
                is_swapped,
            };
            Arc::new(Columns::new(
                sources.into_iter().map(|source| source.map(thaw)).collect(),
            ))
        };
        let piece = |shard: ShardV1| Piece {
            shard: Shard::named(shard.shape, shard.file),
            columns: shard.columns,
        };
        Self::new(
            frozen.snps,
            &Vec::from_iter(frozen.columns.into_iter().map(columns)),
            &Vec::from_iter(frozen.shards.into_iter().map(piece)),
            Vec::from_iter(
                frozen
                    .places
                    .into_iter()
                    .map(|[piece, row]| Place { piece, row }),
            ),
        )
    }
}

#[derive(Serialize, Deserialize)]
struct SnpV1 {
    chromosome: String,
    position: Option<i64>,
    /// The counted allele, then the other.
    alleles: [String; 2],
}

#[derive(Serialize, Deserialize)]
pub struct ChipV1<'a> {
    names: TextsV1<'a>,
    snps: Vec<SnpV1>,
    named: bool,
}

impl<'a> From<&'a Chip> for ChipV1<'a> {
    fn from(chip: &'a Chip) -> Self {
        let freeze = |snp: &Snp| SnpV1 {
            chromosome: snp.chromosome.clone(),
            position: snp.position,
            alleles: snp.alleles.clone(),
        };
        Self {
            names: (&chip.names).into(),
            snps: chip.snps.iter().map(freeze).collect(),
            named: chip.named,
        }
    }
}

impl From<ChipV1<'_>> for Chip {
    fn from(frozen: ChipV1) -> Self {
        let thaw = |snp: SnpV1| Snp {
            chromosome: snp.chromosome,
            position: snp.position,
            alleles: snp.alleles,
        };
        Self {
            names: frozen.names.into(),
            snps: frozen.snps.into_iter().map(thaw).collect(),
            named: frozen.named,
            sex_chromosomes: Vec::new(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct MarkersV1<'a, Calls> {
    calls: Calls,
    centre: Cow<'a, [f64]>,
    fill: Cow<'a, [f64]>,
    scale: f64,
    constant: f64,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Markers> for MarkersV1<'a, Calls> {
    fn from(markers: &'a Markers) -> Self {
        Self {
            calls: (&markers.calls).into(),
            centre: Cow::from(&markers.centre),
            fill: Cow::from(&markers.fill),
            scale: markers.scale,
            constant: markers.constant,
        }
    }
}

impl<Calls: Into<Packed>> From<MarkersV1<'_, Calls>> for Markers {
    fn from(frozen: MarkersV1<Calls>) -> Self {
        Self {
            calls: frozen.calls.into(),
            centre: frozen.centre.into_owned(),
            fill: frozen.fill.into_owned(),
            scale: frozen.scale,
            constant: frozen.constant,
        }
    }
}
