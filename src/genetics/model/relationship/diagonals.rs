//! The diagonals that preconditioners need of A₂₂⁻¹, of Q = A^gg − A₂₂⁻¹, and of Z'QZ.
//!
//! They are exact where that is cheap. Otherwise they are the variances of samples: if f has
//! covariance A⁻¹, then A₂₂⁻¹·(A·f)_g has covariance A₂₂⁻¹, and what it leaves of f_g has
//! covariance Q.

use super::{Additive, Genomic};
use crate::genetics::inputs::pedigree::known;
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::{add_scaled, dot};
use crate::numerics::{normal, ranges, seeded};
use crate::problem::Result;
use crate::progress::Progress;

const SAMPLES: usize = 128;

/// Exact diagonals may read this many numbers.
const CHEAP: usize = 200_000_000;

pub struct SchurDiagonals {
    /// Of A₂₂⁻¹.
    pub inverse: Vec<f64>,
    /// Of Q.
    pub explained: Vec<f64>,
    /// Of Z'QZ.
    pub markers: Vec<f64>,
}

/// Q·v.
pub fn explained_times(pedigree: &Additive, genomic: &Genomic, v: &Matrix) -> Matrix {
    let whole = pedigree
        .inverse_times(&v.scatter(&genomic.nodes, pedigree.len()))
        .gather(&genomic.nodes);
    whole.plus(-1.0, &genomic.subset.inverse_times(v))
}

/// The diagonal of A'B.
fn column_products(a: &Matrix, b: &Matrix) -> Vec<f64> {
    (0..a.cols())
        .map(|j| dot(&a.column(j), &b.column(j)))
        .collect()
}

impl SchurDiagonals {
    /// The markers are those of the method's form, and are left out unless asked for.
    pub fn new(
        pedigree: &Additive,
        genomic: &Genomic,
        with_markers: bool,
        progress: &Progress,
    ) -> Result<Self> {
        let animals = genomic.nodes.len();
        let markers = if with_markers { genomic.features() } else { 0 };
        let work = animals * genomic.subset.work()
            + markers * (genomic.subset.work() + 5 * pedigree.len() + animals * markers / 64);
        if work <= CHEAP {
            Self::exact(pedigree, genomic, markers)
        } else {
            Self::sampled(pedigree, genomic, markers, progress)
        }
    }

    fn exact(pedigree: &Additive, genomic: &Genomic, markers: usize) -> Result<Self> {
        let animals = genomic.nodes.len();
        let mut inverse = Vec::new();
        for part in ranges(animals, 64) {
            let units = Matrix::unit_columns(animals, part);
            inverse.extend(column_products(
                &units,
                &genomic.subset.inverse_times(&units),
            ));
        }

        let whole = pedigree.inverse_diagonal();
        let rest = |(&node, inverse): (&u32, &f64)| (whole[node as usize] - inverse).max(0.0);
        let explained = genomic.nodes.iter().zip(&inverse).map(rest).collect();

        let mut of_markers = Vec::new();
        for part in ranges(markers, 64) {
            let columns = genomic.features_times(&Matrix::unit_columns(markers, part))?;
            of_markers.extend(column_products(
                &columns,
                &explained_times(pedigree, genomic, &columns),
            ));
        }
        Ok(Self {
            inverse,
            explained,
            markers: of_markers,
        })
    }

    fn sampled(
        pedigree: &Additive,
        genomic: &Genomic,
        markers: usize,
        progress: &Progress,
    ) -> Result<Self> {
        const WIDTH: usize = 8;
        let animals = genomic.nodes.len();
        let groups = pedigree.groups();
        let mut random = seeded(1);
        let mut sums = Self {
            inverse: vec![0.0; animals],
            explained: vec![0.0; animals],
            markers: vec![0.0; markers],
        };

        let base_root = Cholesky::new(pedigree.base_inverse.clone())
            .map_or(Matrix::zeros(groups, groups), |factor| factor.lower());
        for round in ranges(SAMPLES, WIDTH) {
            progress.advance(round.start, SAMPLES)?;
            let mut f = base_root
                .times(&Matrix::from_fn(groups, WIDTH, |_, _| normal(&mut random)))
                .with_rows(pedigree.len());
            for animal in groups..pedigree.len() {
                let draw: [f64; WIDTH] =
                    std::array::from_fn(|_| normal(&mut random) / pedigree.sampling[animal].sqrt());
                add_scaled(f.row_mut(animal), 1.0, &draw);
                for parent in known(pedigree.parents[animal]) {
                    add_scaled(f.row_mut(parent), -0.5, &draw);
                }
            }

            let genotyped = f.gather(&genomic.nodes);
            let inverse = genomic
                .subset
                .inverse_times(&pedigree.times(f).gather(&genomic.nodes));
            let explained = genotyped.plus(-1.0, &inverse);
            let on_markers = if markers > 0 {
                genomic.features_transposed_times(&explained)?
            } else {
                Matrix::default()
            };

            for (sums, samples) in [
                (&mut sums.inverse, inverse),
                (&mut sums.explained, explained),
                (&mut sums.markers, on_markers),
            ] {
                for (i, sum) in sums.iter_mut().enumerate() {
                    *sum += dot(samples.row(i), samples.row(i)) / SAMPLES as f64;
                }
            }
        }

        Ok(sums)
    }
}
