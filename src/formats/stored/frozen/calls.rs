//! Genotype calls, and the SNPs that they belong to.

use std::borrow::Cow;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::texts::TextsV1;
use crate::genetics::inputs::genotypes::{Chip, Markers, Snp};
use crate::numerics::packed::{Block, Packed};

/// 256 animals × 256 SNPs in 16,384 bytes: tiles of 16 × 16 row by row, each a little-endian u32
/// per animal, with the first SNP in the lowest two bits. A call is 0, 1, 2, or 3 for missing.
struct BlockV1<'a>(Cow<'a, Block>);

impl Serialize for BlockV1<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0.as_bytes())
    }
}

impl<'de> Deserialize<'de> for BlockV1<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        let block = Block::from_bytes(&bytes)
            .ok_or_else(|| D::Error::custom("a block of the wrong size"))?;
        Ok(Self(Cow::Owned(block)))
    }
}

#[derive(Serialize, Deserialize)]
pub struct CallsV1<'a> {
    animals: usize,
    snps: usize,
    /// For each 256 animals, their blocks from left to right.
    strips: Vec<Vec<BlockV1<'a>>>,
}

impl<'a> From<&'a Packed> for CallsV1<'a> {
    fn from(calls: &'a Packed) -> Self {
        let freeze = |strip: &'a Vec<Block>| strip.iter().map(Cow::Borrowed).map(BlockV1).collect();
        Self {
            animals: calls.rows(),
            snps: calls.cols(),
            strips: calls.strips().iter().map(freeze).collect(),
        }
    }
}

impl From<CallsV1<'_>> for Packed {
    fn from(frozen: CallsV1) -> Self {
        let thaw = |strip: Vec<BlockV1>| {
            strip
                .into_iter()
                .map(|block| block.0.into_owned())
                .collect()
        };
        Self::from_strips(
            frozen.animals,
            frozen.snps,
            frozen.strips.into_iter().map(thaw).collect(),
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
pub struct MarkersV1<'a> {
    calls: CallsV1<'a>,
    centre: Cow<'a, [f64]>,
    fill: Cow<'a, [f64]>,
    scale: f64,
    constant: f64,
}

impl<'a> From<&'a Markers> for MarkersV1<'a> {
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

impl From<MarkersV1<'_>> for Markers {
    fn from(frozen: MarkersV1) -> Self {
        Self {
            calls: frozen.calls.into(),
            centre: frozen.centre.into_owned(),
            fill: frozen.fill.into_owned(),
            scale: frozen.scale,
            constant: frozen.constant,
        }
    }
}
