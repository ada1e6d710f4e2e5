//! The memory that a plan needs, known before the work starts.

use super::{Data, Plan, Shape, fixed_effects};
use crate::genetics::inputs::imputation;
use crate::genetics::inputs::request::{Basis, Model, SolverName, Weight};
use crate::genetics::model::design::Records;
use crate::problem::{Code, Problem, Result};

/// The size of an evaluation before QC.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub animals: usize,
    pub groups: usize,
    pub records: usize,
    pub genotyped: usize,
    pub snps: usize,
    pub traits: usize,
    /// Genetic terms × traits.
    pub values_per_animal: usize,
    /// Of fixed effects, and of random ones that are not genetic.
    pub other_equations: usize,
    /// What the pedigree and the records take as they are loaded.
    pub input_bytes: u64,
    /// What it takes to factor the fixed effects' equations.
    pub fixed_factor_bytes: u64,
}

impl Sizes {
    pub(super) fn new(data: &Data, records: &Records, groups: usize) -> Self {
        let Data {
            herdbook: book,
            phenotypes: table,
            batches,
        } = data;
        let genotyped = batches.iter().map(|(animals, _)| animals).sum();
        let effects = || records.fixed.iter().chain(&records.others);
        let terms = effects()
            .chain([&records.genetic])
            .flat_map(|effect| &effect.terms);
        let per_record: usize = terms
            .map(|term| if term.covariate.is_some() { 12 } else { 4 })
            .sum();
        let texts: usize = table.columns.iter().map(|column| column.bytes()).sum();
        let patterns = records.residual.block_bytes();

        Self {
            fixed_factor_bytes: 0,
            animals: book
                .map_or(0, |book| book.ids.len())
                .max(genotyped)
                .max(records.genetic.levels),
            groups,
            records: records.y.rows(),
            genotyped,
            snps: batches.iter().map(|&(_, snps)| snps).max().unwrap_or(0),
            traits: records.y.cols(),
            values_per_animal: records.genetic.width(),
            other_equations: effects().map(|effect| effect.size()).sum(),
            input_bytes: (texts.max(per_record * records.y.rows())
                + patterns
                + book.map_or(0, |book| book.ids.bytes() + 20 * book.ids.len()))
                as u64,
        }
    }
}

/// Every term keeps a level for each record, and perhaps a covariate. Refuses a model before that
/// is read.
pub(super) fn check_records(model: &Model, rows: usize, limit: u64) -> Result<()> {
    let fixed = model.fixed.iter().flat_map(|effect| {
        let coefficients = effect.basis.as_ref().map_or(1, Basis::size);
        std::iter::repeat_n(!effect.is_plain_class(), coefficients)
    });
    let random = model
        .random
        .iter()
        .flat_map(|effect| effect.all_terms())
        .map(|term| term.covariate.is_some());
    let per_record: u64 = fixed
        .chain(random)
        .map(|has_covariate| if has_covariate { 12 } else { 4 })
        .sum();

    check_fit(
        per_record * rows as u64,
        limit,
        "the model has too many effects for these records",
    )
    .map_err(|problem| problem.at("model"))
}

/// A random core whose size is left to the eigenvalues is seldom larger.
const LIKELY_CORE: usize = 15_000;

impl Plan {
    /// The numbers in dense matrices at the peak, and what they are.
    fn dense_numbers(&self) -> (f64, &'static str) {
        let Sizes {
            genotyped,
            snps,
            values_per_animal,
            ..
        } = self.sizes;
        let animals = genotyped as f64;
        let markers = snps as f64 + 1.0;
        let width = values_per_animal as f64;
        let core = self.request.method.core.as_ref();

        let by_rule = core
            .filter(|core| core.recorded || core.sires_with_progeny.is_some())
            .map(|core| {
                if core.recorded {
                    self.sizes.records
                } else {
                    LIKELY_CORE
                }
            });

        let core = core
            .and_then(|core| core.animals.as_ref().map(Vec::len).or(core.random))
            .or(by_rule)
            .unwrap_or(LIKELY_CORE.min(snps));
        let core = core.min(genotyped) as f64;
        let (form, name) = match self.shape {
            None | Some(Shape::Markers | Shape::Equations) => (0.0, ""),
            Some(Shape::Inverse) => (2.0 * animals * animals, "the dense inverse of G"),
            Some(Shape::Apy) => (core * (core + 3.0 * 2048.0), "G of the core"),
            Some(Shape::Woodbury) => (
                markers * markers + 1024.0 * animals,
                "the dense matrix among SNPs",
            ),
            Some(Shape::Components) => (
                animals.min(markers) * (4.0 * animals.min(markers) + animals),
                "the principal components",
            ),
        };

        let features = if self.shape == Some(Shape::Components) {
            animals.min(markers)
        } else {
            markers
        };
        match self.route.solver {
            // The block is held in two sparse matrices, faer's permuted copy and the factor.
            SolverName::Direct if self.shape.is_some() => (
                form / 2.0 + 4.0 * (animals * width).powi(2),
                "the dense genomic block of the equations",
            ),
            SolverName::Dpcg => {
                let subdomains =
                    width * features / self.request.solver.subdomain_size.unwrap_or(1) as f64;
                (form + subdomains * subdomains, "the Galerkin matrix")
            }
            _ => (form, name),
        }
    }

    /// The ancestors' fractions and matrix, and with repeated records each animal's block and the
    /// wider factor of the fixed effects.
    fn preconditioner_numbers(&self) -> f64 {
        let Sizes {
            animals,
            records,
            traits,
            values_per_animal,
            genotyped,
            snps,
            ..
        } = self.sizes;
        let of_ancestors =
            records * traits + animals * (4 + values_per_animal / 3) + genotyped * snps / 320;
        let of_blocks = animals * values_per_animal.pow(2) / 2 + 2 * records * traits;
        (of_ancestors + if records > animals { of_blocks } else { 0 }) as f64
    }

    /// What indexes, a weight for each trait and a threshold trait add.
    fn further_bytes(&self) -> u64 {
        let model = &self.request.model;
        let Sizes {
            animals,
            records,
            traits,
            values_per_animal,
            input_bytes,
            ..
        } = self.sizes;
        let mut bytes = 16 * animals * model.indexes.len();
        if matches!(model.weight, Some(Weight::ByTrait(_))) {
            bytes += 8 * records * traits;
        }

        // Newton's steps work on a copy of the design, with a covariate for each threshold, and
        // keep the last step's solution.
        for categories in model.categorical.values() {
            bytes += input_bytes as usize + 8 * animals * values_per_animal;
            bytes += records * (12 * categories.len() + 16 * traits + 24);
        }

        bytes as u64
    }

    /// Bytes at the peak, at full speed.
    pub fn memory(&self) -> u64 {
        let Sizes {
            genotyped, snps, ..
        } = self.sizes;
        let calls = (genotyped.next_multiple_of(256) * snps.next_multiple_of(256)) as f64;
        self.memory_without_calls() + (0.28 * calls) as u64
    }

    /// The part of that which the solver's vectors and its preconditioner take.
    pub fn solver_memory(&self) -> u64 {
        let sizes = &self.sizes;
        let width = sizes.values_per_animal as f64;
        let by_node = sizes.animals as f64 * width;
        let by_record = (sizes.records * sizes.traits) as f64;
        let unknowns = by_node + sizes.other_equations as f64;
        let vectors = match self.route.solver {
            SolverName::RecordCg => {
                9.0 * by_record
                    + 3.0 * by_node
                    + 12.0 * sizes.other_equations as f64
                    + self.preconditioner_numbers()
            }
            SolverName::Direct => 30.0 * unknowns * width,
            _ => 3.0 * by_record + (10.0 + width) * unknowns,
        };
        (8.0 * vectors) as u64
    }

    /// What must fit: the calls are mapped, and what memory lacks of them is read from the disk.
    /// The factor of the direct solver is measured, and checked, once its pattern is known.
    pub fn memory_without_calls(&self) -> u64 {
        let sizes = &self.sizes;
        let animals = sizes.animals as f64;
        let width = sizes.values_per_animal as f64;
        let relationships =
            90.0 * animals + 400.0 * sizes.snps as f64 + 2000.0 * sizes.genotyped as f64;
        let groups = 3.0 * (sizes.groups as f64 * width).powi(2);
        let solving = (8.0 * (groups + self.dense_numbers().0) + relationships) as u64
            + self.solver_memory()
            + self.further_bytes()
            + sizes.fixed_factor_bytes;
        let imputing = imputation::memory(&[(sizes.genotyped, sizes.snps)]);
        sizes.input_bytes + solving.max(u64::from(self.request.impute) * imputing)
    }

    /// The bytes to reserve, unless those that must fit pass the limit.
    pub fn check_memory(&self, limit: u64) -> Result<u64> {
        let bytes = self.memory_without_calls();
        let (dense_numbers, what) = self.dense_numbers();
        if 2 * self.sizes.fixed_factor_bytes > bytes {
            check_fit(bytes, limit, fixed_effects::ADVICE)
                .map_err(|problem| problem.at("model.fixed"))?;
        } else if 16.0 * dense_numbers > bytes as f64 {
            let advice = format!(
                "most of it for {what}; the method and solver auto give exact single-step values \
                 without a dense matrix"
            );
            check_fit(bytes, limit, &advice).map_err(|problem| problem.at("method.name"))?;
        } else {
            check_fit(
                bytes,
                limit,
                "use a larger machine, or raise the setting memory_gb",
            )?;
        }

        Ok(self.memory().min(limit))
    }
}

pub fn check_fit(bytes: u64, limit: u64, advice: &str) -> Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    let [bytes, limit] = [bytes, limit].map(|bytes| bytes as f64 / 1e9);
    Err(Problem::new(
        Code::NotEnoughMemory,
        format!("this needs about {bytes:.2} GB, and a job may take {limit:.2} GB: {advice}"),
    ))
}
