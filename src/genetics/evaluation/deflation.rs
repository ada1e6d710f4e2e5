//! Deflation by subdomains (Vandenplas and others, 2018): for each trait one subdomain of all that is not a marker,
//! and for each term and trait one per set of markers; SNPs are drawn at random, components taken in order.
//!
//! With Z_d the subdomains' indicators and E = Z_d'CZ_d, each preconditioned residual gets the coarse correction
//! z ← z + Z_d·E⁻¹·Z_d'(r − C·z). Started from a corrected x, this gives the paper's iterates, and needs no loop
//! of its own. E is built many subdomains at a time, from products with the genotypes alone.

use rand::seq::SliceRandom;

use super::Equations;
use crate::genetics::model::MixedModel;
use crate::genetics::pedigree::NONE;
use crate::genetics::relationship::{Form, explained_times};
use crate::numerics::cg::Operator;
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::sparse::{self, Sparse, Triplets};
use crate::numerics::{ranges, seeded};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

pub struct Deflation {
    subdomains: Subdomains,
    galerkin: Cholesky,
}

struct Subdomains {
    /// Each equation's subdomain.
    of: Vec<u32>,
    count: usize,
}

impl Subdomains {
    fn sums(&self, v: &[f64]) -> Matrix {
        Matrix::from_slice(v, 1).scatter(&self.of, self.count)
    }
}

impl Deflation {
    pub fn new(equations: &Equations, size: usize, progress: &Progress) -> Result<Self> {
        let (model, width) = (equations.model, equations.model.width());
        let (traits, genomic) = (
            model.design.traits.len(),
            model.relationships.genomic.as_deref().expect("DPCG is planned only with markers"),
        );
        let mut set_of: Vec<u32> = (0..genomic.features()).map(|marker| (marker / size) as u32).collect();
        if !matches!(genomic.form, Form::Components { .. }) {
            set_of.shuffle(&mut seeded(1));
        }
        let sets = set_of.len().div_ceil(size);
        let place = |set: usize, component: usize| traits + component * sets + set;
        let mut of: Vec<u32> = (0..equations.marker_start()).map(|equation| (equation % traits) as u32).collect();
        of.extend(
            set_of.iter().flat_map(|&set| (0..width).map(move |component| place(set as usize, component) as u32)),
        );
        let subdomains = Subdomains { of, count: traits + sets * width };

        // Only the upper triangle is filled.
        let mut galerkin = Matrix::zeros(subdomains.count, subdomains.count);
        for own in 0..traits {
            let mut indicator: Vec<f64> =
                subdomains.of.iter().map(|&subdomain| f64::from(subdomain as usize == own)).collect();
            let mut image = vec![0.0; indicator.len()];
            equations.clear_idle(&mut indicator);
            equations.apply(&indicator, &mut image);
            galerkin.row_mut(own).copy_from_slice(subdomains.sums(&image).data());
        }
        let pairs: Vec<(usize, usize)> = (0..width).flat_map(|i| (i..width).map(move |j| (i, j))).collect();
        let information: Vec<Sparse> = pairs.iter().map(|&pair| genotyped_information(model, pair)).collect();
        for part in ranges(sets, 128) {
            progress.advance(part.start, sets)?;
            let members = Matrix::from_fn(set_of.len(), part.len(), |marker, j| {
                f64::from(set_of[marker] as usize == part.start + j)
            });
            let scores = genomic.features_times(&members);
            let explained = explained_times(&model.relationships.additive, genomic, &scores);
            for (&(i, j), information) in pairs.iter().zip(&information) {
                let precision = model.design.genetic.precision[(i, j)];
                let on_markers =
                    genomic.features_transposed_times(&sparse::times(information, &scores).plus(precision, &explained));
                let block = on_markers.plus(precision / (1.0 - genomic.weight), &members).scatter(&set_of, sets);
                galerkin.add_block((place(0, i), place(part.start, j)), 1.0, &block);
            }
        }
        galerkin.mirror(|_, upper| upper);
        let singular =
            || Problem::new(Code::NotPositiveDefinite, "the Galerkin matrix is singular: use the solver pcg2");
        Ok(Self { galerkin: Cholesky::new(galerkin).ok_or_else(singular)?, subdomains })
    }

    /// x ← x + Z_d·E⁻¹·Z_d'(b − C·x).
    pub fn correct(&self, equations: &Equations, b: &[f64], x: &mut [f64]) {
        let mut image = vec![0.0; x.len()];
        equations.apply(x, &mut image);
        let coarse = self.galerkin.solve(self.subdomains.sums(b).plus(-1.0, &self.subdomains.sums(&image))).into_data();
        x.iter_mut().zip(&self.subdomains.of).for_each(|(x, &subdomain)| *x += coarse[subdomain as usize]);
        equations.clear_idle(x);
    }
}

/// The block of W'R⁻¹W among genotyped animals for two of the genetic terms × traits.
fn genotyped_information(model: MixedModel, (i, j): (usize, usize)) -> Sparse {
    let (design, rows) = (model.design, model.relationships.genotype_rows());
    let (traits, count) = (design.traits.len(), rows.iter().filter(|&&row| row != NONE).count());
    let (left, right) = (&design.genetic.effect.terms[i / traits], &design.genetic.effect.terms[j / traits]);
    let mut entries = Triplets::new((count, count));
    for record in 0..design.records() {
        let Some(((a, x), (b, y))) = left.at(record).zip(right.at(record)) else { continue };
        if rows[a] != NONE && rows[b] != NONE {
            let (precision, weight) = design.residual.precision(record);
            let entry = weight
                * x
                * y
                * left.applies[i % traits]
                * right.applies[j % traits]
                * precision[i % traits * traits + j % traits];
            entries.add_triplet(rows[a] as usize, rows[b] as usize, entry);
        }
    }
    entries.to_csr()
}
