//! The diagonal of A = T⁻¹DT⁻ᵀ, and with it inbreeding and the Mendelian sampling variances D.
//!
//! A_ii = d_i + (A_ss + A_dd)/4 + A_sd/2, and d_i = 1 − (A_ss + A_dd)/4 with an unknown parent
//! counting 0. A_sd comes from Colleau's two sweeps, one column of A per sire, run only over the
//! ancestors of the sire and its mates (Sargolzaei and others). Sires of one generation are
//! independent, and share their sweeps 16 at a time.

use rayon::prelude::*;

use super::{NONE, Parents, known};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

const LANES: usize = 16;

pub struct Variances {
    /// D.
    pub sampling: Vec<f64>,
    /// The diagonal of A.
    pub total: Vec<f64>,
}

/// `base` is the covariance of the first nodes, which are groups. With `sampling`, D is given
/// instead of derived.
pub fn variances(
    parents: &[Parents],
    base: &Matrix,
    sampling: Option<Vec<f64>>,
    progress: &Progress,
) -> Result<Variances> {
    let count = parents.len();
    let mut generation = vec![0u32; count];
    for animal in 0..count {
        generation[animal] = known(parents[animal])
            .map(|parent| generation[parent] + 1)
            .max()
            .unwrap_or(0);
    }

    let mut animals: Vec<u32> = (base.rows() as u32..count as u32).collect();
    animals.par_sort_by_key(|&animal| generation[animal as usize]);
    let mut by_sire: Vec<u32> = animals
        .iter()
        .copied()
        .filter(|&animal| !parents[animal as usize].contains(&NONE))
        .collect();
    let sire_of = |animal: &u32| parents[*animal as usize][0];
    by_sire.par_sort_by_key(|animal| (generation[sire_of(animal) as usize], sire_of(animal)));

    let derive = sampling.is_none();
    let mut found = Variances {
        sampling: sampling.unwrap_or_else(|| vec![1.0; count]),
        total: vec![0.0; count],
    };
    found.total[..base.rows()].copy_from_slice(&base.diagonal());

    let mut parent_covariance = vec![0.0; count];
    let mut animals = animals.into_iter().peekable();
    let mut rest = &by_sire[..];
    let spare = std::sync::Mutex::new(Vec::new());
    for level in 0..=generation.iter().copied().max().unwrap_or(0) {
        while let Some(animal) = animals.next_if(|&animal| generation[animal as usize] == level) {
            let animal = animal as usize;
            let inherited = known(parents[animal])
                .map(|parent| found.total[parent])
                .sum::<f64>()
                / 4.0;
            if derive {
                found.sampling[animal] = 1.0 - inherited;
            }
            found.total[animal] =
                found.sampling[animal] + inherited + parent_covariance[animal] / 2.0;
        }

        let progeny;
        (progeny, rest) = rest
            .split_at(rest.partition_point(|animal| generation[sire_of(animal) as usize] == level));
        let families: Vec<&[u32]> = progeny.chunk_by(|a, b| sire_of(a) == sire_of(b)).collect();
        let batches = families.par_chunks(LANES).map(|families| {
            progress.check()?;
            let mut sweep = spare
                .lock()
                .ok()
                .and_then(|mut spare| spare.pop())
                .unwrap_or_else(|| Sweep::new(count));
            let sampling = |node: usize| found.sampling[node];
            let matings = Matings::of_families(parents, families);
            let covariances = sweep.run(parents, base, &sampling, &matings);
            if let Ok(mut spare) = spare.lock() {
                spare.push(sweep);
            }
            Ok(covariances)
        });

        let covariances = batches.collect::<Result<Vec<_>>>()?.into_iter().flatten();
        for (&animal, covariance) in progeny.iter().zip(covariances) {
            parent_covariance[animal as usize] = covariance;
        }
        progress.advance(by_sire.len() - rest.len(), by_sire.len())?;
    }

    Ok(found)
}

/// The block of A between these sires and dams, given D.
pub fn between(
    parents: &[Parents],
    sampling: &(impl Fn(usize) -> f64 + Sync),
    sires: &[u32],
    dams: &[u32],
) -> Matrix {
    let of_batch = |sweep: &mut Sweep, sires: &[u32]| {
        let mates = (0..sires.len()).flat_map(|lane| dams.iter().map(move |&dam| (lane, dam)));
        let matings = Matings {
            sires: sires.to_vec(),
            mates: mates.collect(),
        };
        sweep.run(parents, &Matrix::default(), sampling, &matings)
    };
    let batches = sires.par_chunks(LANES);
    let rows: Vec<Vec<f64>> = batches
        .map_init(|| Sweep::new(parents.len()), of_batch)
        .collect();
    Matrix::new(sires.len(), dams.len(), rows.concat())
}

/// Up to [`LANES`] sires.
struct Matings {
    sires: Vec<u32>,
    /// Each a sire's lane, and a dam.
    mates: Vec<(usize, u32)>,
}

impl Matings {
    fn of_families(parents: &[Parents], families: &[&[u32]]) -> Self {
        let mut sires = Vec::new();
        let mut mates = Vec::new();
        for (lane, family) in families.iter().enumerate() {
            sires.push(parents[family[0] as usize][0]);
            mates.extend(
                family
                    .iter()
                    .map(|&animal| (lane, parents[animal as usize][1])),
            );
        }
        Self { sires, mates }
    }
}

/// The ancestors of a batch of sires and their mates, numbered locally with parents first. Number 0
/// is the unknown parent.
struct Sweep {
    local: Vec<u32>,
    nodes: Vec<(u32, Parents)>,
    values: Vec<[f64; LANES]>,
}

impl Sweep {
    fn new(count: usize) -> Self {
        Self {
            local: vec![0; count],
            nodes: Vec::new(),
            values: Vec::new(),
        }
    }

    fn visit(&mut self, parents: &[Parents], start: u32, path: &mut Vec<u32>) -> usize {
        if self.local[start as usize] == 0 {
            path.push(start);
        }
        while let Some(&node) = path.last() {
            let pair = parents[node as usize];
            if let Some(&parent) = pair
                .iter()
                .find(|&&parent| parent != NONE && self.local[parent as usize] == 0)
            {
                path.push(parent);
                continue;
            }

            self.local[node as usize] = self.nodes.len() as u32;
            self.nodes.push((
                node,
                pair.map(|parent| {
                    if parent == NONE {
                        0
                    } else {
                        self.local[parent as usize]
                    }
                }),
            ));
            path.pop();
        }

        self.local[start as usize] as usize
    }

    /// A_sd for each mate, in order.
    fn run(
        &mut self,
        parents: &[Parents],
        base: &Matrix,
        sampling: &impl Fn(usize) -> f64,
        matings: &Matings,
    ) -> Vec<f64> {
        let groups = base.rows();
        let mut path = Vec::new();
        for (node, _) in self.nodes.drain(..).skip(1) {
            self.local[node as usize] = 0;
        }

        self.nodes.push((NONE, [0; 2]));
        for group in 0..groups as u32 {
            self.visit(parents, group, &mut path);
        }
        let sires = matings.sires.iter();
        let sires = Vec::from_iter(sires.map(|&sire| self.visit(parents, sire, &mut path)));
        let above_sires = self.nodes.len();
        let mates = matings.mates.iter();
        let dams =
            Vec::from_iter(mates.map(|&(lane, dam)| (lane, self.visit(parents, dam, &mut path))));

        let values = &mut self.values;
        values.clear();
        values.resize(above_sires, [0.0; LANES]);
        for (lane, sire) in sires.into_iter().enumerate() {
            values[sire][lane] = 1.0;
        }

        self.sweep_up(base, sampling);
        self.sweep_down();
        dams.into_iter()
            .map(|(lane, dam)| self.values[dam][lane])
            .collect()
    }

    /// Each ancestor's share in the sires, times its Mendelian sampling variance.
    fn sweep_up(&mut self, base: &Matrix, sampling: &impl Fn(usize) -> f64) {
        let groups = base.rows();
        let values = &mut self.values;
        let above_sires = values.len();
        for (at, &(node, local_parents)) in self
            .nodes
            .iter()
            .enumerate()
            .take(above_sires)
            .skip(1 + groups)
            .rev()
        {
            let share = values[at];
            for parent in local_parents {
                for lane in 0..LANES {
                    values[parent as usize][lane] += share[lane] / 2.0;
                }
            }
            let variance = sampling(node as usize);
            values[at] = share.map(|share| share * variance);
        }

        values[0] = [0.0; LANES];
        let from_groups = base.times(&Matrix::from_slice(
            values[1..=groups].as_flattened(),
            LANES,
        ));
        values[1..=groups]
            .as_flattened_mut()
            .copy_from_slice(from_groups.data());
    }

    /// Each animal's relationships with the sires.
    fn sweep_down(&mut self) {
        let values = &mut self.values;
        for (at, &(_, [sire, dam])) in self.nodes.iter().enumerate().skip(1) {
            let inherited: [f64; LANES] = std::array::from_fn(|lane| {
                (values[sire as usize][lane] + values[dam as usize][lane]) / 2.0
            });
            match values.get_mut(at) {
                Some(sums) => {
                    for lane in 0..LANES {
                        sums[lane] += inherited[lane];
                    }
                }
                None => values.push(inherited),
            }
        }
    }
}
