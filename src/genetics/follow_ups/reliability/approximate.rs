//! The seven steps, with a block for each animal, up to what calibration corrects.

use rayon::prelude::*;

use super::anchors::Anchors;
use super::approximations::Approximations;
use super::axes::Axes;
use super::one_value::OneValue;
use super::pedigree_model::PedigreeModel;
use super::sample::{axis_count, is_small};
use super::steps::{Genotyped, Steps};
use super::{Approximation, MarkerErrors, Options, ReliabilityMethod, shared_errors};
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::model::design::MixedModel;
use crate::genetics::model::relationship::Genomic;
use crate::numerics::matrix::Matrix;
use crate::numerics::small::quadratic_form;
use crate::numerics::statistics::mean;
use crate::numerics::vector::{add_scaled, dot};
use crate::problem::Result;
use crate::progress::Progress;

/// Of a variance, in units of the genetic one, that a difference has left.
const LEAST_VARIANCE: f64 = 1e-6;

/// Steps 1 to 3, which new animals need too.
pub struct FirstSteps<'a> {
    model: MixedModel<'a>,
    pub pedigree: PedigreeModel<'a>,
    /// A row for each component: its weights on the directions.
    pub loadings: Matrix,
    /// The reliabilities of step 1, with a column for each component.
    by_pedigree: Matrix,
    /// For each direction; empty without genotypes.
    pub directions: Vec<GenomicDirection>,
    /// Step 3 as new animals get it, for each anchor.
    pub anchors: Vec<Anchor>,
    /// A row for each direction: its weights on those.
    pub on_anchors: Matrix,
}

pub struct Anchor {
    pub direction: usize,
    pub errors: MarkerErrors,
}

pub struct GenomicDirection {
    /// The reliabilities of step 1.
    pub pedigree: Vec<f64>,
    pub genotyped: Genotyped,
    /// The errors of step 3 along the axes, with a row for each genotyped animal; empty without
    /// calibration.
    pub along_axes: Matrix,
}

/// What every step takes from the job.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    /// For each node, the groups' part of its variance.
    pub in_groups: &'a [f64],
    pub memory: u64,
    pub progress: &'a Progress,
}

/// From a block among the directions for each node.
fn in_components(blocks: &Matrix, loadings: &Matrix) -> Matrix {
    Matrix::from_fn(blocks.rows(), loadings.rows(), |node, j| {
        quadratic_form(blocks.row(node), loadings.row(j))
    })
}

impl<'a> Surroundings<'a> {
    fn steps(self, pedigree: &'a PedigreeModel, reliabilities: Vec<f64>) -> Steps<'a> {
        Steps {
            matings: &pedigree.matings,
            in_groups: self.in_groups,
            pedigree: reliabilities,
            memory: self.memory,
            progress: self.progress,
        }
    }
}

impl<'a> FirstSteps<'a> {
    pub fn new(model: MixedModel<'a>, surroundings: Surroundings) -> Result<Self> {
        let (pedigree, errors) = PedigreeModel::new(model, surroundings.progress)?;
        let loadings = pedigree.directions.loadings(model.design);
        let reliability = |error: f64| (1.0 - error).max(0.0);
        let mut by_pedigree = in_components(&errors, &loadings);
        for value in by_pedigree.data_mut() {
            *value = reliability(*value);
        }

        let size = pedigree.directions.len();
        let of_direction = |direction: usize| {
            errors
                .column(direction * (size + 1))
                .into_iter()
                .map(reliability)
                .collect()
        };
        let by_direction = (0..size).map(of_direction).collect();
        drop(errors);

        let mut steps = Self {
            model,
            pedigree,
            loadings,
            by_pedigree,
            directions: Vec::new(),
            anchors: Vec::new(),
            on_anchors: Matrix::default(),
        };
        if let Some(genomic) = &model.relationships.genomic {
            steps.add_genotyped(genomic, by_direction, surroundings)?;
        }
        Ok(steps)
    }

    /// Steps 2 and 3, from each direction's reliabilities of step 1.
    fn add_genotyped(
        &mut self,
        genomic: &Genomic,
        reliabilities: Vec<Vec<f64>>,
        surroundings: Surroundings,
    ) -> Result<()> {
        let levels = Vec::from_iter(
            reliabilities
                .iter()
                .map(|by_node| mean(&Steps::of_genotyped(genomic, by_node))),
        );
        let anchors = Anchors::new(&levels, genomic.len().min(genomic.markers.snps()));
        let steps = Vec::from_iter(
            reliabilities
                .into_iter()
                .map(|by_node| surroundings.steps(&self.pedigree, by_node)),
        );

        let mut of_anchors = Vec::new();
        for &direction in &anchors.directions {
            let (genotyped, errors) = steps[direction].genotyped(genomic)?;
            of_anchors.push(genotyped);
            self.anchors.push(Anchor { direction, errors });
        }

        for (direction, steps) in steps.into_iter().enumerate() {
            let mixed = |at: usize| {
                Approximation::mixed(anchors.weights.row(direction), |anchor| {
                    of_anchors[anchor].blended[at]
                })
            };
            let genotyped = match anchors
                .directions
                .iter()
                .position(|&anchor| anchor == direction)
            {
                Some(anchor) => of_anchors[anchor].clone(),
                None => steps.genotyped_like(genomic, mixed)?,
            };
            self.directions.push(GenomicDirection {
                pedigree: steps.pedigree,
                genotyped,
                along_axes: Matrix::default(),
            });
        }
        self.on_anchors = anchors.weights;
        Ok(())
    }

    /// Each direction's share of each component's variance.
    pub fn shares(&self) -> Matrix {
        Matrix::from_fn(
            self.loadings.rows(),
            self.loadings.cols(),
            |j, direction| self.loadings[(j, direction)].powi(2),
        )
    }

    /// For calibration, the errors that animals share are those of the leading axes, and are left
    /// for [`Approximations::solve_shared`]. Otherwise they are those of a general mean, as in the
    /// paper.
    pub fn finish(
        &mut self,
        options: Options,
        surroundings: Surroundings,
    ) -> Result<Approximations> {
        let progress = surroundings.progress;
        let relationships = self.model.relationships;
        let step3 = self.add_genomic_information(options, surroundings)?;

        progress.step("other animals")?;
        let mut variances = self.pedigree.additive.variance.clone();
        let priors = self.pedigree.matings.priors();
        let through_loops = variances
            .iter()
            .zip(priors)
            .map(|(variance, prior)| variance / prior - 1.0)
            .collect();

        // What loops in the pedigree add to a variance is mostly shared, and comes with the axes.
        let scales = if options.calibrate {
            priors
        } else {
            &variances
        };
        let mut blocks = self
            .pedigree
            .errors(progress)?
            .scale_rows(|node| scales[node]);
        for (&node, found) in relationships
            .genotyped_or_all()
            .iter()
            .zip(step3.first().into_iter().flatten())
        {
            variances[node as usize] = found.variance;
        }

        let mut axes = None;
        let shared = if options.calibrate {
            axes = Some(self.take_off_axes(&step3, &mut blocks, progress)?);
            Matrix::zeros(blocks.rows(), self.loadings.rows())
        } else {
            self.about_mean(&step3, &mut blocks, progress)?
        };
        Ok(Approximations {
            given_shared: in_components(&blocks, &self.loadings),
            shared,
            by_pedigree: std::mem::take(&mut self.by_pedigree),
            variances,
            through_loops,
            axes,
        })
    }

    /// Steps 4 to 6. Returns step 3 as the method has it, by direction and genotyped animal.
    fn add_genomic_information(
        &mut self,
        options: Options,
        surroundings: Surroundings,
    ) -> Result<Vec<Vec<Approximation>>> {
        let Some(genomic) = &self.model.relationships.genomic else {
            return Ok(Vec::new());
        };

        let mut all = Vec::new();
        let mut gains = Vec::new();
        for (
            direction,
            GenomicDirection {
                pedigree,
                genotyped,
                ..
            },
        ) in self.directions.iter().enumerate()
        {
            let steps = surroundings.steps(&self.pedigree, pedigree.clone());
            let step3 = match options.method {
                ReliabilityMethod::Direct => steps.direct(genomic, genotyped)?,
                _ => genotyped.blended.clone(),
            };

            surroundings.progress.step("other animals")?;
            let before = self.pedigree.information_on(direction);
            let mut gain = steps.with_genomic_weights(
                before.clone(),
                options.scheme,
                genomic,
                genotyped,
                &step3,
            )?;
            add_scaled(&mut gain, -1.0, &before);
            gains.push(gain);
            all.push(step3);
        }

        for (direction, gain) in gains.iter().enumerate() {
            self.pedigree.add_information(direction, gain);
        }

        Ok(all)
    }

    /// Gives the genotyped animals' blocks the variances of step 3, and keeps their correlations.
    /// Returns the changes.
    fn put_step_3(
        &self,
        genomic: &Genomic,
        blocks: &mut Matrix,
        variance: &dyn Fn(usize, usize) -> f64,
    ) -> Matrix {
        let size = self.directions.len();
        let mut changes = Matrix::zeros(genomic.len(), size);
        for (animal, &node) in genomic.nodes.iter().enumerate() {
            let block = blocks.row_mut(node as usize);
            for direction in 0..size {
                let old = block[direction * (size + 1)].max(LEAST_VARIANCE);
                let new = variance(animal, direction).max(LEAST_VARIANCE);
                changes[(animal, direction)] = new - old;

                let factor = (new / old).sqrt();
                for other in 0..size {
                    block[direction * size + other] *= factor;
                    block[other * size + direction] *= factor;
                }
                block[direction * (size + 1)] = new;
            }
        }

        changes
    }

    fn about_mean(
        &self,
        step3: &[Vec<Approximation>],
        blocks: &mut Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let of_direction = |direction: usize| {
            OneValue::new(
                &self.pedigree.additive,
                self.pedigree.information_on(direction),
            )
            .mean_errors(progress)
        };
        let mut of_mean = (0..self.loadings.cols())
            .into_par_iter()
            .map(of_direction)
            .collect::<Result<Vec<_>>>()?;

        if let Some(genomic) = &self.model.relationships.genomic {
            self.put_step_3(genomic, blocks, &|animal, direction| {
                let found = step3[direction][animal];
                found.given_shared * found.variance
            });
            for (of_mean, step3) in of_mean.iter_mut().zip(step3) {
                for (&node, found) in genomic.nodes.iter().zip(step3) {
                    of_mean[node as usize] = found.shared * found.variance;
                }
            }
        }

        Ok(self
            .shares()
            .times(&Matrix::from_rows(&of_mean))
            .transposed())
    }

    /// Leaves in the blocks the errors given the axes.
    fn take_off_axes(
        &mut self,
        step3: &[Vec<Approximation>],
        blocks: &mut Matrix,
        progress: &Progress,
    ) -> Result<Axes> {
        progress.step("shared errors")?;
        let axes = shared_errors::leading_axes(self.model, &self.pedigree, axis_count(self.model))?;
        if is_small(self.model) {
            shared_errors::take_off_step_7(&axes, &self.pedigree, blocks, progress)?;
        } else {
            shared_errors::take_off_step_7_apart(&axes, &self.pedigree, blocks, progress)?;
        }

        if let Some(genomic) = &self.model.relationships.genomic {
            for direction in &mut self.directions {
                let information = Steps::of_genotyped(genomic, &direction.genotyped.information);
                direction.along_axes =
                    shared_errors::in_step_3(&axes, genomic, &information, progress)?;
            }

            let changes = self.put_step_3(genomic, blocks, &|animal, direction| {
                let found = step3[direction][animal];
                let shared = self.directions[direction].along_axes.row(animal);
                found.given_shared * found.variance - dot(shared, shared)
            });
            self.pass_on(genomic, &changes, blocks, progress)?;
        }

        Ok(axes)
    }

    /// Step 7 cannot give a genotyped animal more than its pedigree's variance, or take information
    /// from it. Its relatives share what it was off by, unless their own records leave little open.
    fn pass_on(
        &self,
        genomic: &Genomic,
        changes: &Matrix,
        blocks: &mut Matrix,
        progress: &Progress,
    ) -> Result<()> {
        let relationships = self.model.relationships;
        let passed = shared_errors::passed_on(relationships, genomic, changes, progress)?;
        let rows = relationships.genotype_rows();
        let size = self.directions.len();
        for node in relationships
            .population
            .animals()
            .filter(|&node| rows[node] == NONE)
        {
            for direction in 0..size {
                let variance = &mut blocks[(node, direction * (size + 1))];
                let open = (2.0 * *variance / self.pedigree.additive.variance[node]).min(1.0);
                *variance += open * passed[(node, direction)];
            }
        }

        Ok(())
    }
}
