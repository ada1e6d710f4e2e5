//! A = T⁻¹DT⁻ᵀ, the relationships that a pedigree implies. Row i of T is 1 at i and −½ at each
//! known parent; D holds the Mendelian sampling variances, after a dense block for the groups. A·v
//! is two sweeps (Colleau), A⁻¹·v one.

use super::sweeps::{Scales, ascend, descend_scaled};
use crate::genetics::inputs::pedigree::inbreeding::Variances;
use crate::genetics::inputs::pedigree::{
    NONE, Parents, known, prefetch_ahead, renumbered, renumbering, with_ancestors,
};
use crate::numerics::matrix::Matrix;
use crate::numerics::sparse::{Sparse, Triplets};
use crate::numerics::vector::add_short_row;
use crate::numerics::with_width;

#[derive(Clone)]
pub struct Additive {
    pub parents: Vec<Parents>,
    /// D; not used for the groups.
    pub sampling: Vec<f64>,
    /// The diagonal of A.
    pub variance: Vec<f64>,
    /// The covariance of the groups, which are the first nodes.
    pub base: Matrix,
    pub base_inverse: Matrix,
}

impl Additive {
    pub fn new(
        parents: Vec<Parents>,
        variances: Variances,
        base: Matrix,
        base_inverse: Matrix,
    ) -> Self {
        Self {
            parents,
            sampling: variances.sampling,
            variance: variances.total,
            base,
            base_inverse,
        }
    }

    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn groups(&self) -> usize {
        self.base.rows()
    }

    pub fn push_founder(&mut self) {
        self.parents.push([NONE; 2]);
        self.sampling.push(1.0);
        self.variance.push(1.0);
    }

    /// A·v.
    pub fn times(&self, v: Matrix) -> Matrix {
        self.second_sweep(ascend(&self.parents, v))
    }

    /// T⁻¹D·v: the second half of A·v.
    pub fn second_sweep(&self, v: Matrix) -> Matrix {
        self.second_sweep_through(&self.parents, v)
    }

    /// The same where unknown parents may be groups.
    pub fn second_sweep_through(&self, parents: &[Parents], mut v: Matrix) -> Matrix {
        let groups = self.base.times(&v.row_range(0..self.groups()));
        v.data_mut()[..groups.data().len()].copy_from_slice(groups.data());
        descend_scaled(
            parents,
            Scales {
                first: self.groups(),
                by_node: &self.sampling,
            },
            v,
        )
    }

    /// A⁻¹·v.
    pub fn inverse_times(&self, v: &Matrix) -> Matrix {
        #[inline(always)]
        fn sweep(width: usize, pedigree: &Additive, v: &[f64], out: &mut [f64]) {
            let mut deviation = vec![0.0; width];
            let deviation = &mut deviation[..width];
            for animal in pedigree.groups()..pedigree.len() {
                prefetch_ahead(&pedigree.parents, animal, v, width);
                prefetch_ahead(&pedigree.parents, animal, out, width);
                let parents = pedigree.parents[animal];
                let precision = pedigree.sampling[animal].recip();
                deviation.copy_from_slice(&v[animal * width..][..width]);
                for parent in known(parents) {
                    add_short_row(deviation, -0.5, &v[parent * width..][..width]);
                }

                add_short_row(&mut out[animal * width..][..width], precision, deviation);
                for parent in known(parents) {
                    add_short_row(
                        &mut out[parent * width..][..width],
                        -0.5 * precision,
                        deviation,
                    );
                }
            }
        }

        let mut out = self
            .base_inverse
            .times(&v.row_range(0..self.groups()))
            .with_rows(self.len());
        with_width!(v.cols(), sweep(self, v.data(), out.data_mut()));
        out
    }

    /// Henderson's contributions to A⁻¹, on both sides of the diagonal. One place may come several
    /// times.
    fn for_each_inverse_entry(&self, mut add: impl FnMut(usize, usize, f64)) {
        let groups = self.groups();
        for at in 0..groups * groups {
            add(at / groups, at % groups, self.base_inverse.data()[at]);
        }

        for animal in groups..self.len() {
            let row = || {
                known(self.parents[animal])
                    .map(|parent| (parent, -0.5))
                    .chain([(animal, 1.0)])
            };
            for (i, a) in row() {
                for (j, b) in row() {
                    add(i, j, a * b / self.sampling[animal]);
                }
            }
        }
    }

    pub fn inverse_diagonal(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.len()];
        self.for_each_inverse_entry(|i, j, value| diagonal[i] += if i == j { value } else { 0.0 });
        diagonal
    }

    /// The lower triangle of the block of A⁻¹ for the given nodes, which are in rising order.
    pub fn inverse_block(&self, nodes: &[u32]) -> Sparse {
        let numbers = renumbering(nodes, self.len());
        let mut entries = Triplets::new((nodes.len(), nodes.len()));
        self.for_each_inverse_entry(|i, j, value| {
            if j <= i && numbers[i] != NONE && numbers[j] != NONE {
                entries.add_triplet(numbers[i] as usize, numbers[j] as usize, value);
            }
        });
        entries.to_csr()
    }

    /// The pedigree of some animals and their ancestors, and each old node's number in it.
    pub fn ancestry(&self, animals: &[u32]) -> (Self, Vec<u32>) {
        let wanted = with_ancestors(&self.parents, animals.iter().copied(), u32::MAX);
        // Groups that nothing descends from are kept out: fixed ones have no variance to invert.
        let groups = if wanted[..self.groups()].contains(&true) {
            self.groups()
        } else {
            0
        };
        let kept: Vec<u32> = (0..self.len() as u32)
            .filter(|&node| (node as usize) < groups || wanted[node as usize])
            .collect();
        let numbers = renumbering(&kept, self.len());
        let pick = |values: &[f64]| kept.iter().map(|&node| values[node as usize]).collect();

        let block = |matrix: &Matrix| {
            if groups == 0 {
                Matrix::default()
            } else {
                matrix.clone()
            }
        };

        let reduced = Self {
            parents: kept
                .iter()
                .map(|&node| renumbered(self.parents[node as usize], &numbers))
                .collect(),
            sampling: pick(&self.sampling),
            variance: pick(&self.variance),
            base: block(&self.base),
            base_inverse: block(&self.base_inverse),
        };
        (reduced, numbers)
    }
}
