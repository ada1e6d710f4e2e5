//! Exact REML from the dense covariance V of the observations, which is cheaper where they are few beside the
//! genotyped animals, and needs no inverse of G.

use super::engine::{Engine, Free, Point, effects};
use crate::genetics::model::{FixedFit, MixedModel, Random};
use crate::genetics::pedigree::{NONE, renumbering};
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::ranges;
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// Takes two observations, two places in an effect's covariance, and what multiplies that entry in V.
type Visit<'a> = &'a mut dyn FnMut((usize, usize), (usize, usize), f64);

pub struct DenseEngine {
    /// Record and trait.
    observations: Vec<(usize, usize)>,
    /// The independent columns of the fixed effects and groups.
    fixed: Matrix,
    /// H among the nodes that records name, and each node's place in it.
    relationships: Matrix,
    places: Vec<u32>,
}

impl DenseEngine {
    pub fn new(model: MixedModel, progress: &Progress) -> Result<Self> {
        let MixedModel { design, relationships } = model;
        let observations: Vec<(usize, usize)> = (0..design.records())
            .flat_map(|record| {
                design.residual.observed[design.residual.pattern(record)].iter().map(move |&j| (record, j))
            })
            .collect();
        let mut nodes: Vec<u32> = design
            .genetic
            .effect
            .terms
            .iter()
            .flat_map(|term| &term.level)
            .copied()
            .filter(|&node| node != NONE)
            .collect();
        nodes.sort_unstable();
        nodes.dedup();
        let mut block = Matrix::zeros(nodes.len(), nodes.len());
        for part in ranges(nodes.len(), 64) {
            progress.advance(part.start, nodes.len())?;
            let units =
                Matrix::unit_columns(relationships.nodes(), nodes[part.clone()].iter().map(|&node| node as usize));
            block.add_block((0, part.start), 1.0, &relationships.covariance_times(units).0.gather(&nodes));
        }
        let effect_column = |equation: usize| {
            let (mut unit, mut records) = (vec![0.0; design.estimable.len()], design.zeros());
            unit[equation] = 1.0;
            crate::genetics::model::add_to_records(&design.fixed, &unit, &mut records);
            records
        };
        let groups =
            FixedFit::new(model, progress)?.group_covariance.map_or(Vec::new(), |covariance| covariance.diagonal());
        let columns = (0..design.estimable.len()).filter(|&equation| design.estimable[equation]).map(effect_column);
        let columns = columns.chain(
            (0..groups.len()).filter(|&equation| groups[equation] > 0.0).map(|equation| model.group_column(equation)),
        );
        let fixed = Matrix::from_rows(
            &columns.map(|records| observations.iter().map(|&at| records[at]).collect()).collect::<Vec<_>>(),
        )
        .transposed();
        Ok(Self { observations, fixed, relationships: block, places: renumbering(&nodes, relationships.nodes()) })
    }

    fn for_each_pair(&self, model: MixedModel, random: &Random, visit: Visit) {
        let (traits, is_genetic) = (model.design.traits.len(), std::ptr::eq(random, &model.design.genetic));
        let entries = self.observations.iter().enumerate().flat_map(|(observation, &(record, j))| {
            let terms = random.effect.terms.iter().enumerate().filter(move |(_, term)| term.applies[j] != 0.0);
            terms.filter_map(move |(at, term)| {
                term.at(record).map(|(level, value)| (observation, at * traits + j, level, value))
            })
        });
        let entries: Vec<(usize, usize, usize, f64)> = entries.collect();
        for &(i, a, level, x) in &entries {
            for &(j, b, other, y) in entries.iter().filter(|other| is_genetic || other.2 == level) {
                visit(
                    (i, j),
                    (a, b),
                    x * y
                        * if is_genetic {
                            self.relationships[(self.places[level] as usize, self.places[other] as usize)]
                        } else {
                            1.0
                        },
                );
            }
        }
    }

    fn for_each_residual_pair(&self, model: MixedModel, visit: Visit) {
        let mut first = 0;
        for record in self.observations.chunk_by(|a, b| a.0 == b.0) {
            let variance = model.design.residual.weight(record[0].0).recip();
            (0..record.len()).for_each(|i| {
                (0..record.len()).for_each(|j| visit((first + i, first + j), (record[i].1, record[j].1), variance))
            });
            first += record.len();
        }
    }
}

impl Engine for DenseEngine {
    fn evaluate(&mut self, model: MixedModel, free: &Free, progress: &Progress) -> Result<Point> {
        let (design, count) = (model.design, self.observations.len());
        let factor = |matrix| {
            Cholesky::new(matrix).ok_or_else(|| {
                Problem::new(Code::NotPositiveDefinite, "the covariance of the records is not positive definite")
            })
        };
        let mut v = Matrix::zeros(count, count);
        effects(design).for_each(|random| {
            self.for_each_pair(model, random, &mut |pair, places, value| v[pair] += value * random.covariance[places])
        });
        self.for_each_residual_pair(model, &mut |pair, traits, value| {
            v[pair] += value * design.residual.covariance[traits]
        });
        let v = factor(v)?;
        let (determinant, precision) = (v.log_determinant(), v.into_inverse());
        progress.check()?;
        let weighted = precision.times(&self.fixed);
        let information = factor(self.fixed.transposed_times(&weighted))?;
        let root = information.forward(weighted.transposed());
        let projection = precision.plus(-1.0, &root.transposed_times(&root));

        let block = |size: usize, pairs: &dyn Fn(Visit)| {
            let mut sums = Matrix::zeros(size, size);
            pairs(&mut |pair, places, value| sums[places] += value * projection[pair]);
            sums
        };
        let mut blocks: Vec<Matrix> = effects(design)
            .map(|random| block(random.effect.width(), &|visit| self.for_each_pair(model, random, visit)))
            .collect();
        blocks.push(block(design.traits.len(), &|visit| self.for_each_residual_pair(model, visit)));
        let project = |records: &Matrix| {
            let (image, mut out) =
                (projection.times(&Matrix::from_fn(count, 1, |at, _| records[self.observations[at]])), design.zeros());
            self.observations.iter().zip(image.data()).for_each(|(&at, &value)| out[at] = value);
            Ok(out)
        };
        let x = project(&design.y)?;
        let working = free.working_vectors(
            design,
            &x,
            &model.relationships.covariance_times(design.genetic.effect.sum_records(&x)).0,
        );
        let point = Point::new(&x, &working, &free.traces(&blocks), project)?;
        Ok(point.with_likelihood(design, &x, determinant + information.log_determinant(), self.fixed.cols()))
    }
}
