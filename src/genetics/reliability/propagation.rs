//! Pedigree reliabilities by Gaussian belief propagation, with one factor per mating, and their reverse.
//!
//! Unlike Tier and Meyer's recursion it takes account of mates, so litters come out right. With S the information
//! on an animal from its records and matings, it sends e = S/(1 + dS) to its parents' mating; a mating with the total
//! I sends its sire ¼I/(1 + ¼I·v), where v is the dam's error variance without this mating; and likewise downwards.
//! With several traits or terms these are small matrices. It is exact on a pedigree without loops.

use crate::genetics::pedigree::{NONE, Parents, known};
use crate::numerics::matrix::Matrix;
use crate::numerics::small::combine;
use crate::numerics::vector::add_scaled;
use crate::numerics::with_width;
use crate::problem::Result;
use crate::progress::Progress;

/// Sweeps end when no reliability moves by more than this.
const SETTLED: f64 = 1e-5;

pub struct Matings {
    parents: Vec<Parents>,
    /// Each animal's parents' mating, and whether it is the first of that mating's progeny.
    origin: Vec<(u32, bool)>,
    sampling: Vec<f64>,
    /// Each animal's variance without any information, as propagation sees it: it leaves out the covariance of mates.
    prior: Vec<f64>,
}

/// Blocks, a row for each animal or mating.
struct Beliefs {
    own: Matrix,
    /// From its own records and its matings.
    total: Matrix,
    /// Its variance given everything but those.
    downward: Matrix,
    upward: Matrix,
    litter: Matrix,
    to_parent: [Matrix; 2],
    reliability: Matrix,
}

pub struct Propagated {
    /// A column per component.
    pub reliability: Matrix,
    /// The first component's information from each animal's own records and its progeny.
    pub without_parents: Vec<f64>,
}

impl Matings {
    pub fn new(parents: &[Parents], sampling: &[f64]) -> Self {
        let (mut numbers, mut prior) = (hashbrown::HashMap::new(), sampling.to_vec());
        let mut matings =
            Self { parents: Vec::new(), origin: Vec::new(), sampling: sampling.to_vec(), prior: Vec::new() };
        for (animal, &pair) in parents.iter().enumerate() {
            let next = matings.parents.len() as u32;
            let mating = *numbers.entry(pair).or_insert(next);
            matings.parents.extend((mating == next).then_some(pair));
            matings.origin.push((mating, mating == next));
            prior[animal] += known(pair).map(|parent| prior[parent]).sum::<f64>() / 4.0;
        }
        Self { prior, ..matings }
    }

    fn beliefs(&self, own: Matrix, covariance: &Matrix) -> Beliefs {
        let zeros = |rows: usize| Matrix::zeros(rows, own.cols());
        Beliefs {
            total: own.clone(),
            downward: Matrix::from_fn(own.rows(), own.cols(), |animal, at| self.prior[animal] * covariance.data()[at]),
            upward: zeros(own.rows()),
            litter: zeros(self.parents.len()),
            to_parent: [zeros(self.parents.len()), zeros(self.parents.len())],
            reliability: Matrix::zeros(own.rows(), covariance.rows()),
            own,
        }
    }

    /// `own` has a block of information per animal, and `covariance` is the genetic one.
    pub fn forward(&self, own: Matrix, covariance: &Matrix, progress: &Progress) -> Result<Propagated> {
        let mut beliefs = self.beliefs(own, covariance);
        self.settle(&mut beliefs, covariance, None, progress)?;
        Ok(Propagated { without_parents: beliefs.total.column(0), reliability: beliefs.reliability })
    }

    /// The information, in units of 1/σ²u and never negative, that makes the animals with a target reach it. The
    /// others have none. Each sweep gives an animal what its target still lacks, which needs no outer loop.
    pub fn reverse(&self, targets: &[Option<f64>], progress: &Progress) -> Result<Vec<f64>> {
        let unit = Matrix::identity(1);
        let mut beliefs = self.beliefs(Matrix::zeros(targets.len(), 1), &unit);
        self.settle(&mut beliefs, &unit, Some(targets), progress)?;
        Ok(beliefs.own.into_data())
    }

    fn settle(
        &self,
        beliefs: &mut Beliefs,
        covariance: &Matrix,
        targets: Option<&[Option<f64>]>,
        progress: &Progress,
    ) -> Result<()> {
        for _ in 0..if targets.is_some() { 200 } else { 30 } {
            progress.check()?;
            if with_width!(covariance.rows(), sweep(self, beliefs, covariance.data(), targets)) < SETTLED {
                break;
            }
        }
        Ok(())
    }
}

/// Up the pedigree and down again. Returns the largest change of a reliability.
#[inline(always)]
fn sweep(
    size: usize,
    matings: &Matings,
    beliefs: &mut Beliefs,
    covariance: &[f64],
    targets: Option<&[Option<f64>]>,
) -> f64 {
    let block = size * size;
    let mut space = vec![0.0; 4 * block];
    let [a, b, c, scratch] = space
        .get_disjoint_mut([0..block, block..2 * block, 2 * block..3 * block, 3 * block..4 * block])
        .expect("four parts");
    // A quarter of a parent's error variance without one of its matings, into `out`.
    let quarter = |beliefs: &Beliefs, mating: usize, role: usize, [out, rest, scratch]: [&mut [f64]; 3]| {
        let parent = matings.parents[mating][role];
        if parent == NONE {
            return out.fill(0.0);
        }
        out.copy_from_slice(beliefs.downward.row(parent as usize));
        rest.copy_from_slice(beliefs.total.row(parent as usize));
        add_scaled(rest, -1.0, beliefs.to_parent[role].row(mating));
        combine(size, out, rest, scratch);
        out.iter_mut().for_each(|value| *value /= 4.0);
    };
    for (animal, &(mating, is_first)) in matings.origin.iter().enumerate().rev() {
        let mating = mating as usize;
        if let Some(target) = targets.and_then(|targets| targets[animal]) {
            let lacking = ((1.0 - target).max(1e-6) * matings.prior[animal]).recip()
                - beliefs.downward[(animal, 0)].recip()
                - beliefs.total[(animal, 0)];
            // Whole steps make parents and progeny overshoot in turn.
            let change = (0.7 * lacking).max(-beliefs.own[(animal, 0)]);
            beliefs.own[(animal, 0)] += change;
            beliefs.total[(animal, 0)] += change;
        }
        a.copy_from_slice(beliefs.total.row(animal));
        b.iter_mut().zip(covariance).for_each(|(b, entry)| *b = matings.sampling[animal] * entry);
        combine(size, a, b, scratch);
        replace(beliefs.upward.row_mut(animal), a, beliefs.litter.row_mut(mating));
        for role in (0..2).filter(|&role| is_first && matings.parents[mating][role] != NONE) {
            quarter(beliefs, mating, 1 - role, [b, c, scratch]);
            a.copy_from_slice(beliefs.litter.row(mating));
            combine(size, a, b, scratch);
            a.iter_mut().for_each(|value| *value /= 4.0);
            replace(
                beliefs.to_parent[role].row_mut(mating),
                a,
                beliefs.total.row_mut(matings.parents[mating][role] as usize),
            );
        }
    }
    let mut largest = 0.0f64;
    for (animal, &(mating, _)) in matings.origin.iter().enumerate() {
        quarter(beliefs, mating as usize, 0, [a, c, scratch]);
        quarter(beliefs, mating as usize, 1, [b, c, scratch]);
        add_scaled(a, 1.0, b);
        b.copy_from_slice(beliefs.litter.row(mating as usize));
        add_scaled(b, -1.0, beliefs.upward.row(animal));
        combine(size, a, b, scratch);
        add_scaled(a, matings.sampling[animal], covariance);
        beliefs.downward.row_mut(animal).copy_from_slice(a);
        combine(size, a, beliefs.total.row(animal), scratch);
        for (j, reliability) in beliefs.reliability.row_mut(animal).iter_mut().enumerate() {
            let new = (1.0 - a[j * (size + 1)] / (matings.prior[animal] * covariance[j * (size + 1)])).max(0.0);
            largest = largest.max((new - std::mem::replace(reliability, new)).abs());
        }
    }
    largest
}

/// Replaces a message, and keeps the sum that it is part of.
#[inline(always)]
fn replace(message: &mut [f64], new: &[f64], sum: &mut [f64]) {
    sum.iter_mut().zip(message).zip(new).for_each(|((sum, old), new)| *sum += new - std::mem::replace(old, *new));
}
