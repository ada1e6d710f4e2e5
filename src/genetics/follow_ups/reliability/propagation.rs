//! Pedigree reliabilities by Gaussian belief propagation, with one factor per mating, and their
//! reverse.
//!
//! Unlike Tier and Meyer's recursion it takes account of mates, so litters come out right. With S
//! the information on an animal from its records and matings, it sends e = S/(1 + dS) to its
//! parents' mating; a mating with the total I sends its sire ¼I/(1 + ¼I·v), where v is the dam's
//! error variance without this mating; and likewise downwards. With several traits or terms these
//! are small matrices. It is exact on a pedigree without loops.

use crate::genetics::inputs::pedigree::{NONE, Parents, known};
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
    /// Each animal's variance without any information, as propagation sees it: it leaves out the
    /// covariance of mates.
    prior: Vec<f64>,
}

/// Blocks, a row for each animal or mating.
struct Beliefs {
    from_records: Matrix,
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
        let mut numbers = hashbrown::HashMap::new();
        let mut prior = sampling.to_vec();
        let mut matings = Self {
            parents: Vec::new(),
            origin: Vec::new(),
            sampling: sampling.to_vec(),
            prior: Vec::new(),
        };

        for (animal, &pair) in parents.iter().enumerate() {
            let next = matings.parents.len() as u32;
            let mating = *numbers.entry(pair).or_insert(next);
            if mating == next {
                matings.parents.push(pair);
            }
            matings.origin.push((mating, mating == next));
            prior[animal] += known(pair).map(|parent| prior[parent]).sum::<f64>() / 4.0;
        }
        Self { prior, ..matings }
    }

    fn beliefs(&self, from_records: Matrix, covariance: &Matrix) -> Beliefs {
        let zeros = |rows: usize| Matrix::zeros(rows, from_records.cols());
        Beliefs {
            total: from_records.clone(),
            downward: Matrix::from_fn(from_records.rows(), from_records.cols(), |animal, at| {
                self.prior[animal] * covariance.data()[at]
            }),
            upward: zeros(from_records.rows()),
            litter: zeros(self.parents.len()),
            to_parent: [zeros(self.parents.len()), zeros(self.parents.len())],
            reliability: Matrix::zeros(from_records.rows(), covariance.rows()),
            from_records,
        }
    }

    /// `from_records` has a block of information per animal, and `covariance` is the genetic one.
    pub fn forward(
        &self,
        from_records: Matrix,
        covariance: &Matrix,
        progress: &Progress,
    ) -> Result<Propagated> {
        let mut beliefs = self.beliefs(from_records, covariance);
        self.settle(&mut beliefs, covariance, None, progress)?;
        Ok(Propagated {
            without_parents: beliefs.total.column(0),
            reliability: beliefs.reliability,
        })
    }

    /// The information, in units of 1/σ²u and never negative, that makes the animals with a target
    /// reach it. The others have none. Each sweep gives an animal what its target still lacks,
    /// which needs no outer loop.
    pub fn reverse(&self, targets: &[Option<f64>], progress: &Progress) -> Result<Vec<f64>> {
        let unit = Matrix::identity(1);
        let mut beliefs = self.beliefs(Matrix::zeros(targets.len(), 1), &unit);
        self.settle(&mut beliefs, &unit, Some(targets), progress)?;
        Ok(beliefs.from_records.into_data())
    }

    fn settle(
        &self,
        beliefs: &mut Beliefs,
        covariance: &Matrix,
        targets: Option<&[Option<f64>]>,
        progress: &Progress,
    ) -> Result<()> {
        let most_sweeps = if targets.is_some() { 200 } else { 30 };
        for _ in 0..most_sweeps {
            progress.check()?;
            if with_width!(
                covariance.rows(),
                sweep(self, beliefs, covariance.data(), targets)
            ) < SETTLED
            {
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
    let parts = [0, 1, 2, 3].map(|part| part * block..(part + 1) * block);
    let [a, b, rest, scratch] = space.get_disjoint_mut(parts).expect("four parts");
    let mut sweep = Sweep {
        size,
        matings,
        beliefs,
        covariance,
        rest,
        scratch,
    };

    for animal in (0..matings.origin.len()).rev() {
        if let Some(target) = targets.and_then(|targets| targets[animal]) {
            sweep.approach(animal, target);
        }
        sweep.send_up(animal, a, b);
    }
    let mut largest = 0.0f64;
    for animal in 0..matings.origin.len() {
        largest = largest.max(sweep.receive_from_parents(animal, a, b));
    }
    largest
}

/// Its methods are inlined, so that `size` is a constant in them. Their `a` and `b` are blocks to
/// work in.
struct Sweep<'a> {
    size: usize,
    matings: &'a Matings,
    beliefs: &'a mut Beliefs,
    covariance: &'a [f64],
    rest: &'a mut [f64],
    scratch: &'a mut [f64],
}

impl Sweep<'_> {
    /// A quarter of a parent's error variance without one of its matings, into `out`.
    #[inline(always)]
    fn quarter(&mut self, mating: usize, role: usize, out: &mut [f64]) {
        let parent = self.matings.parents[mating][role];
        if parent == NONE {
            return out.fill(0.0);
        }
        out.copy_from_slice(self.beliefs.downward.row(parent as usize));
        self.rest
            .copy_from_slice(self.beliefs.total.row(parent as usize));
        add_scaled(self.rest, -1.0, self.beliefs.to_parent[role].row(mating));
        combine(self.size, out, self.rest, self.scratch);
        for value in out {
            *value /= 4.0;
        }
    }

    /// Gives the animal most of the information that its target still lacks.
    #[inline(always)]
    fn approach(&mut self, animal: usize, target: f64) {
        let beliefs = &mut *self.beliefs;
        let wanted = ((1.0 - target).max(1e-6) * self.matings.prior[animal]).recip();
        let lacking = wanted - beliefs.downward[(animal, 0)].recip() - beliefs.total[(animal, 0)];
        // Whole steps make parents and progeny overshoot in turn.
        let change = (0.7 * lacking).max(-beliefs.from_records[(animal, 0)]);
        beliefs.from_records[(animal, 0)] += change;
        beliefs.total[(animal, 0)] += change;
    }

    /// From the animal to its parents' mating, and after the whole litter from there to the
    /// parents.
    #[inline(always)]
    fn send_up(&mut self, animal: usize, a: &mut [f64], b: &mut [f64]) {
        let (mating, is_first) = self.matings.origin[animal];
        let mating = mating as usize;
        a.copy_from_slice(self.beliefs.total.row(animal));
        for (sampling, entry) in b.iter_mut().zip(self.covariance) {
            *sampling = self.matings.sampling[animal] * entry;
        }
        combine(self.size, a, b, self.scratch);
        replace(
            self.beliefs.upward.row_mut(animal),
            a,
            self.beliefs.litter.row_mut(mating),
        );
        if !is_first {
            return;
        }

        for (role, parent) in self.matings.parents[mating].into_iter().enumerate() {
            if parent == NONE {
                continue;
            }
            self.quarter(mating, 1 - role, b);
            a.copy_from_slice(self.beliefs.litter.row(mating));
            combine(self.size, a, b, self.scratch);
            for value in a.iter_mut() {
                *value /= 4.0;
            }
            let total = self.beliefs.total.row_mut(parent as usize);
            replace(self.beliefs.to_parent[role].row_mut(mating), a, total);
        }
    }

    /// Returns the largest change of the animal's reliabilities.
    #[inline(always)]
    fn receive_from_parents(&mut self, animal: usize, a: &mut [f64], b: &mut [f64]) -> f64 {
        let size = self.size;
        let mating = self.matings.origin[animal].0 as usize;
        self.quarter(mating, 0, a);
        self.quarter(mating, 1, b);
        add_scaled(a, 1.0, b);

        // The parent average, given the litter mates; then the Mendelian sampling.
        b.copy_from_slice(self.beliefs.litter.row(mating));
        add_scaled(b, -1.0, self.beliefs.upward.row(animal));
        combine(size, a, b, self.scratch);
        add_scaled(a, self.matings.sampling[animal], self.covariance);
        self.beliefs.downward.row_mut(animal).copy_from_slice(a);

        combine(size, a, self.beliefs.total.row(animal), self.scratch);
        let mut largest = 0.0f64;
        for (j, reliability) in self
            .beliefs
            .reliability
            .row_mut(animal)
            .iter_mut()
            .enumerate()
        {
            let prior = self.matings.prior[animal] * self.covariance[j * (size + 1)];
            let new = (1.0 - a[j * (size + 1)] / prior).max(0.0);
            largest = largest.max((new - *reliability).abs());
            *reliability = new;
        }
        largest
    }
}

/// Replaces a message, and keeps the sum that it is part of.
#[inline(always)]
fn replace(message: &mut [f64], new: &[f64], sum: &mut [f64]) {
    for ((sum, old), new) in sum.iter_mut().zip(message).zip(new) {
        *sum += new - *old;
        *old = *new;
    }
}
