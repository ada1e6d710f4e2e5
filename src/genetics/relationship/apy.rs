//! The algorithm for proven and young (Misztal and others, 2014): animals outside a core depend on the core alone.
//!
//! G_apy = G_·c·G_cc⁻¹·G_c· + M, with M the diagonal that restores G_w's own. Its inverse is G_cc⁻¹ on the core
//! plus E'M⁻¹E, with E = [−G_nc·G_cc⁻¹, I]. Both are applied from the packed genotypes: only the factor of G_cc is
//! dense, and the core × non-core block is never stored.

use rand::seq::SliceRandom;

use super::Genomic;
use super::genomic::singular;
use crate::genetics::data::Names;
use crate::genetics::genotypes::Markers;
use crate::genetics::pedigree::{NONE, Population, progeny_counts, renumbering};
use crate::genetics::request::{Core, CorePool};
use crate::numerics::dense::{Cholesky, add_cross_product, eigen};
use crate::numerics::lanczos::{count_explaining, sampled_spectrum};
use crate::numerics::matrix::Matrix;
use crate::numerics::{ranges, seeded};
use crate::problem::{Problem, Result, some_of};
use crate::progress::Progress;

pub struct Apy {
    /// Places among the genotyped animals.
    pub core: Vec<u32>,
    pub core_markers: Markers,
    pub factor: Cholesky,
    /// M; 0 in the core.
    pub own_variance: Vec<f64>,
}

impl Apy {
    pub fn new(genomic: &Genomic, core: Vec<u32>, ids: &Names, progress: &Progress) -> Result<Self> {
        let core_markers = genomic.markers.select(&core);
        let mut dense = core_markers.relationships().scaled(1.0 - genomic.weight);
        genomic.subset.add_block(&mut dense, genomic.weight, &core, &core, progress)?;
        let factor = Cholesky::new(dense).ok_or_else(|| singular("G of the core"))?;
        let mut apy = Self { core, core_markers, factor, own_variance: vec![0.0; genomic.len()] };
        let others = apy.others();
        for part in ranges(others.len(), 2048) {
            progress.advance(part.start, others.len())?;
            let mut reduced = apy.factor.forward(apy.block(genomic, &others[part.clone()])?);
            reduced.data_mut().iter_mut().for_each(|value| *value *= *value);
            for (&animal, explained) in others[part].iter().zip(reduced.column_sums()) {
                apy.own_variance[animal as usize] = genomic.diagonal[animal as usize] - explained;
            }
        }
        let determined =
            others.iter().map(|&at| at as usize).filter(|&at| apy.own_variance[at] <= 1e-9 * genomic.diagonal[at]);
        let determined: Vec<&str> = determined.map(|at| ids.get(genomic.nodes[at] as usize)).collect();
        if determined.is_empty() {
            Ok(apy)
        } else {
            Err(singular("G by APY, in which the core explains some animals wholly,").about(determined))
        }
    }

    pub fn core_size(&self) -> usize {
        self.core.len()
    }

    pub fn numbers(&self) -> usize {
        self.core.len().pow(2) + self.core_markers.calls.bytes() as usize / 8
    }

    fn others(&self) -> Vec<u32> {
        let places = renumbering(&self.core, self.own_variance.len());
        (0..places.len() as u32).filter(|&animal| places[animal as usize] == NONE).collect()
    }

    /// The core's rows of G_w for some animals.
    fn block(&self, genomic: &Genomic, animals: &[u32]) -> Result<Matrix> {
        let mut block =
            self.core_markers.relationships_with(&genomic.markers.select(animals)).scaled(1.0 - genomic.weight);
        genomic.subset.add_block(&mut block, genomic.weight, &self.core, animals, &Progress::default())?;
        Ok(block)
    }

    /// G_c·v.
    fn to_core(&self, genomic: &Genomic, v: &Matrix) -> Matrix {
        let markers = self.core_markers.times(&genomic.markers.effects(v)).scaled(1.0 - genomic.weight);
        markers.plus(genomic.weight, &genomic.subset.times(v).gather(&self.core))
    }

    /// G_·c·v.
    fn spread_from_core(&self, genomic: &Genomic, v: &Matrix) -> Matrix {
        let markers = genomic.markers.times(&self.core_markers.effects(v)).scaled(1.0 - genomic.weight);
        markers.plus(genomic.weight, &genomic.subset.times(&v.scatter(&self.core, genomic.len())))
    }

    /// G_cc⁻¹ times the core's values, and 0 for the others.
    pub fn core_solution(&self, values: &Matrix) -> Matrix {
        self.factor.solve(values.gather(&self.core)).scatter(&self.core, values.rows())
    }

    pub fn times(&self, genomic: &Genomic, v: &Matrix) -> Matrix {
        let through_core = self.spread_from_core(genomic, &self.factor.solve(self.to_core(genomic, v)));
        through_core.plus(1.0, &v.clone().scale_rows(|i| self.own_variance[i]))
    }

    pub fn inverse_times(&self, genomic: &Genomic, v: &Matrix) -> Matrix {
        let core = v.gather(&self.core);
        let unexplained = v.clone().plus(-1.0, &self.spread_from_core(genomic, &self.factor.solve(core.clone())));
        let mut out =
            unexplained.scale_rows(|i| if self.own_variance[i] > 0.0 { self.own_variance[i].recip() } else { 0.0 });
        let on_core = self.factor.solve(core.plus(-1.0, &self.to_core(genomic, &out)));
        out.add_at(&self.core, &on_core);
        out
    }

    pub fn dense_inverse(&self, genomic: &Genomic, progress: &Progress) -> Result<Matrix> {
        let (mut dense, mut on_core) =
            (Matrix::zeros(genomic.len(), genomic.len()), self.factor.clone().into_inverse());
        for part in self.others().chunks(1024) {
            progress.check()?;
            let variance = |i: usize| self.own_variance[part[i] as usize];
            let regressions = self.factor.solve(self.block(genomic, part)?).transposed();
            for (i, animal) in part.iter().map(|&animal| animal as usize).enumerate() {
                dense[(animal, animal)] = variance(i).recip();
                for (&member, regression) in self.core.iter().zip(regressions.row(i)) {
                    dense[(animal, member as usize)] = -regression / variance(i);
                    dense[(member as usize, animal)] = -regression / variance(i);
                }
            }
            add_cross_product(&mut on_core, &regressions.scale_rows(|i| variance(i).sqrt().recip()));
        }
        for (i, &row) in self.core.iter().enumerate() {
            self.core
                .iter()
                .enumerate()
                .for_each(|(j, &col)| dense[(row as usize, col as usize)] = on_core[(i.min(j), i.max(j))]);
        }
        Ok(dense)
    }
}

/// The core that a rule picks, as places among the genotyped animals.
pub fn choose_core(rule: &Core, genomic: &Genomic, population: &Population, recorded: &Names) -> Result<Vec<u32>> {
    const PATH: &str = "method.core";
    let node = |animal: u32| genomic.nodes[animal as usize] as usize;
    let is_recorded = |animal: u32| recorded.find(population.ids.get(node(animal))).is_some();
    let animals = 0..genomic.len() as u32;
    let mut core: Vec<u32> = if let Some(listed) = &rule.animals {
        let places = renumbering(&genomic.nodes, population.len());
        let place = |id: &String| population.find_animal(id).map(|node| places[node]).filter(|&place| place != NONE);
        let absent: Vec<&String> = listed.iter().filter(|id| place(id).is_none()).collect();
        if !absent.is_empty() {
            let detail = format!("core animals without a genotype that passed QC: {}", some_of(&absent));
            return Err(Problem::data(detail).at(format!("{PATH}.animals")).about(absent));
        }
        listed.iter().filter_map(place).collect()
    } else if rule.recorded || rule.sires_with_progeny.is_some() {
        let sired = progeny_counts(&population.parents.iter().map(|&[sire, _]| [sire, NONE]).collect::<Vec<_>>());
        let is_proven = |animal: u32| rule.sires_with_progeny.is_some_and(|least| sired[node(animal)] >= least.max(1));
        animals.filter(|&animal| is_proven(animal) || (rule.recorded && is_recorded(animal))).collect()
    } else {
        let progeny = progeny_counts(&population.parents);
        let is_young = |animal: u32| progeny[node(animal)] == 0 && !is_recorded(animal);
        let mut pool: Vec<u32> =
            animals.filter(|&animal| rule.among != Some(CorePool::Young) || is_young(animal)).collect();
        if let Some(size) = rule.random.filter(|&size| size > pool.len()) {
            let detail = format!("a core of {size} was asked for, but there are {} animals to choose from", pool.len());
            return Err(Problem::data(detail).at(format!("{PATH}.random")));
        }
        // By identifier, so that the draw does not depend on the order of the files.
        pool.sort_by_key(|&animal| population.ids.get(node(animal)));
        pool.shuffle(&mut seeded(rule.seed.unwrap_or(1)));
        pool.truncate(rule.random.unwrap_or_else(|| dimension(&genomic.markers)));
        pool
    };
    core.sort_unstable();
    core.dedup();
    if core.is_empty() {
        Err(Problem::data("no genotyped animal meets the rule for the core").at(PATH))
    } else {
        Ok(core)
    }
}

/// The number of eigenvalues that explain 98% of G.
fn dimension(markers: &Markers) -> usize {
    let spectrum = match markers.animals() {
        ..=2000 => eigen(&markers.relationships()).0.into_iter().map(|value| (value, 1.0)).collect(),
        size => sampled_spectrum(size, |v| markers.times(&markers.effects(v))),
    };
    count_explaining(spectrum, 0.98)
}
