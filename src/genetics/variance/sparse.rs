//! Exact REML from the mixed model equations, with traces from the selected inverse C⁻¹.
//!
//! For an effect with q levels and precision K ⊗ G⁻¹, tr(P·V_i) is the trace with q·G⁻¹ − G⁻¹·T·G⁻¹, where
//! T_ab = Σ K_ij·C⁻¹[ia, jb]. For the residual it is that with Σ R⁻¹ − w·R⁻¹·M·C⁻¹·M'·R⁻¹ over the records.

use rayon::prelude::*;

use super::engine::{Blocks, Engine, Free, Point, effects};
use crate::genetics::evaluation::direct::{Assembly, analyse, factor};
use crate::genetics::model::{MixedModel, add_to_records};
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::selected_inverse::SelectedInverse;
use crate::numerics::sparse::{self, Analysis, Rows, Sparse};
use crate::problem::Result;
use crate::progress::Progress;

pub struct SparseEngine {
    assembly: Assembly,
    analysis: Analysis,
    /// log|H|.
    relationship_determinant: f64,
    /// P, where groups have equations of their own.
    fractions: Matrix,
}

/// Fixed groups have no prior, so they are no levels of the genetic effect.
fn fixed_groups(model: MixedModel) -> usize {
    if model.relationships.has_fixed_groups() { model.relationships.population.groups } else { 0 }
}

impl SparseEngine {
    /// `None` where an iteration would take more than `most_work` multiplications.
    pub fn new(model: MixedModel, most_work: f64, memory: u64, progress: &Progress) -> Result<Option<Self>> {
        let assembly = Assembly::new(model, memory, progress)?;
        let analysis = analyse(&assembly.matrix(model), memory)?;
        if 3.0 * analysis.work() > most_work {
            return Ok(None);
        }
        let mut padding = Rows::with_capacity(0);
        (0..model.relationships.nodes())
            .for_each(|node| padding.push((node < fixed_groups(model)).then_some((node, 1.0)).into_iter()));
        let proper = sparse::sum(&assembly.relationship_inverse, &padding.finish());
        let relationship_determinant = -factor(&Analysis::new(&proper)?, &proper)?.log_determinant();
        let groups = model.group_equations() / model.width();
        let fractions = if groups == 0 {
            Matrix::zeros(model.relationships.nodes(), 0)
        } else {
            model.relationships.group_part(&Matrix::identity(groups))
        };
        Ok(Some(Self { assembly, analysis, relationship_determinant, fractions }))
    }

    /// An entry of C⁻¹; equations that are not solved for have none.
    fn entry(&self, inverse: &SelectedInverse, i: usize, j: usize) -> f64 {
        if self.assembly.is_active(i) && self.assembly.is_active(j) { inverse.get(i, j) } else { 0.0 }
    }

    fn effect_blocks(&self, model: MixedModel, inverse: &SelectedInverse) -> Blocks {
        let (design, mut first) = (model.design, model.design.estimable.len());
        let block = |random: &crate::genetics::model::Random| {
            let (width, is_genetic) = (random.effect.width(), std::ptr::eq(random, &design.genetic));
            let identity = Sparse::eye(if is_genetic { 0 } else { random.effect.levels });
            let (lower, start) = (if is_genetic { &self.assembly.relationship_inverse } else { &identity }, first);
            first += random.effect.size();
            let mut sums = Matrix::zeros(width, width);
            for (&value, (i, j)) in lower.iter().filter(|(value, _)| **value != 0.0) {
                let share = if i == j { value / 2.0 } else { value };
                (0..width * width).for_each(|at| {
                    sums.data_mut()[at] +=
                        share * self.entry(inverse, start + i * width + at / width, start + j * width + at % width)
                });
            }
            sums.mirror(|lower, upper| lower + upper);
            let levels = random.effect.levels - if is_genetic { fixed_groups(model) } else { 0 };
            random
                .precision
                .clone()
                .scaled(levels as f64)
                .plus(-1.0, &random.precision.times(&sums).times(&random.precision))
        };
        effects(design).map(block).collect()
    }

    fn residual_block(&self, model: MixedModel, inverse: &SelectedInverse) -> Matrix {
        let (design, traits) = (model.design, model.design.traits.len());
        let all: Vec<_> = design.environment().into_iter().chain([&design.genetic.effect]).collect();
        let of_record = |record: usize| {
            // The record's row of M: for each entry its trait, equation and value.
            let (mut row, mut first) = (Vec::new(), 0);
            for (number, effect) in all.iter().enumerate() {
                for (at, term) in effect.terms.iter().enumerate() {
                    let Some((level, value)) = term.at(record) else { continue };
                    let groups = (number + 1 == all.len())
                        .then(|| self.fractions.row(level).iter().copied().enumerate())
                        .into_iter()
                        .flatten();
                    // A record that names a group has only that group's fraction.
                    let is_group = number + 1 == all.len() && level < self.fractions.cols();
                    for (level, share) in
                        groups.chain([(level, f64::from(!is_group))]).filter(|(_, share)| *share != 0.0)
                    {
                        let observed = design.residual.observed[design.residual.pattern(record)]
                            .iter()
                            .filter(|&&j| term.applies[j] != 0.0);
                        row.extend(
                            observed.map(|&j| (j, first + level * effect.width() + at * traits + j, value * share)),
                        );
                    }
                }
                first += effect.size();
            }
            let mut explained = Matrix::zeros(traits, traits);
            for (&(j, a, x), &(k, b, y)) in row.iter().flat_map(|one| row.iter().map(move |other| (one, other))) {
                explained[(j, k)] += x * y * self.entry(inverse, a, b);
            }
            let (precision, weight) = design.residual.precision(record);
            let precision = Matrix::from_slice(precision, traits);
            precision.clone().plus(-weight, &precision.times(&explained).times(&precision))
        };
        let add = |sum: Matrix, next: Matrix| sum.plus(1.0, &next);
        let parts: Vec<_> = crate::numerics::ranges(design.records(), 1024).collect();
        let sums: Vec<Matrix> =
            parts.into_par_iter().map(|part| part.map(of_record).fold(Matrix::zeros(traits, traits), add)).collect();
        sums.into_iter().fold(Matrix::zeros(traits, traits), add)
    }
}

impl Engine for SparseEngine {
    fn evaluate(&mut self, model: MixedModel, free: &Free, progress: &Progress) -> Result<Point> {
        let MixedModel { design, relationships } = model;
        let factor = factor(&self.analysis, &self.assembly.matrix(model))?;
        // P·v is R⁻¹ times what the equations leave of v. The genetic solutions come with it.
        let project = |records: &Matrix| {
            let solved = factor.solve(&Matrix::from_column(self.assembly.right_hand_side(model, records))).into_data();
            let own = Matrix::from_slice(&solved[design.environment_size()..], model.width());
            let mut fitted = design.genetic_records(&relationships.shift_by_groups(own.clone(), 1.0));
            add_to_records(design.environment(), &solved, &mut fitted);
            (design.residual.inverse_times(fitted.scaled(-1.0).plus(1.0, records)), own)
        };
        let (x, mut own) = project(&design.y);
        own.data_mut()[..fixed_groups(model) * model.width()].fill(0.0);
        let working =
            free.working_vectors(design, &x, &relationships.shift_by_groups(own, 1.0).times(&design.genetic.precision));
        let mut point = Point::new(&x, &working, &vec![0.0; working.len()], |records| Ok(project(records).0))?;

        let log_determinant =
            |matrix: Matrix| Cholesky::new(matrix).map_or(f64::NAN, |factor| factor.log_determinant());
        let of_patterns: Vec<f64> = design
            .residual
            .observed
            .iter()
            .map(|seen| log_determinant(design.residual.covariance.submatrix(seen, seen)))
            .collect();
        let of_record = |record: usize| {
            let pattern = design.residual.pattern(record);
            of_patterns[pattern] - design.residual.observed[pattern].len() as f64 * design.residual.weight(record).ln()
        };
        let of_effects = effects(design)
            .map(|random| random.effect.levels as f64 * log_determinant(random.covariance.clone()))
            .sum::<f64>()
            - fixed_groups(model) as f64 * log_determinant(design.genetic.covariance.clone());
        let determinants = (0..design.records()).map(of_record).sum::<f64>()
            + of_effects
            + model.width() as f64 * self.relationship_determinant
            + factor.log_determinant();

        let inverse = SelectedInverse::new(factor, progress)?;
        let mut blocks = self.effect_blocks(model, &inverse);
        blocks.push(self.residual_block(model, &inverse));
        point.gradient.iter_mut().zip(free.traces(&blocks)).for_each(|(gradient, trace)| *gradient -= trace / 2.0);
        let others: usize = design.others.iter().map(|other| other.effect.size()).sum();
        Ok(point.with_likelihood(
            design,
            &x,
            determinants,
            self.assembly.active.iter().filter(|&&active| active).count() - others,
        ))
    }
}
