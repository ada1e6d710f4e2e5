//! What the errors of the sampled values are known to have in common before their probes are solved:
//! the part along the axes, and among genotyped animals the covariances of step 3.
//!
//! A probe's signs do not depend on any of this, so taking it off adds no bias, however far the steps
//! are from the real model. The nearer they are, the less noise is left.

use super::approximate::FirstSteps;
use super::sampler::Wanted;
use crate::genetics::inputs::genotypes::Markers;
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::model::relationship::Relationships;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;
use crate::problem::Result;
use crate::progress::Progress;

pub struct KnownCovariances {
    /// A row for each wanted value. The product of two rows is their covariance through the axes.
    along_axes: Matrix,
    /// Each value's row in `by_markers`, if it has one.
    rows: Vec<Option<usize>>,
    by_markers: Matrix,
}

/// A wanted value of a genotyped animal.
struct GenotypedValue {
    /// Among the wanted values.
    at: usize,
    /// Among the genotyped animals.
    animal: u32,
    component: usize,
}

/// The values' covariances through the markers, from each anchor's among their animals.
fn through_markers(
    values: &[GenotypedValue],
    steps: &FirstSteps,
    markers: &Markers,
    progress: &Progress,
) -> Result<Matrix> {
    let mut animals = Vec::from_iter(values.iter().map(|value| value.animal));
    animals.sort_unstable();
    animals.dedup();
    let markers = markers.select(&animals);
    let row_of = |value: &GenotypedValue| animals.partition_point(|&other| other < value.animal);
    let rows = Vec::from_iter(values.iter().map(row_of));

    let mut sum = Matrix::zeros(values.len(), values.len());
    for (at, anchor) in steps.anchors.iter().enumerate() {
        progress.check()?;
        let of_animals = anchor.errors.covariances(&markers)?;
        let share = |direction: usize| steps.on_anchors[(direction, at)];
        let of_components = steps
            .loadings
            .times(&steps.loadings.transposed().scale_rows(share));
        for (i, one) in values.iter().enumerate() {
            for (j, other) in values.iter().enumerate() {
                sum[(i, j)] += of_components[(one.component, other.component)]
                    * of_animals[(rows[i], rows[j])];
            }
        }
    }
    Ok(sum)
}

/// The real model's errors along the axes take the place of those of step 3.
fn without_axes(mut covariances: Matrix, values: &[GenotypedValue], steps: &FirstSteps) -> Matrix {
    let animals = Vec::from_iter(values.iter().map(|value| value.animal));
    for (at, direction) in steps.directions.iter().enumerate() {
        let loading = |row: usize| steps.loadings[(values[row].component, at)];
        let along_axes = direction.along_axes.gather(&animals).scale_rows(loading);
        covariances = covariances.plus(-1.0, &along_axes.times_transposed(&along_axes));
    }
    covariances
}

impl KnownCovariances {
    pub fn new(along_axes: Matrix) -> Self {
        Self {
            rows: vec![None; along_axes.rows()],
            along_axes,
            by_markers: Matrix::default(),
        }
    }

    pub fn with_step_3(
        mut self,
        steps: &FirstSteps,
        relationships: &Relationships,
        wanted: &[Wanted],
        progress: &Progress,
    ) -> Result<Self> {
        let genotype_rows = relationships.genotype_rows();
        let mut values =
            Vec::from_iter(wanted.iter().enumerate().map(|(at, value)| GenotypedValue {
                at,
                animal: genotype_rows[value.node],
                component: value.component,
            }));
        values.retain(|value| value.animal != NONE);
        let Some(genomic) = relationships
            .genomic
            .as_ref()
            .filter(|_| !values.is_empty())
        else {
            return Ok(self);
        };

        let covariances = through_markers(&values, steps, &genomic.markers, progress)?;
        self.by_markers = without_axes(covariances, &values, steps).scaled(1.0 - genomic.weight);
        for (row, value) in values.iter().enumerate() {
            self.rows[value.at] = Some(row);
        }
        Ok(self)
    }

    /// Of two wanted values, in units of their genetic standard deviations.
    pub fn between(&self, one: usize, other: usize) -> f64 {
        let by_markers = self.rows[one].zip(self.rows[other]);
        dot(self.along_axes.row(one), self.along_axes.row(other))
            + by_markers.map_or(0.0, |rows| self.by_markers[rows])
    }
}
