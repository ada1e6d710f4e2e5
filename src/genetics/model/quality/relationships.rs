//! Whether the genotypes as a whole follow the pedigree.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::model::relationship::Genomic;
use crate::numerics::matrix::Matrix;
use crate::numerics::seeded;
use crate::numerics::statistics::{Agreement, mean};
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::Warning;

/// G, as tuned but not blended, beside A₂₂ on a seeded sample of the genotyped animals.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct RelationshipComparison {
    pub animals: usize,
    /// Of A₂₂, then of G.
    pub mean_diagonal: [f64; 2],
    pub mean_off_diagonal: [f64; 2],
    /// The regression of G on A₂₂.
    pub off_diagonal: Agreement,
    /// Pairs counted in cells of 0.025: A₂₂, G and their number.
    pub cells: Vec<[f64; 3]>,
}

impl RelationshipComparison {
    pub(super) fn new(
        genomic: &Genomic,
        warnings: &mut Vec<Warning>,
        progress: &Progress,
    ) -> Result<Self> {
        const CELL: f64 = 0.025;
        let count = genomic.len().min(512);
        let sample: Vec<u32> = rand::seq::index::sample(&mut seeded(1), genomic.len(), count)
            .into_iter()
            .map(|at| at as u32)
            .collect();
        let mut pedigree = Matrix::zeros(count, count);
        genomic
            .subset
            .add_block(&mut pedigree, 1.0, &sample, &sample, progress)?;

        // Under meBLUP the constant marker is the genomic mean, which is no part of G.
        let offset = if genomic.has_covariance() {
            0.0
        } else {
            genomic.markers.constant()
        };
        let markers = genomic.markers.select(&sample).relationships()?;
        let both = [
            pedigree,
            Matrix::from_fn(count, count, |i, j| markers[(i, j)] - offset),
        ];

        let [a, g] = both.each_ref().map(|matrix| {
            (0..count)
                .flat_map(|i| matrix.row(i)[..i].to_vec())
                .collect::<Vec<f64>>()
        });
        let mut cells = std::collections::BTreeMap::<[i64; 2], f64>::new();
        for (a, g) in a.iter().zip(&g) {
            *cells
                .entry([a, g].map(|value| (value / CELL).round() as i64))
                .or_default() += 1.0;
        }

        let off_diagonal = Agreement::new(&a, &g);
        // Observed allele frequencies centre G, so a fair slope needs both matrices centred.
        let [centred_a, centred_g] = both.each_ref().map(|matrix| {
            let means = matrix.clone().scaled((count as f64).recip()).column_sums();
            Vec::from_iter(
                (0..count)
                    .flat_map(|i| (0..i).map(move |j| (i, j)))
                    .map(|(i, j)| matrix[(i, j)] - means[i] - means[j]),
            )
        });

        if let Some(slope) = Agreement::new(&centred_a, &centred_g)
            .slope
            .filter(|&slope| count >= 50 && slope < 0.5)
        {
            let detail = format!(
                "G follows the pedigree with a slope of only {slope:.2}, where 1 is expected: \
                 look for samples under wrong identifiers"
            );
            warnings.push(Warning::new("genotypes_unlike_pedigree", detail));
        }

        Ok(Self {
            animals: count,
            mean_diagonal: both.map(|matrix| mean(&matrix.diagonal())),
            mean_off_diagonal: [mean(&a), mean(&g)],
            off_diagonal,
            cells: cells
                .into_iter()
                .map(|([a, g], pairs)| [a as f64 / CELL.recip(), g as f64 / CELL.recip(), pairs])
                .collect(),
        })
    }
}
