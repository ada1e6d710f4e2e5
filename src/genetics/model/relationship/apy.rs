//! The algorithm for proven and young (Misztal and others, 2014): animals outside a core depend on
//! the core alone.
//!
//! G_apy = G_·c·G_cc⁻¹·G_c· + M, with M the diagonal that restores G_w's own. Its inverse is G_cc⁻¹
//! on the core plus E'M⁻¹E, with E = [−G_nc·G_cc⁻¹, I]. Both are applied from the packed genotypes:
//! only the factor of G_cc is dense, and the core × non-core block is never stored.

use super::blend::{Blend, singular};
use crate::genetics::inputs::genotypes::Markers;
use crate::genetics::inputs::pedigree::{NONE, renumbering};
use crate::numerics::dense::{Cholesky, add_cross_product};
use crate::numerics::matrix::Matrix;
use crate::numerics::ranges;
use crate::problem::Result;
use crate::progress::Progress;

pub struct Apy {
    /// Rows among the genotyped animals.
    pub core: Vec<u32>,
    pub core_markers: Markers,
    pub factor: Cholesky,
    /// M: what the core leaves of each animal's variance; 0 in the core.
    pub unexplained_variance: Vec<f64>,
}

impl Apy {
    /// `diagonal` is that of G_w, and `id_of` names a genotyped animal.
    pub fn new<'a>(
        blend: Blend,
        diagonal: &[f64],
        core: Vec<u32>,
        id_of: impl Fn(usize) -> &'a str,
        progress: &Progress,
    ) -> Result<Self> {
        let core_markers = blend.markers.select(&core);
        let of_core = blend.block(core_markers.relationships()?, &core, &core, progress)?;
        let factor = Cholesky::new(of_core).ok_or_else(|| singular("G of the core"))?;
        let mut apy = Self {
            core,
            core_markers,
            factor,
            unexplained_variance: vec![0.0; diagonal.len()],
        };

        let others = apy.others();
        let mut determined = Vec::new();
        for part in ranges(others.len(), 2048) {
            progress.advance(part.start, others.len())?;
            let animals = &others[part];
            let mut squares = apy.factor.forward(apy.block(blend, animals)?);
            for value in squares.data_mut() {
                *value *= *value;
            }
            for (&animal, explained) in animals.iter().zip(squares.column_sums()) {
                let animal = animal as usize;
                apy.unexplained_variance[animal] = diagonal[animal] - explained;
                if apy.unexplained_variance[animal] <= 1e-9 * diagonal[animal] {
                    determined.push(id_of(animal));
                }
            }
        }

        if !determined.is_empty() {
            return Err(
                singular("G by APY, in which the core explains some animals wholly,")
                    .about(determined),
            );
        }
        Ok(apy)
    }

    pub fn core_size(&self) -> usize {
        self.core.len()
    }

    pub fn numbers(&self) -> usize {
        self.core.len().pow(2) + self.core_markers.bytes() as usize / 8
    }

    fn others(&self) -> Vec<u32> {
        let in_core = renumbering(&self.core, self.unexplained_variance.len());
        (0..in_core.len() as u32)
            .filter(|&animal| in_core[animal as usize] == NONE)
            .collect()
    }

    /// The core's rows of G_w for some animals.
    fn block(&self, blend: Blend, animals: &[u32]) -> Result<Matrix> {
        let genomic = self
            .core_markers
            .relationships_with(&blend.markers.select(animals))?;
        blend.block(genomic, &self.core, animals, &Progress::default())
    }

    /// G_c·v.
    fn core_rows_times(&self, blend: Blend, v: &Matrix) -> Result<Matrix> {
        let genomic = self.core_markers.times(&blend.markers.effects(v)?)?;
        Ok(blend.mix(genomic, &blend.pedigree.times(v).gather(&self.core)))
    }

    /// G_·c·v.
    fn core_columns_times(&self, blend: Blend, v: &Matrix) -> Result<Matrix> {
        let genomic = blend.markers.times(&self.core_markers.effects(v)?)?;
        let padded = v.scatter(&self.core, blend.pedigree.len());
        Ok(blend.mix(genomic, &blend.pedigree.times(&padded)))
    }

    /// G_cc⁻¹ times the core's values, and 0 for the others.
    pub fn core_solution(&self, values: &Matrix) -> Matrix {
        self.factor
            .solve(values.gather(&self.core))
            .scatter(&self.core, values.rows())
    }

    pub fn times(&self, blend: Blend, v: &Matrix) -> Result<Matrix> {
        let on_core = self.factor.solve(self.core_rows_times(blend, v)?);
        let unexplained = v
            .clone()
            .scale_rows(|animal| self.unexplained_variance[animal]);
        Ok(self
            .core_columns_times(blend, &on_core)?
            .plus(1.0, &unexplained))
    }

    pub fn inverse_times(&self, blend: Blend, v: &Matrix) -> Result<Matrix> {
        let of_core = v.gather(&self.core);
        let predicted = self.core_columns_times(blend, &self.factor.solve(of_core.clone()))?;
        let precision = |animal: usize| {
            let variance = self.unexplained_variance[animal];
            if variance > 0.0 {
                variance.recip()
            } else {
                0.0
            }
        };

        let mut out = v.clone().plus(-1.0, &predicted).scale_rows(precision);
        let on_core = self
            .factor
            .solve(of_core.plus(-1.0, &self.core_rows_times(blend, &out)?));
        out.add_at(&self.core, &on_core);
        Ok(out)
    }

    pub fn dense_inverse(&self, blend: Blend, progress: &Progress) -> Result<Matrix> {
        let animals = blend.pedigree.len();
        let mut dense = Matrix::zeros(animals, animals);
        let mut on_core = self.factor.clone().into_inverse();
        for part in self.others().chunks(1024) {
            progress.check()?;
            let variance = |i: usize| self.unexplained_variance[part[i] as usize];
            let regressions = self.factor.solve(self.block(blend, part)?).transposed();
            for (i, animal) in part.iter().map(|&animal| animal as usize).enumerate() {
                dense[(animal, animal)] = variance(i).recip();
                for (&member, regression) in self.core.iter().zip(regressions.row(i)) {
                    dense[(animal, member as usize)] = -regression / variance(i);
                    dense[(member as usize, animal)] = -regression / variance(i);
                }
            }
            add_cross_product(
                &mut on_core,
                &regressions.scale_rows(|i| variance(i).sqrt().recip()),
            );
        }

        for (i, &row) in self.core.iter().enumerate() {
            for (j, &col) in self.core.iter().enumerate() {
                dense[(row as usize, col as usize)] = on_core[(i.min(j), i.max(j))];
            }
        }
        Ok(dense)
    }
}
