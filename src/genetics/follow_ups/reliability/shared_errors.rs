//! The part of the errors that goes with the axes, in each of the three models: the real one, that
//! of step 3 and that of step 7.

use rand::RngExt;
use rayon::prelude::*;

use super::axes::{Axes, Errors};
use super::directions::Directions;
use super::one_value::OneValue;
use super::pedigree_model::{PedigreeModel, RESIDUAL};
use super::sample::{leeway, solves_per_axis};
use super::sampler::{Sampler, Wanted};
use crate::genetics::model::design::MixedModel;
use crate::genetics::model::relationship::{Genomic, Relationships};
use crate::numerics::cg::{self, Functions};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::TOGETHER;
use crate::numerics::vector::{add_scaled, dot};
use crate::numerics::{Precision, seeded};
use crate::problem::Result;
use crate::progress::Progress;

/// Of a solve for the covariances with a sum whose variance is 1, in the energy norm.
const COVARIANCE_BOUND: f64 = 5e-3;
/// Not the number of threads, on which no result may depend.
const SOLVES_AT_ONCE: usize = 4;
/// Random signs from which a sum of squared regressions is estimated, and how many at a time.
const PROBES: usize = 32;
const PROBES_AT_ONCE: usize = 8;

pub fn leading_axes(model: MixedModel, pedigree: &PedigreeModel, count: usize) -> Result<Axes> {
    let relationships = model.relationships;
    let nodes = relationships.genotyped_or_all();
    let times = |v: &Matrix| match &relationships.genomic {
        Some(genomic) => genomic.blend().times(Precision::Rough, v),
        None => Ok(pedigree
            .additive
            .times(v.scatter(&nodes, relationships.nodes()))
            .gather(&nodes)),
    };
    Axes::new(nodes.clone(), count, &times)
}

/// In units of the genetic variances.
pub struct SharedErrors {
    /// A row for each node and a column for each component.
    pub variances: Matrix,
    /// A row for each wanted value. The product of two rows is their covariance.
    pub of_wanted: Matrix,
}

pub fn in_real_model(
    axes: &Axes,
    sampler: &Sampler,
    directions: &Directions,
    wanted: &[Wanted],
    progress: &Progress,
) -> Result<SharedErrors> {
    let MixedModel {
        design,
        relationships,
    } = sampler.model();
    let to_places = directions.weights_on_places(design);
    let covariances = |sums: Vec<Matrix>| {
        let on_nodes = |weights: &Matrix| {
            relationships.weights_on_nodes(
                weights
                    .times(&to_places)
                    .scatter(&axes.nodes, relationships.nodes()),
            )
        };
        let solved = sampler.error_covariances(
            &Vec::from_iter(sums.iter().map(on_nodes)),
            COVARIANCE_BOUND * leeway(sampler.model()),
            progress,
        )?;
        Ok(solved
            .into_iter()
            .map(|values| relationships.deviations(values.times_transposed(&to_places)))
            .collect())
    };

    let loadings = directions.loadings(design);
    let mut shared = Matrix::zeros(relationships.nodes(), loadings.rows());
    let errors = Errors {
        covariances: &covariances,
        width: directions.len(),
        rows: &axes.nodes,
        lot: sampler.lot(),
    };
    let mut of_wanted = Vec::new();
    let mut take = |column: &Matrix| {
        let column = column.times_transposed(&loadings);
        add_squares(shared.data_mut(), column.data());
        of_wanted.push(Vec::from_iter(
            wanted
                .iter()
                .map(|value| column[(value.node, value.component)]),
        ));
    };
    match solves_per_axis(sampler.model(), axes) {
        solves if solves < directions.len() => axes.explain_apart(&errors, solves, &mut take)?,
        _ => axes.explain(&errors, &mut take)?,
    }
    Ok(SharedErrors {
        variances: shared,
        of_wanted: Matrix::from_rows(&of_wanted).transposed(),
    })
}

fn add_squares(sums: &mut [f64], values: &[f64]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value * value;
    }
}

/// `blocks` are the error covariances of each node's directions.
pub fn take_off_step_7(
    axes: &Axes,
    pedigree: &PedigreeModel,
    blocks: &mut Matrix,
    progress: &Progress,
) -> Result<()> {
    let diagonal = pedigree.diagonal();
    let solve = |weights: Matrix| {
        pedigree.error_covariances(
            &weights.scatter(&axes.nodes, diagonal.rows()),
            &diagonal,
            progress,
        )
    };
    let covariances = |sums: Vec<Matrix>| sums.into_par_iter().map(solve).collect();

    let width = pedigree.directions.len();
    let errors = Errors {
        covariances: &covariances,
        width,
        rows: &axes.nodes,
        lot: SOLVES_AT_ONCE,
    };
    axes.explain(&errors, &mut |column| {
        for node in 0..blocks.rows() {
            for (row, &value) in blocks
                .row_mut(node)
                .chunks_exact_mut(width)
                .zip(column.row(node))
            {
                add_scaled(row, -value, column.row(node));
            }
        }
    })
}

/// The same for a large model, with each direction on its own.
pub fn take_off_step_7_apart(
    axes: &Axes,
    pedigree: &PedigreeModel,
    blocks: &mut Matrix,
    progress: &Progress,
) -> Result<()> {
    let width = pedigree.directions.len();
    let of_direction = |direction: usize| {
        let equations = OneValue::new(&pedigree.additive, pedigree.information_on(direction));
        let solve = |weights: Matrix| {
            let b = weights.scatter(&axes.nodes, pedigree.additive.len());
            equations
                .solve(b.data(), RESIDUAL, progress)
                .map(Matrix::from_column)
        };
        let covariances = |sums: Vec<Matrix>| sums.into_par_iter().map(solve).collect();
        let errors = Errors {
            covariances: &covariances,
            width: 1,
            rows: &axes.nodes,
            lot: SOLVES_AT_ONCE,
        };
        let mut shared = vec![0.0; pedigree.additive.len()];
        axes.explain(&errors, &mut |column| {
            add_squares(&mut shared, column.data())
        })?;
        Ok(shared)
    };

    let shared: Vec<Vec<f64>> = (0..width)
        .into_par_iter()
        .map(of_direction)
        .collect::<Result<_>>()?;
    for (direction, shared) in shared.iter().enumerate() {
        for (node, part) in shared.iter().enumerate() {
            blocks[(node, direction * (width + 1))] -= part;
        }
    }
    Ok(())
}

/// In one direction, with a row for each genotyped animal. The product of two rows is their
/// covariance. `information` is theirs from step 2.
pub fn in_step_3(
    axes: &Axes,
    genomic: &Genomic,
    information: &[f64],
    progress: &Progress,
) -> Result<Matrix> {
    let blend = genomic.blend();
    let root = |animal: usize| information[animal].sqrt();

    // (G⁻¹ + D)⁻¹ = G − G·√D·(I + √D·G·√D)⁻¹·√D·G needs no inverse of G.
    let covariances = |sums: Vec<Matrix>| {
        let count = sums.len();
        let product = |x: &[f64]| {
            let x = Matrix::from_slice(x, count);
            Ok(blend
                .times(Precision::Rough, &x.clone().scale_rows(root))?
                .scale_rows(root)
                .plus(1.0, &x)
                .into_data())
        };
        let preconditioner = |r: &[f64]| {
            let diagonal = |animal: usize| 1.0 + information[animal] * genomic.diagonal[animal];
            Matrix::from_slice(r, count)
                .scale_rows(|animal| diagonal(animal).recip())
                .into_data()
        };

        let prior = blend.times(Precision::Rough, &Matrix::side_by_side(sums))?;
        let b = prior.clone().scale_rows(root);
        let mut x = Matrix::zeros(b.rows(), count);
        let system = Functions {
            product: &product,
            preconditioner: &preconditioner,
        };
        let mut is_done = |state: &cg::State| {
            progress
                .check()
                .map(|()| state.error_bound < COVARIANCE_BOUND)
        };
        cg::solve(&system, b.data(), x.data_mut(), 20_000, &mut is_done)?;
        Ok(prior
            .plus(-1.0, &blend.times(Precision::Rough, &x.scale_rows(root))?)
            .split_columns(1))
    };

    let rows = Vec::from_iter(0..genomic.len() as u32);
    let mut columns = Vec::new();
    let errors = Errors {
        covariances: &covariances,
        width: 1,
        rows: &rows,
        lot: 2 * TOGETHER,
    };
    axes.explain(&errors, &mut |column| columns.push(column.clone()))?;
    Ok(Matrix::side_by_side(columns))
}

/// What a change of the genotyped animals' variances, a column for each direction, does to every
/// node's: Σ t²·change, with t its regression on them.
pub fn passed_on(
    relationships: &Relationships,
    genomic: &Genomic,
    changes: &Matrix,
    progress: &Progress,
) -> Result<Matrix> {
    let regressed = |v: &Matrix| {
        let weights = genomic
            .subset
            .inverse_times(v)
            .scatter(&genomic.nodes, relationships.nodes());
        relationships.deviations(relationships.additive.times(weights))
    };

    let mut random = seeded(1);
    let mut passed = Matrix::zeros(relationships.nodes(), changes.cols());
    for _ in 0..PROBES / PROBES_AT_ONCE {
        progress.check()?;
        let signs = Matrix::from_fn(genomic.len(), PROBES_AT_ONCE, |_, _| {
            if random.random() { 1.0 } else { -1.0 }
        });
        let plain = regressed(&signs);
        for direction in 0..changes.cols() {
            let weighted = regressed(
                &signs
                    .clone()
                    .scale_rows(|animal| changes[(animal, direction)]),
            );
            for node in 0..passed.rows() {
                passed[(node, direction)] +=
                    dot(plain.row(node), weighted.row(node)) / PROBES as f64;
            }
        }
    }

    Ok(passed)
}
