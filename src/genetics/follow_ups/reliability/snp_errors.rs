//! Step 3 among SNPs, at a size where Z'DZ in double precision would neither fit nor finish.
//!
//! The rows of √D·[Z, 1] are rounded to bytes, so their cross product is made in integers and is
//! still positive semidefinite. It is factored in single precision, and the SNPs' part of L⁻¹ is
//! kept in bytes. The last row of L⁻¹ gives s = 1'V⁻¹1 and b = 1'V⁻¹Zz. The constant marker, of
//! variance a, is the mean over again and would make the factor ill-conditioned, so it is added in
//! closed form: a(1 − b)²/(1 + as) to the animal's own error variance, and (as + b)²/(s(1 + as))
//! for the mean.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::genomic::informed;
use crate::genetics::inputs::genotypes::Markers;
use crate::numerics::byte_triangle::ByteTriangle;
use crate::numerics::cross_sums::{CrossSums, Panel, SHIFT};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Errand, Packed};
use crate::numerics::panels::Panels;
use crate::numerics::vector::dot;
use crate::problem::Result;
use crate::progress::Progress;

const BATCH: usize = 2048;
/// A batch shares the scale of its bytes, so none of it has less than this share of the first's D.
const LEAST_IN_BATCH: f64 = 0.4;
/// Unless the first's is below this. Every batch costs a pass over the whole matrix.
const SLIGHT: f64 = 0.05;
/// A copy of an allele, in the bytes of a genotype.
const COPY: f64 = 64.0;

#[derive(Serialize, Deserialize)]
pub struct SnpErrors {
    pub triangle: ByteTriangle,
    /// A covariate z is the byte z·unit + origin.
    pub unit: f64,
    pub origin: Vec<f64>,
    /// Its product with a row of Z, squared, is the constant marker's part.
    pub constant: Vec<f64>,
}

/// The animals that have any information, the most informed first in each batch. No batch has
/// animals of two shards, so the batches are the same on any number of ranks.
fn batches(markers: &Markers, information: &[f64]) -> Vec<Vec<u32>> {
    let shard = |animal: u32| markers.calls.places()[animal as usize].piece;
    let of = |animal: u32| information[animal as usize];
    let mut animals = informed(information);
    animals.sort_by(|&a, &b| shard(a).cmp(&shard(b)).then(of(b).total_cmp(&of(a))));

    let mut batches = Vec::<Vec<u32>>::new();
    for animal in animals {
        let has_room = |batch: &[u32]| {
            batch.len() < BATCH
                && shard(batch[0]) == shard(animal)
                && (of(animal) >= LEAST_IN_BATCH * of(batch[0]) || of(batch[0]) < SLIGHT)
        };
        match batches.last_mut() {
            Some(batch) if has_room(batch) => batch.push(animal),
            _ => batches.push(vec![animal]),
        }
    }
    batches
}

/// [Z, 1]'·D·[Z, 1], or a rank's part of it.
#[derive(Serialize, Deserialize)]
pub struct CrossProduct {
    /// Without calls.
    markers: Markers,
    /// No entry of the whole is larger.
    largest: f64,
}

impl CrossProduct {
    fn new(markers: &Markers, information: &[f64]) -> Self {
        // Rounding to bytes adds less than half to a batch's squares.
        const MARGIN: f64 = 1.5;
        let animals = informed(information).into_iter();
        let total: f64 = animals.map(|animal| information[animal as usize]).sum();
        Self {
            markers: markers.without_calls(),
            largest: MARGIN * (2.0 * markers.scale()).powi(2) * total,
        }
    }

    fn among_all_ranks(
        markers: &Markers,
        information: &[f64],
        progress: &Progress,
    ) -> Result<Panels> {
        let product = Self::new(markers, information);
        let mut sums = CrossSums::empty(markers.snps() + 1, product.largest);
        markers.calls.spread(
            &product,
            |animals| animals.iter().map(|&at| information[at as usize]).collect(),
            |_, panel| sums.add(panel),
            progress,
        )?;
        Ok(sums.into_matrix())
    }
}

impl Errand for CrossProduct {
    const NAME: &str = "cross product";
    /// D.
    type Input = Vec<f64>;
    type Answer = Panel;

    fn run(
        &self,
        calls: &Packed,
        information: Vec<f64>,
        progress: &Progress,
    ) -> Result<Vec<Panel>> {
        let markers = self.markers.with_calls(calls.clone());
        let snps = markers.snps();
        let root = |animal: u32| information[animal as usize].sqrt();

        let mut sums = CrossSums::zeros(snps + 1, self.largest);
        let batches = batches(&markers, &information);
        for (done, batch) in batches.iter().enumerate() {
            progress.advance(done, batches.len())?;
            let unit = f64::from(SHIFT - 1) / (2.0 * markers.scale() * root(batch[0]));
            let row = |&animal: &u32| {
                let mut covariates = markers.row(animal as usize);
                let factor = unit * root(animal);
                covariates[snps] = markers.scale();
                covariates
                    .into_iter()
                    .map(|value| (factor * value + 0.5f64.copysign(value)) as i8)
                    .collect()
            };

            let rows: Vec<Vec<i8>> = batch.par_iter().map(row).collect();
            sums.add_cross_product(&rows, unit.powi(-2));
        }
        Ok(sums.into_parts())
    }
}

impl SnpErrors {
    pub fn bytes_to_make(snps: usize) -> u64 {
        (5 * snps * snps / 2 + 4 * BATCH * snps) as u64
    }

    /// Also returns the vector whose product with a row of Z, squared, is what the mean adds.
    pub fn new(
        markers: &Markers,
        information: &[f64],
        progress: &Progress,
    ) -> Result<(Self, Vec<f64>)> {
        let mut sum = CrossProduct::among_all_ranks(markers, information, progress)?;
        sum.add_to_diagonal(|at| f32::from(at < markers.snps()));
        progress.step("factoring among SNPs")?;
        let factor = sum.factor(progress)?;
        let snps = markers.snps();
        let origin: Vec<f64> = (0..snps)
            .map(|snp| 2.0 * COPY * markers.frequency(snp))
            .collect();
        let last = factor.inverse_rows(snps..factor.size());
        let a = markers.constant().abs();
        let s = (f64::from(last[(snps, 0)]) * markers.scale()).powi(-2);

        let vector = |on_snps: f64, on_constant: f64| {
            let entries = last.col_as_slice(0)[..snps]
                .iter()
                .map(|&entry| on_snps * f64::from(entry));
            entries
                .chain([on_constant])
                .map(|entry| entry / (1.0 + a * s).sqrt())
                .collect()
        };

        let triangle = ByteTriangle::new(&factor, &origin, progress)?;
        let unit = COPY / markers.scale();
        Ok((
            Self {
                triangle,
                unit,
                origin,
                constant: vector((a * s).sqrt(), 1.0),
            },
            vector(-1.0, (a * s).sqrt()),
        ))
    }

    pub fn bytes(&self) -> u64 {
        self.triangle.bytes()
    }

    /// For so many rows of Z: each in bytes, and the root of its constant marker's part.
    fn split(
        &self,
        count: usize,
        row: impl Fn(usize) -> Vec<f64> + Sync,
    ) -> (Vec<Vec<u8>>, Vec<f64>) {
        let split = |row: Vec<f64>| {
            let bytes = row
                .iter()
                .zip(&self.origin)
                .map(|(value, origin)| (value * self.unit + origin + 0.5) as u8);
            (bytes.collect(), dot(&row, &self.constant))
        };
        (0..count).into_par_iter().map(|at| split(row(at))).unzip()
    }

    /// The error covariances among so many rows of Z, as if the mean were known.
    pub fn covariances(&self, count: usize, row: impl Fn(usize) -> Vec<f64> + Sync) -> Matrix {
        let (bytes, constant) = self.split(count, row);
        let constant = Matrix::from_column(constant);
        let forms = self.triangle.bilinear_forms(&bytes);
        constant
            .times_transposed(&constant)
            .plus(self.unit.powi(-2), &forms)
    }

    /// Their diagonal.
    pub fn variances(&self, count: usize, row: impl Fn(usize) -> Vec<f64> + Sync) -> Vec<f64> {
        let (bytes, constant) = self.split(count, row);
        let forms = self.triangle.quadratic_forms(&bytes).into_iter();
        forms
            .zip(constant)
            .map(|(form, constant)| form / self.unit.powi(2) + constant.powi(2))
            .collect()
    }
}
