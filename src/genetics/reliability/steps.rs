//! The seven steps of Gao and others (2023), for one component.
//!
//! Weights are information in units of 1/σ²u: the paper's effective record contributions divided by λ. The forward
//! and reverse steps all leave the general mean out, so that they undo each other; what estimating it costs is
//! worked out apart, in the model of step 3 or of step 7, and added at the end.

use super::Scheme;
use super::genomic::{Errors, MarkerErrors, direct_errors};
use super::propagation::Matings;
use crate::genetics::relationship::{Additive, Genomic};
use crate::numerics::cg::{self, Functions};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

/// What is unexplained of an animal's variance: 1 − reliability, in two parts.
#[derive(Clone, Copy, Default)]
pub struct Approximation {
    /// As if the general mean were known.
    pub own: f64,
    pub mean: f64,
    /// The variance that both are shares of.
    pub variance: f64,
    /// The reliability of step 1, which tells calibration how much of the rest is genomic.
    pub pedigree: f64,
}

impl Approximation {
    pub fn total(self) -> f64 {
        self.own + self.mean
    }

    /// The same for the deviation from the groups, which have this much of the variance. Their error is nearly all
    /// that of the mean, which a deviation does not have.
    pub fn less_groups(self, in_groups: f64) -> Self {
        if in_groups == 0.0 {
            return self;
        }
        let variance = (self.variance - in_groups).max(0.1 * self.variance);
        Self { own: self.own * self.variance / variance, mean: 0.0, variance, pedigree: self.pedigree }
    }

    /// The paper's blend of a genomic error variance with a pedigree reliability.
    pub fn blended(weight: f64, (own, mean, genomic): (f64, f64, f64), (reliability, pedigree): (f64, f64)) -> Self {
        let variance = (1.0 - weight) * genomic + weight * pedigree;
        let own = (1.0 - weight) * own + weight * pedigree * (1.0 - reliability);
        Self { own: own / variance, mean: (1.0 - weight) * mean / variance, variance, pedigree: reliability }
    }
}

pub struct Steps<'a> {
    /// A among the deviations from the groups.
    pub additive: &'a Additive,
    /// For each node, the groups' part of its variance.
    pub in_groups: &'a [f64],
    pub matings: &'a Matings,
    /// Step 1.
    pub pedigree: Vec<f64>,
    pub memory: u64,
    pub progress: &'a Progress,
}

/// What steps 2 and 3 give.
pub struct Genotyped {
    /// Step 2, at every node.
    information: Vec<f64>,
    pub errors: MarkerErrors,
    pub blended: Vec<Approximation>,
}

fn odds(reliability: f64) -> f64 {
    reliability / (1.0 - reliability).max(1e-6)
}

impl Steps<'_> {
    fn reverse(&self, genomic: &Genomic, reliability: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
        let mut targets = vec![None; self.pedigree.len()];
        genomic.nodes.iter().enumerate().for_each(|(at, &node)| targets[node as usize] = Some(reliability(at)));
        self.matings.reverse(&targets, self.progress)
    }

    fn of_genotyped(genomic: &Genomic, values: &[f64]) -> Vec<f64> {
        genomic.nodes.iter().map(|&node| values[node as usize]).collect()
    }

    /// Steps 2 and 3 of the blended method.
    pub fn genotyped(&self, genomic: &Genomic) -> Result<Genotyped> {
        self.progress.step("reverse reliabilities")?;
        let pedigree = Self::of_genotyped(genomic, &self.pedigree);
        let information = self.reverse(genomic, |at| pedigree[at])?;
        self.progress.step("genomic error variances")?;
        let errors = MarkerErrors::new(
            &genomic.markers,
            &Self::of_genotyped(genomic, &information),
            self.memory,
            self.progress,
        )?;
        self.progress.step("genotyped animals")?;
        let (Errors { own, mean }, g, a) =
            (errors.errors(&genomic.markers, self.progress)?, genomic.markers.diagonal(), genomic.subset.diagonal());
        let blend = |at: usize| {
            let whole = Approximation::blended(genomic.weight, (own[at], mean[at], g[at]), (pedigree[at], a[at]));
            whole.less_groups(self.in_groups[genomic.nodes[at] as usize])
        };
        Ok(Genotyped { information, errors, blended: (0..genomic.len()).map(blend).collect() })
    }

    /// Step 3 of the direct method.
    pub fn direct(&self, genomic: &Genomic, genotyped: &Genotyped) -> Result<Vec<Approximation>> {
        self.progress.step("direct method")?;
        let Errors { own, mean } =
            direct_errors(genomic, &Self::of_genotyped(genomic, &genotyped.information), self.memory, self.progress)?;
        let share = |(at, blended): (usize, &Approximation)| {
            let in_groups = self.in_groups[genomic.nodes[at] as usize];
            let variance = blended.variance + in_groups;
            let whole = Approximation { own: own[at] / variance, mean: mean[at] / variance, variance, ..*blended };
            whole.less_groups(in_groups)
        };
        Ok(genotyped.blended.iter().enumerate().map(share).collect())
    }

    /// Step 4.
    pub fn own_weights(&self) -> Result<Vec<f64>> {
        self.matings.reverse(&self.pedigree.iter().copied().map(Some).collect::<Vec<_>>(), self.progress)
    }

    /// Steps 5 and 6: the weights of step 4, with the genotyped animals' replaced.
    pub fn with_genomic_weights(
        &self,
        mut weights: Vec<f64>,
        scheme: Scheme,
        genomic: &Genomic,
        genotyped: &Genotyped,
        step3: &[Approximation],
    ) -> Result<Vec<f64>> {
        let reliability = |at: usize| (1.0 - step3[at].own).max(0.0);
        let helper = match scheme {
            Scheme::C => {
                self.matings
                    .forward(Matrix::from_slice(&weights, 1), &Matrix::identity(1), self.progress)?
                    .without_parents
            }
            Scheme::E => self.reverse(genomic, reliability)?,
            _ => Vec::new(),
        };
        for (at, node) in genomic.nodes.iter().map(|&node| node as usize).enumerate() {
            let (own, total) = (weights[node], odds(reliability(at)));
            let weight = match scheme {
                Scheme::A => total,
                Scheme::B => own + total - odds(self.pedigree[node]),
                Scheme::C => own + total - helper[node],
                Scheme::D => own + total - genotyped.information[node],
                Scheme::E => own + helper[node] - genotyped.information[node],
            };
            weights[node] = weight.max(0.0);
        }
        Ok(weights)
    }

    /// Step 7.
    pub fn everyone(&self, weights: &[f64]) -> Result<Vec<Approximation>> {
        let reliability =
            self.matings.forward(Matrix::from_slice(weights, 1), &Matrix::identity(1), self.progress)?.reliability;
        let (mean, variance) = (self.mean_errors(weights)?, &self.additive.variance);
        let share = |node: usize| Approximation {
            own: 1.0 - reliability[(node, 0)],
            mean: mean[node] / variance[node],
            variance: variance[node],
            pedigree: self.pedigree[node],
        };
        Ok((0..weights.len()).map(share).collect())
    }

    /// c²/s, with (D + A⁻¹)·c = D·1 and s = 1'D(1 − c): what a general mean adds to each error variance.
    fn mean_errors(&self, weights: &[f64]) -> Result<Vec<f64>> {
        let (pedigree, mut c) = (self.additive, vec![0.0; weights.len()]);
        let diagonal = pedigree.inverse_diagonal();
        let times = |v: &[f64]| {
            pedigree
                .inverse_times(&Matrix::from_slice(v, 1))
                .data()
                .iter()
                .zip(v)
                .zip(weights)
                .map(|((prior, v), weight)| prior + weight * v)
                .collect()
        };
        let divide = |r: &[f64]| {
            r.iter().zip(&diagonal).zip(weights).map(|((r, prior), weight)| r / (prior + weight).max(1e-12)).collect()
        };
        cg::solve(&Functions(times, divide), weights, &mut c, 20_000, &mut |state| {
            self.progress.check().map(|()| state.residual < 1e-6)
        })?;
        let total: f64 = weights.iter().zip(&c).map(|(weight, c)| weight * (1.0 - c)).sum();
        Ok(c.into_iter().map(|c| if total > 0.0 { c * c / total } else { 0.0 }).collect())
    }
}
