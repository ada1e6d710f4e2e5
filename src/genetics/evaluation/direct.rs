//! Henderson's equations as one sparse matrix, with the genotyped animals as a dense block in it. Marker equations
//! are absorbed into that block, so every method has the same unknowns here: effects, then the nodes' own parts.

use super::priors::scaled_pedigree;
use super::{Control, Equations, Solution};
use crate::genetics::model::{Effect, MixedModel, cross_product, sum_records};
use crate::genetics::pedigree::NONE;
use crate::genetics::plan::check_fit;
use crate::numerics::matrix::Matrix;
use crate::numerics::sparse::{self, Analysis, Factor, Rows, Sparse, Triplets};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// What does not change with the covariances.
pub struct Assembly {
    /// The lower triangle of H⁻¹.
    pub relationship_inverse: Sparse,
    /// Whether each equation, up to the last group's, is solved for.
    pub active: Vec<bool>,
    group_covariance: Option<Matrix>,
}

const ADVICE: &str = "an iterative solver, and approximate reliabilities, need no factor";

impl Assembly {
    pub fn new(model: MixedModel, memory: u64, progress: &Progress) -> Result<Self> {
        let Equations { active, group_covariance, .. } = Equations::new(model, progress)?;
        let relationships = model.relationships;
        let nodes = Vec::from_iter(0..relationships.nodes() as u32);
        let mut relationship_inverse = scaled_pedigree(relationships).inverse_block(&nodes);
        if let Some(genomic) = &relationships.genomic {
            check_fit(32 * (genomic.len() as u64 * model.width() as u64).pow(2), memory, ADVICE)?;
            let (correction, places) = (genomic.dense_correction(progress)?, relationships.genotype_rows());
            let genotyped: Vec<usize> = (0..nodes.len()).filter(|&node| places[node] != NONE).collect();
            let mut rows = Rows::with_capacity(genomic.len() * (genomic.len() + 1) / 2);
            for (node, &place) in places.iter().enumerate() {
                let earlier = genotyped.iter().take_while(|&&other| place != NONE && other <= node);
                rows.push(earlier.map(|&other| (other, correction[(place as usize, places[other] as usize)])));
            }
            relationship_inverse = sparse::sum(&relationship_inverse, &rows.finish());
        }
        Ok(Self { relationship_inverse, active, group_covariance })
    }

    pub fn is_active(&self, equation: usize) -> bool {
        self.active.get(equation).is_none_or(|&active| active)
    }

    /// The lower triangle of the coefficient matrix. Its pattern does not depend on the covariances.
    pub fn matrix(&self, model: MixedModel) -> Sparse {
        let (design, width) = (model.design, model.width());
        let on_animals = without_groups(model);
        let genetic = on_animals.as_ref().unwrap_or(&design.genetic.effect);
        let effects: Vec<_> = design.environment().into_iter().chain([genetic]).collect();
        let mut data = cross_product(&effects, |record| design.residual.precision(record), Some(&self.active), true);
        if model.group_equations() > 0 {
            data = sparse::sum(&data, &self.group_entries(model));
        }
        let mut priors = Rows::with_capacity(self.relationship_inverse.nnz() * width * width + data.rows());
        design.estimable.iter().for_each(|_| priors.push(std::iter::empty()));
        let mut first = design.estimable.len();
        for random in design.others.iter().chain([&design.genetic]) {
            let (width, is_genetic) = (random.effect.width(), std::ptr::eq(random, &design.genetic));
            let identity = Sparse::eye(if is_genetic { 0 } else { random.effect.levels });
            let levels = if is_genetic { &self.relationship_inverse } else { &identity };
            for (level, related) in levels.outer_iterator().enumerate() {
                for (i, equation) in (first + level * width..).take(width).enumerate() {
                    let block = |(other, &value): (usize, &f64)| {
                        (first + other * width..).zip(random.precision.row(i).iter().map(move |entry| value * entry))
                    };
                    let kept = |&(column, _): &(usize, f64)| {
                        column <= equation && self.is_active(column) && self.is_active(equation)
                    };
                    priors.push(related.iter().flat_map(block).filter(kept));
                }
            }
            first += random.effect.size();
        }
        sparse::sum(&data, &priors.finish())
    }

    /// M'R⁻¹·records, for the whole design M.
    pub fn right_hand_side(&self, model: MixedModel, records: &Matrix) -> Vec<f64> {
        let weighted = model.design.residual.inverse_times(records);
        let mut sums = sum_records(model.design.environment(), weighted.data());
        sums.extend(model.relationships.collect_groups(model.design.genetic.effect.sum_records(&weighted)).into_data());
        sums.iter_mut().zip(&self.active).for_each(|(sum, &active)| *sum *= f64::from(active));
        sums
    }

    /// What the records add to the groups' rows and columns, which are dense.
    fn group_entries(&self, model: MixedModel) -> Sparse {
        let first = model.design.environment_size();
        let size = first + model.design.genetic.effect.size();
        let mut entries = Triplets::new((size, size));
        for own in (first..first + model.group_equations()).filter(|&own| self.is_active(own)) {
            let column = self.right_hand_side(model, &model.group_column(own - first));
            let others = column
                .into_iter()
                .enumerate()
                .filter(|&(other, _)| self.is_active(other) && !(first..own).contains(&other));
            others.for_each(|(other, value)| entries.add_triplet(own.max(other), own.min(other), value));
        }
        entries.to_csr()
    }
}

/// The genetic effect less the records that name a group, where there are any: the groups' dense rows have those.
fn without_groups(model: MixedModel) -> Option<Effect> {
    let groups = model.group_equations() / model.width();
    let is_group = |level: u32| (level as usize) < groups;
    let effect = &model.design.genetic.effect;
    if !effect.terms.iter().flat_map(|term| &term.level).any(|&level| is_group(level)) {
        return None;
    }

    let mut effect = effect.clone();
    for level in effect.terms.iter_mut().flat_map(|term| &mut term.level).filter(|level| is_group(**level)) {
        *level = NONE;
    }
    Some(effect)
}

/// Orders the equations, and refuses a factor that would not fit.
pub fn analyse(matrix: &Sparse, memory: u64) -> Result<Analysis> {
    let analysis = Analysis::new(matrix)?;
    check_fit(2 * analysis.bytes() + 32 * matrix.nnz() as u64, memory, ADVICE)?;
    Ok(analysis)
}

pub fn factor(analysis: &Analysis, matrix: &Sparse) -> Result<Factor> {
    let detail = "the mixed model equations are not positive definite: look for effects or covariances that are nearly dependent";
    analysis.factor(matrix).ok_or_else(|| Problem::new(Code::NotPositiveDefinite, detail))
}

pub(super) fn solve(model: MixedModel, control: &Control) -> Result<Solution> {
    let (progress, relationships) = (control.progress, model.relationships);
    let assembly = Assembly::new(model, control.memory, progress)?;
    let matrix = assembly.matrix(model);
    progress.step("factoring")?;
    let factor = factor(&analyse(&matrix, control.memory)?, &matrix)?;
    let mut environment =
        factor.solve(&Matrix::from_column(assembly.right_hand_side(model, &model.design.y))).into_data();
    let own = Matrix::from_slice(&environment.split_off(model.design.environment_size()), model.width());
    let effects = relationships.genomic.as_ref().map(|genomic| {
        // G_w⁻¹·u_g is what H⁻¹ adds to the pedigree's A⁻¹·u, with A₂₂⁻¹·u_g put back.
        let lower = &assembly.relationship_inverse;
        let both = sparse::times(lower, &own).plus(1.0, &sparse::times(&lower.transpose_view().to_csr(), &own));
        let whole = both.plus(-1.0, &own.clone().scale_rows(|node| lower.get(node, node).copied().unwrap_or(0.0)));
        let added = whole.plus(-1.0, &scaled_pedigree(relationships).inverse_times(&own)).gather(&genomic.nodes);
        let alpha =
            added.plus(f64::from(genomic.has_covariance()), &genomic.subset.inverse_times(&own.gather(&genomic.nodes)));
        genomic.effects(&relationships.additive, &own, &alpha)
    });
    let values = relationships.shift_by_groups(own, 1.0);
    Ok(Solution {
        environment,
        values,
        effects,
        adjoint: None,
        unknowns: None,
        convergence: None,
        group_covariance: assembly.group_covariance,
    })
}
