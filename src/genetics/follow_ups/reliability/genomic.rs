//! Step 3: prediction error variances in a genomic model with a mean, where each genotyped animal
//! has the information D (in units of 1/σ²u) from step 2.
//!
//! Among SNPs, PEV(z) = z'(Z'DZ + I)⁻¹z. Among the animals that have information it is the same
//! number, z'z − g'(G + D⁻¹)⁻¹g with g = Z·z. The fixed mean adds (h'z)² to either.

use serde::{Deserialize, Serialize};

use super::snp_errors::SnpErrors;
use crate::genetics::inputs::genotypes::Markers;
use crate::genetics::model::plan::check_fit;
use crate::genetics::model::relationship::Genomic;
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Errand, Packed};
use crate::numerics::triangle::InverseFactor;
use crate::numerics::vector::dot;
use crate::numerics::{Precision, ranges};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// Less information than this changes no reliability.
const NEGLIGIBLE: f64 = 1e-6;
const BLOCK: usize = 1024;
/// Step 3 among so many takes about half a minute.
const FEW_ANIMALS: usize = 8000;
/// From here on the product with the reference is most of a prediction, and is made roughly. That
/// moves a reliability in its fifth decimal.
const CALLS_FOR_ROUGH: usize = 10_000_000;

/// Error variances in units of σ²u, for some animals.
#[derive(Default)]
pub struct Errors {
    /// As if the mean were known.
    pub given_mean: Vec<f64>,
    /// What estimating the mean adds.
    pub mean: Vec<f64>,
}

/// The PEV of the SNP effects, or its equivalent among animals where that is smaller.
#[derive(Serialize, Deserialize)]
pub struct MarkerErrors {
    pub among: Among,
    /// h.
    pub mean: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub enum Among {
    /// Those with information.
    Animals(Markers, InverseFactor),
    Snps(SnpErrors),
}

pub(super) fn informed(information: &[f64]) -> Vec<u32> {
    (0..information.len() as u32)
        .filter(|&animal| information[animal as usize] > NEGLIGIBLE)
        .collect()
}

pub fn bytes_among(animals: usize) -> u64 {
    (10 * animals * animals + 40 * BLOCK * animals) as u64
}

/// The most animals with information that step 3 works among. It is exact there, but once they are
/// many and over half of the SNPs, the matrix among SNPs takes less time and memory.
pub fn most_among_animals(snps: usize) -> usize {
    snps.min(FEW_ANIMALS).max(snps / 2)
}

fn factor(matrix: Matrix) -> Result<Cholesky> {
    let detail =
        "the genomic model of the reliabilities is not positive definite; set tuning to none";
    Cholesky::new(matrix).ok_or_else(|| Problem::new(Code::NotPositiveDefinite, detail))
}

/// The factor of G + D⁻¹, and the weights on the animals whose product with a column of G is h'z.
fn among_animals(
    relationships: Matrix,
    information: impl Fn(usize) -> f64,
) -> Result<(InverseFactor, Matrix)> {
    let factor = factor(relationships.plus_diagonal(|at| information(at).recip()))?;
    let weights = factor.solve(Matrix::ones(factor.size()));
    let total = weights.column_sums()[0].max(f64::MIN_POSITIVE);
    Ok((
        InverseFactor::new(&factor),
        weights.scaled(total.sqrt().recip()),
    ))
}

impl MarkerErrors {
    pub fn new(
        markers: &Markers,
        information: &[f64],
        memory: u64,
        progress: &Progress,
    ) -> Result<Self> {
        let animals = informed(information);
        if animals.len() <= most_among_animals(markers.snps())
            && bytes_among(animals.len()) <= memory
        {
            let reference = markers.select(&animals);
            let (factor, weights) = among_animals(reference.relationships()?, |at| {
                information[animals[at] as usize]
            })?;
            return Ok(Self {
                mean: reference.effects(&weights)?.into_data(),
                among: Among::Animals(reference, factor),
            });
        }

        let need =
            "step 3 needs a dense matrix among the animals with information or among the SNPs";
        check_fit(SnpErrors::bytes_to_make(markers.snps()), memory, need)?;
        let (errors, mean) = SnpErrors::new(markers, information, progress)?;
        Ok(Self {
            among: Among::Snps(errors),
            mean,
        })
    }

    pub fn is_among_animals(&self) -> bool {
        matches!(self.among, Among::Animals(..))
    }

    pub fn bytes(&self) -> u64 {
        match &self.among {
            Among::Animals(reference, factor) => reference.bytes() + factor.bytes(),
            Among::Snps(errors) => errors.bytes(),
        }
    }

    /// For the animals of `markers`, which have the evaluation's SNPs and scale.
    pub fn errors(&self, markers: &Markers, progress: &Progress) -> Result<Errors> {
        let mut given_mean = vec![0.0; markers.animals()];
        let place = |animals: &[u32], variances: Vec<f64>| {
            for (&animal, variance) in animals.iter().zip(variances) {
                given_mean[animal as usize] = variance;
            }
        };
        markers
            .calls
            .spread(self, |_| markers.without_calls(), place, progress)?;

        let effects = markers.times(&Matrix::from_slice(&self.mean, 1))?;
        let mean = Vec::from_iter(effects.data().iter().map(|effect| effect * effect));
        Ok(Errors { given_mean, mean })
    }

    /// The error covariances among a few animals of the evaluation, as if the mean were known.
    pub fn covariances(&self, markers: &Markers) -> Result<Matrix> {
        Ok(match &self.among {
            Among::Snps(errors) => errors.covariances(markers.animals(), |at| markers.row(at)),
            Among::Animals(reference, factor) => {
                let explained = factor.bilinear_forms(&markers.relationships_with(reference)?);
                markers.relationships()?.plus(-1.0, &explained)
            }
        })
    }

    /// As [`Self::errors`] for a few rows of Z, whose variances are given.
    pub fn errors_of(&self, rows: &Matrix, variances: &[f64]) -> Result<Errors> {
        let given_mean = match &self.among {
            Among::Snps(errors) => errors.variances(rows.rows(), |at| rows.row(at).to_vec()),
            Among::Animals(reference, factor) => {
                let is_large = reference.animals() * reference.snps() >= CALLS_FOR_ROUGH;
                let precision = if is_large {
                    Precision::Rough
                } else {
                    Precision::Full
                };
                let related = reference
                    .product(precision, &reference.signed(rows.transposed()))?
                    .transposed();
                unexplained(variances, factor.quadratic_forms(&related))
            }
        };
        let mean = (0..rows.rows())
            .map(|row| dot(rows.row(row), &self.mean).powi(2))
            .collect();
        Ok(Errors { given_mean, mean })
    }
}

/// The error variances of a rank's own animals, as if the mean were known.
impl Errand for MarkerErrors {
    const NAME: &str = "error variances";
    /// Without calls.
    type Input = Markers;
    type Answer = Vec<f64>;

    fn run(&self, calls: &Packed, markers: Markers, progress: &Progress) -> Result<Vec<Vec<f64>>> {
        let markers = markers.with_calls(calls.clone());
        let together = if self.is_among_animals() {
            BLOCK
        } else {
            BLOCK * 3 / 8
        };

        let mut variances = Vec::new();
        for part in ranges(markers.animals(), together) {
            progress.advance(part.start, markers.animals())?;
            variances.extend(match &self.among {
                Among::Snps(errors) => {
                    errors.variances(part.len(), |at| markers.row(part.start + at))
                }
                Among::Animals(reference, factor) => {
                    let block = markers.select(&Vec::from_iter(part.start as u32..part.end as u32));
                    let explained = factor.quadratic_forms(&block.relationships_with(reference)?);
                    unexplained(&block.diagonal()?, explained)
                }
            });
        }
        Ok(vec![variances])
    }
}

fn unexplained(variances: &[f64], explained: Vec<f64>) -> Vec<f64> {
    variances
        .iter()
        .zip(explained)
        .map(|(variance, explained)| (variance - explained).max(0.0))
        .collect()
}

/// The direct method: the polygenic part is in the model. Among animals that only changes G to G_w,
/// while among SNPs it adds an equation per animal, so this is always the smaller form.
pub fn direct_errors(
    genomic: &Genomic,
    information: &[f64],
    memory: u64,
    progress: &Progress,
) -> Result<Errors> {
    let animals = informed(information);

    check_fit(
        bytes_among(animals.len()),
        memory,
        "the method blended needs at most a matrix among the SNPs",
    )?;

    let reference = genomic.markers.select(&animals);
    let relationships =
        genomic
            .blend()
            .block(reference.relationships()?, &animals, &animals, progress)?;
    let (factor, weights) = among_animals(relationships, |at| information[animals[at] as usize])?;
    let mut errors = Errors::default();
    let variances = genomic.blend().diagonal()?;

    for part in ranges(genomic.len(), BLOCK) {
        progress.advance(part.start, genomic.len())?;
        let members = Vec::from_iter(part.start as u32..part.end as u32);
        let markers = genomic.markers.select(&members);
        let of_markers = reference.relationships_with(&markers)?;
        let block = genomic
            .blend()
            .block(of_markers, &animals, &members, &Progress::default())?;
        errors.given_mean.extend(unexplained(
            &variances[part],
            factor.quadratic_forms(&block.transposed()),
        ));
        errors.mean.extend(
            block
                .transposed_times(&weights)
                .data()
                .iter()
                .map(|effect| effect * effect),
        );
    }

    Ok(errors)
}
