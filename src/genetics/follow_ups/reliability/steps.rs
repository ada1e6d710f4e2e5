//! The seven steps of Gao and others (2023), for one component.
//!
//! Weights are information in units of 1/σ²u: the paper's effective record contributions divided by
//! λ. The forward and reverse steps all leave the general mean out, so that they undo each other;
//! what estimating it costs is worked out apart, in the model of step 3 or of step 7, and added at
//! the end.

use std::borrow::Cow;

use super::approximation::{Approximation, GenomicError, PedigreeReliability};
use super::genomic::{Errors, MarkerErrors, direct_errors};
use super::propagation::Matings;
use super::{Options, ReliabilityMethod, Scheme};
use crate::genetics::model::design::MixedModel;
use crate::genetics::model::relationship::{Additive, Genomic};
use crate::numerics::cg::{self, Functions};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

/// Step 1, for all components together.
pub struct PedigreeStep<'a> {
    additive: Cow<'a, Additive>,
    matings: Matings,
    reliability: Matrix,
    /// With one component, step 4 would only give back what step 1 started from, so that is kept.
    information: Option<Vec<f64>>,
}

impl<'a> PedigreeStep<'a> {
    pub fn new(model: MixedModel<'a>, progress: &Progress) -> Result<Self> {
        progress.step("pedigree reliabilities")?;
        let MixedModel {
            design,
            relationships,
        } = model;
        let places = &design.genetic.places;
        let covariance = design.genetic.covariance.submatrix(places, places);
        let from_records = design.own_information();
        let information = (places.len() == 1)
            .then(|| from_records.clone().scaled(covariance[(0, 0)]).into_data());

        let matings = Matings::new(
            &relationships.population.animal_parents(),
            &relationships.additive.sampling,
        );
        let reliability = matings
            .forward(from_records, &covariance, progress)?
            .reliability;
        let additive = relationships.pedigree_of_deviations()?;
        Ok(Self {
            additive,
            matings,
            reliability,
            information,
        })
    }

    pub fn later_steps(
        &'a self,
        j: usize,
        in_groups: &'a [f64],
        memory: u64,
        progress: &'a Progress,
    ) -> Steps<'a> {
        Steps {
            additive: &self.additive,
            in_groups,
            matings: &self.matings,
            pedigree: self.reliability.column(j),
            information: self.information.as_deref(),
            memory,
            progress,
        }
    }
}

/// Steps 2 to 7, for one component.
pub struct Steps<'a> {
    /// A among the deviations from the groups.
    pub additive: &'a Additive,
    /// For each node, the groups' part of its variance.
    pub in_groups: &'a [f64],
    pub matings: &'a Matings,
    /// Step 1.
    pub pedigree: Vec<f64>,
    /// What step 4 gives, where that is known.
    pub information: Option<&'a [f64]>,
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
        for (at, &node) in genomic.nodes.iter().enumerate() {
            targets[node as usize] = Some(reliability(at));
        }
        self.matings.reverse(&targets, self.progress)
    }

    fn of_genotyped(genomic: &Genomic, values: &[f64]) -> Vec<f64> {
        genomic
            .nodes
            .iter()
            .map(|&node| values[node as usize])
            .collect()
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

        let Errors { given_mean, mean } = errors.errors(&genomic.markers, self.progress)?;
        let g = genomic.markers.diagonal()?;
        let a = genomic.subset.diagonal();
        let blend = |at: usize| {
            let by_markers = GenomicError {
                given_mean: given_mean[at],
                mean: mean[at],
                variance: g[at],
            };
            let by_pedigree = PedigreeReliability {
                reliability: pedigree[at],
                variance: a[at],
            };
            let whole = Approximation::blended(genomic.weight, by_markers, by_pedigree);
            whole.less_groups(self.in_groups[genomic.nodes[at] as usize])
        };

        Ok(Genotyped {
            information,
            errors,
            blended: (0..genomic.len()).map(blend).collect(),
        })
    }

    /// Every node's approximation, given the blended ones of any genotyped animals.
    pub fn all_animals(
        &self,
        genomic: Option<(&Genomic, &Genotyped)>,
        options: Options,
    ) -> Result<Vec<Approximation>> {
        let Some((genomic, genotyped)) = genomic else {
            return self.everyone(&self.record_weights()?);
        };
        let step3 = match options.method {
            ReliabilityMethod::Direct => &self.direct(genomic, genotyped)?,
            _ => &genotyped.blended,
        };
        let weights = self.record_weights()?;
        let weights =
            self.with_genomic_weights(weights, options.scheme, genomic, genotyped, step3)?;

        let mut approximations = self.everyone(&weights)?;
        for (&node, &approximation) in genomic.nodes.iter().zip(step3) {
            approximations[node as usize] = approximation;
        }
        Ok(approximations)
    }

    /// Step 3 of the direct method.
    pub fn direct(&self, genomic: &Genomic, genotyped: &Genotyped) -> Result<Vec<Approximation>> {
        self.progress.step("direct method")?;
        let Errors { given_mean, mean } = direct_errors(
            genomic,
            &Self::of_genotyped(genomic, &genotyped.information),
            self.memory,
            self.progress,
        )?;

        let share = |(at, blended): (usize, &Approximation)| {
            let in_groups = self.in_groups[genomic.nodes[at] as usize];
            let variance = blended.variance + in_groups;
            let whole = Approximation {
                given_mean: given_mean[at] / variance,
                mean: mean[at] / variance,
                variance,
                ..*blended
            };
            whole.less_groups(in_groups)
        };
        Ok(genotyped.blended.iter().enumerate().map(share).collect())
    }

    /// Step 4.
    fn record_weights(&self) -> Result<Vec<f64>> {
        self.progress.step("other animals")?;
        if let Some(information) = self.information {
            return Ok(information.to_vec());
        }
        self.matings.reverse(
            &self.pedigree.iter().copied().map(Some).collect::<Vec<_>>(),
            self.progress,
        )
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
        let reliability = |at: usize| (1.0 - step3[at].given_mean).max(0.0);
        let helper = match scheme {
            Scheme::C => {
                self.matings
                    .forward(
                        Matrix::from_slice(&weights, 1),
                        &Matrix::identity(1),
                        self.progress,
                    )?
                    .without_parents
            }
            Scheme::E => self.reverse(genomic, reliability)?,
            _ => Vec::new(),
        };

        for (at, node) in genomic.nodes.iter().map(|&node| node as usize).enumerate() {
            let before = weights[node];
            let total = odds(reliability(at));
            let weight = match scheme {
                Scheme::A => total,
                Scheme::B => before + total - odds(self.pedigree[node]),
                Scheme::C => before + total - helper[node],
                Scheme::D => before + total - genotyped.information[node],
                Scheme::E => before + helper[node] - genotyped.information[node],
            };
            weights[node] = weight.max(0.0);
        }

        Ok(weights)
    }

    /// Step 7.
    pub fn everyone(&self, weights: &[f64]) -> Result<Vec<Approximation>> {
        let reliability = self
            .matings
            .forward(
                Matrix::from_slice(weights, 1),
                &Matrix::identity(1),
                self.progress,
            )?
            .reliability;

        let mean = self.mean_errors(weights)?;
        let variance = &self.additive.variance;
        let share = |node: usize| Approximation {
            given_mean: 1.0 - reliability[(node, 0)],
            mean: mean[node] / variance[node],
            variance: variance[node],
            pedigree: self.pedigree[node],
        };
        Ok((0..weights.len()).map(share).collect())
    }

    /// c²/s, with (D + A⁻¹)·c = D·1 and s = 1'D(1 − c): what a general mean adds to each error
    /// variance.
    fn mean_errors(&self, weights: &[f64]) -> Result<Vec<f64>> {
        let pedigree = self.additive;
        let mut c = vec![0.0; weights.len()];
        let diagonal = pedigree.inverse_diagonal();
        let product = |v: &[f64]| {
            let mut image = pedigree
                .inverse_times(&Matrix::from_slice(v, 1))
                .into_data();
            for ((image, v), weight) in image.iter_mut().zip(v).zip(weights) {
                *image += weight * v;
            }
            Ok(image)
        };

        let preconditioner = |r: &[f64]| {
            (0..r.len())
                .map(|i| r[i] / (diagonal[i] + weights[i]).max(1e-12))
                .collect()
        };
        let system = Functions {
            product: &product,
            preconditioner: &preconditioner,
        };

        cg::solve(&system, weights, &mut c, 20_000, &mut |state| {
            self.progress.check().map(|()| state.residual < 1e-6)
        })?;

        let total: f64 = weights
            .iter()
            .zip(&c)
            .map(|(weight, c)| weight * (1.0 - c))
            .sum();
        Ok(c.into_iter()
            .map(|c| if total > 0.0 { c * c / total } else { 0.0 })
            .collect())
    }
}
