//! The two sweeps over a pedigree. Where many animals follow each other without a parent among
//! them, as the births of a year do, threads share them out. Every sum keeps its order.

use std::ops::Range;

use rayon::prelude::*;

use crate::genetics::inputs::pedigree::{NONE, Parents, prefetch_ahead, prefetch_parents};
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::{AHEAD, add_row, add_short_row, prefetch_row};
use crate::numerics::{ranges, vectorised, with_width};

/// Cohorts begin at multiples of this.
const STEP: usize = 256;
/// Fewer animals are not worth waking a thread for.
const FEWEST: usize = 16 * STEP;

/// Animals that follow each other.
struct Cohort {
    animals: Range<usize>,
    /// Whether all their parents come before the first of them.
    is_independent: bool,
}

fn cohorts(parents: &[Parents]) -> Vec<Cohort> {
    let mut runs = Vec::<Cohort>::new();
    if parents.len() < 2 * FEWEST || rayon::current_num_threads() == 1 {
        return vec![Cohort {
            animals: 0..parents.len(),
            is_independent: false,
        }];
    }
    for animals in ranges(parents.len(), STEP) {
        // `NONE` wraps to 0.
        let all = parents[animals.clone()].as_flattened().iter();
        let reach = vectorised(
            #[inline(always)]
            || all.fold(0, |reach, parent| parent.wrapping_add(1).max(reach)),
        ) as usize;
        match runs.last_mut() {
            Some(run) if reach <= run.animals.start => run.animals.end = animals.end,
            _ => runs.push(Cohort {
                is_independent: reach <= animals.start,
                animals,
            }),
        }
    }

    let mut cohorts = Vec::<Cohort>::new();
    for mut run in runs {
        run.is_independent &= run.animals.len() >= FEWEST;
        match cohorts.last_mut() {
            Some(last) if !last.is_independent && !run.is_independent => {
                last.animals.end = run.animals.end
            }
            _ => cohorts.push(run),
        }
    }
    cohorts
}

/// What the rows from `first` on are multiplied by, before they get their parents' part.
#[derive(Clone, Copy)]
pub struct Scales<'a> {
    pub first: usize,
    pub by_node: &'a [f64],
}

impl Scales<'_> {
    #[inline(always)]
    fn apply(self, animal: usize, row: &mut [f64]) {
        if animal >= self.first {
            for value in row {
                *value *= self.by_node[animal];
            }
        }
    }
}

/// T⁻¹·v: each animal gets half of what its parents have.
pub fn descend(parents: &[Parents], v: Matrix) -> Matrix {
    descend_scaled(
        parents,
        Scales {
            first: usize::MAX,
            by_node: &[],
        },
        v,
    )
}

pub fn descend_scaled(parents: &[Parents], scales: Scales, mut v: Matrix) -> Matrix {
    let width = v.cols();
    for Cohort {
        animals,
        is_independent,
    } in cohorts(parents)
    {
        if !is_independent || width == 0 {
            with_width!(width, down_in_turn(parents, scales, animals, v.data_mut()));
            continue;
        }
        let (earlier, later) = v.data_mut().split_at_mut(animals.start * width);
        let parts = later[..animals.len() * width]
            .par_chunks_mut(FEWEST / 4 * width)
            .enumerate();
        parts.for_each(|(part, rows)| {
            let first = animals.start + part * FEWEST / 4;
            with_width!(
                width,
                down_from_earlier(parents, scales, first, earlier, rows)
            );
        });
    }
    v
}

// Plain loops, here and below: a closure would not be inlined, and would lose the constant width.
#[inline(always)]
fn down_in_turn(
    width: usize,
    parents: &[Parents],
    scales: Scales,
    animals: Range<usize>,
    v: &mut [f64],
) {
    for animal in animals {
        prefetch_ahead(parents, animal, v, width);
        scales.apply(animal, &mut v[animal * width..][..width]);
        for parent in parents[animal] {
            if parent != NONE {
                add_row(v, width, animal, 0.5, parent as usize);
            }
        }
    }
}

#[inline(always)]
fn down_from_earlier(
    width: usize,
    parents: &[Parents],
    scales: Scales,
    first: usize,
    earlier: &[f64],
    rows: &mut [f64],
) {
    for (animal, row) in (first..parents.len()).zip(rows.chunks_exact_mut(width)) {
        prefetch_ahead(parents, animal, earlier, width);
        scales.apply(animal, row);
        for parent in parents[animal] {
            if parent != NONE {
                add_short_row(row, 0.5, &earlier[parent as usize * width..][..width]);
            }
        }
    }
}

/// T⁻ᵀ·v: each parent gets half of what its progeny have.
pub fn ascend(parents: &[Parents], mut v: Matrix) -> Matrix {
    let width = v.cols();
    for Cohort {
        animals,
        is_independent,
    } in cohorts(parents).into_iter().rev()
    {
        if !is_independent || width == 0 {
            with_width!(width, up_in_turn(parents, animals, v.data_mut()));
            continue;
        }
        let of_cohort = &parents[animals.clone()];
        let (mut earlier, rows) = v.data_mut().split_at_mut(animals.start * width);
        let mut shares = Vec::new();
        for lowest in first_parents(of_cohort) {
            shares.push((
                lowest,
                earlier.split_off_mut(lowest * width..).unwrap_or_default(),
            ));
        }
        shares.into_par_iter().for_each(|(lowest, sums)| {
            with_width!(width, up_to_some(of_cohort, rows, lowest, sums))
        });
    }
    v
}

/// T⁻ᵀ·v on one thread, where v is 0 but for some animals. They are given rising, with all their
/// ancestors.
pub fn ascend_from(parents: &[Parents], animals: &[u32], mut v: Matrix) -> Matrix {
    #[inline(always)]
    fn up(width: usize, parents: &[Parents], animals: &[u32], v: &mut [f64]) {
        for (at, &animal) in animals.iter().enumerate().rev() {
            let ahead = animals[at.saturating_sub(AHEAD)] as usize;
            prefetch_parents(parents.get(ahead), v, width);
            pass_to_parents(width, parents, animal as usize, v);
        }
    }

    with_width!(v.cols(), up(parents, animals, v.data_mut()));
    v
}

/// Where each thread's parents begin, falling, so that all have about as many links.
fn first_parents(parents: &[Parents]) -> Vec<usize> {
    let sampled = parents.iter().step_by(parents.len() / STEP).flatten();
    let mut sample = Vec::from_iter(
        sampled
            .filter(|&&parent| parent != NONE)
            .map(|&parent| parent as usize),
    );
    sample.sort_unstable();
    let threads = rayon::current_num_threads();
    let cuts = (1..threads)
        .rev()
        .filter_map(|thread| sample.get(thread * sample.len() / threads).copied());
    cuts.chain([0]).collect()
}

#[inline(always)]
fn up_in_turn(width: usize, parents: &[Parents], animals: Range<usize>, v: &mut [f64]) {
    for animal in animals.rev() {
        prefetch_parents(parents.get(animal.wrapping_sub(AHEAD)), v, width);
        pass_to_parents(width, parents, animal, v);
    }
}

#[inline(always)]
fn pass_to_parents(width: usize, parents: &[Parents], animal: usize, v: &mut [f64]) {
    for parent in parents[animal] {
        if parent != NONE {
            add_row(v, width, parent as usize, 0.5, animal);
        }
    }
}

/// `sums` are the rows of some parents, from `lowest` on.
#[inline(always)]
fn up_to_some(width: usize, parents: &[Parents], rows: &[f64], lowest: usize, sums: &mut [f64]) {
    let count = (sums.len() / width) as u32;
    let mut links = [[0u32; 2]; 2 * STEP];
    for first in (0..parents.len()).step_by(STEP).rev() {
        // Whose link it is cannot be foreseen, so they are picked out without a branch.
        let mut found = 0;
        for animal in (first..parents.len().min(first + STEP)).rev() {
            for parent in parents[animal] {
                let at = parent.wrapping_sub(lowest as u32);
                links[found % (2 * STEP)] = [at, animal as u32];
                found += usize::from(at < count);
            }
        }

        for link in 0..found {
            prefetch_row(sums, width, links[(link + AHEAD) % (2 * STEP)][0]);
            let [at, animal] = links[link];
            add_short_row(
                &mut sums[at as usize * width..][..width],
                0.5,
                &rows[animal as usize * width..][..width],
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::numerics::seeded;

    #[test]
    fn threads_give_exactly_the_sums_of_one() {
        let mut random = seeded(1);
        // Years of 9,000 births, with a stretch in the middle where parents come just before.
        let mut parent = |animal: u32| match animal {
            ..9000 => NONE,
            20_000..21_000 => animal - random.random_range(1..50),
            _ if random.random_bool(0.1) => NONE,
            _ => random.random_range(0..animal / 9000 * 9000),
        };
        let parents = Vec::from_iter((0..50_000).map(|animal| [parent(animal), parent(animal)]));
        let by_node = Vec::from_iter((0..50_000).map(|animal| 0.5 + f64::from(animal % 3)));
        let on = |threads: usize| {
            rayon::ThreadPoolBuilder::new()
                .num_threads(threads)
                .build()
                .unwrap()
        };
        assert!(
            on(3)
                .install(|| cohorts(&parents))
                .iter()
                .filter(|cohort| cohort.is_independent)
                .count()
                >= 4
        );

        for width in [1, 7] {
            let v = Matrix::random(parents.len(), width, &mut seeded(2));
            let both = || {
                descend_scaled(
                    &parents,
                    Scales {
                        first: 10,
                        by_node: &by_node,
                    },
                    ascend(&parents, v.clone()),
                )
            };
            assert_eq!(on(1).install(both), on(3).install(both));
        }
    }
}
