//! A solution as people read it: counts, groups, and the rows of the other effects and the SNPs.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Solution;
use crate::genetics::data::Texts;
use crate::genetics::model::{Component, MixedModel};
use crate::genetics::pedigree::known;
use crate::genetics::plan::{Plan, Route};
use crate::genetics::relationship::{GenomicEffects, GenomicReport, Relationships};
use crate::genetics::request::{Criterion, Solver};
use crate::genetics::study::Study;
use crate::numerics::cg::Convergence;
use crate::numerics::matrix::Matrix;
use crate::problem::{Code, Problem, Result};
use crate::warning::{Finding, Warning};

/// A group with less information than this many records can hardly be estimated.
const FEW_RECORDS: f64 = 5.0;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    pub animals: usize,
    pub groups: usize,
    pub records: usize,
    /// Records with a value, for each trait.
    pub observations: Vec<usize>,
    /// After QC.
    pub genotyped: usize,
    /// After QC.
    pub snps: usize,
    /// Of fixed effects.
    pub equations_solved: usize,
    /// Of fixed effects: those that depend on the others, and are held at 0.
    pub equations_dependent: usize,
}

impl Counts {
    pub fn new(model: MixedModel) -> Self {
        let MixedModel { design, relationships } = model;
        let genomic = relationships.genomic.as_ref();
        let observed = |j| (0..design.records()).filter(|&record| design.residual.has(record, j)).count();
        let solved = design.estimable.iter().filter(|&&estimable| estimable).count();
        let used: usize = design
            .fixed
            .iter()
            .map(|effect| effect.observed(&design.residual).iter().filter(|&&seen| seen).count())
            .sum();
        Self {
            animals: relationships.population.animals().len(),
            groups: relationships.population.groups,
            records: design.records(),
            observations: (0..design.traits.len()).map(observed).collect(),
            genotyped: genomic.map_or(0, |genomic| genomic.len()),
            snps: genomic.map_or(0, |genomic| genomic.markers.snps()),
            equations_solved: solved,
            equations_dependent: used - solved,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GroupReport {
    pub group: String,
    /// The unknown parents that it stands for.
    pub parents: u32,
    /// The sum, over all animals, of the share of their genes that comes from it.
    pub animals: f64,
    /// The same sum over the records.
    pub records: f64,
    /// In the order of `components`.
    pub solution: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    pub solved_by: Route,
    pub counts: Counts,
    /// The kinds of breeding value, in the order of every list of values.
    pub components: Vec<Component>,
    /// Absent without genotypes.
    #[serde(flatten)]
    pub genomic: Option<GenomicReport>,
    pub groups: Vec<GroupReport>,
    /// As given or estimated; null for fixed groups.
    pub group_covariance: Option<Vec<Vec<f64>>>,
    /// Null after the direct solver.
    pub convergence: Option<Convergence>,
}

/// What later work needs of a solution. Columns are the components.
pub struct Fit {
    /// The recorded animals that were added to the prepared relationships.
    pub added: Texts,
    /// A row per node.
    pub values: Matrix,
    pub effects: Option<GenomicEffects>,
    /// Where there is one component and `record-cg` solved it: H⁻¹ times the values, which deregression needs.
    pub adjoint: Option<Matrix>,
}

impl Fit {
    pub fn new(study: &Study, solution: Solution) -> Result<Self> {
        let design = &study.design;
        if !solution.values.data().iter().chain(&solution.environment).all(|value| value.is_finite()) {
            return Err(Problem::new(
                Code::NotConverged,
                "the solution overflowed: check the scale of the records and covariances",
            ));
        }
        let places = &design.genetic.places;
        let pick = |all: Matrix| match all.cols() == places.len() {
            true => all,
            false => Matrix::from_fn(all.rows(), places.len(), |i, j| all[(i, places[j])]),
        };
        let effects = solution
            .effects
            .map(|effects| GenomicEffects { markers: pick(effects.markers), polygenic: pick(effects.polygenic) });
        let adjoint = solution
            .adjoint
            .filter(|adjoint| adjoint.cols() == 1)
            .map(|adjoint| adjoint.times(&design.genetic.covariance));
        let added = study.relationships.population.ids.iter().skip(study.prepared_nodes).collect();
        Ok(Self { added, values: pick(solution.values), effects, adjoint })
    }
}

impl Summary {
    pub fn new(plan: &Plan, model: MixedModel, solution: &Solution) -> (Self, Vec<Warning>) {
        let MixedModel { design, relationships } = model;
        let (groups, mut warnings) = group_reports(model, solution);
        warnings.extend(loose_tolerance(&plan.request.solver).filter(|_| solution.convergence.is_some()));
        let has_covariance = relationships.group_model.is_some() && !relationships.has_fixed_groups();
        let summary = Self {
            solved_by: plan.route,
            counts: Counts::new(model),
            components: design.components(),
            genomic: relationships.genomic.as_ref().map(|genomic| genomic.report.clone()),
            groups,
            group_covariance: has_covariance.then(|| relationships.additive.base.to_rows()),
            convergence: solution.convergence.clone(),
        };
        (summary, warnings)
    }
}

/// The residual says little about the error: at 0.001 values can be a standard deviation off.
fn loose_tolerance(solver: &Solver) -> Option<Warning> {
    let detail = format!(
        "The solver stopped at a relative residual of {}, which does not make the values exact; use 1e-8, or the \
         criterion error",
        solver.tolerance
    );
    (solver.criterion == Criterion::Residual && solver.tolerance > 1e-6)
        .then(|| Warning::new("loose_tolerance", detail))
}

fn group_reports(model: MixedModel, solution: &Solution) -> (Vec<GroupReport>, Vec<Warning>) {
    let MixedModel { design, relationships } = model;
    let (population, places) = (&relationships.population, &design.genetic.places);
    if population.groups == 0 {
        return Default::default();
    }
    let records = design.record_counts();
    let mut progeny = vec![0; population.groups];
    for parent in population.parents.iter().copied().flat_map(known).filter(|&parent| parent < population.groups) {
        progeny[parent] += 1;
    }
    let counts = Matrix::from_fn(population.len(), 2, |node, j| {
        if j == 0 { f64::from(node >= population.groups) } else { records[node].into() }
    });
    let shares = relationships.group_sums(counts);
    let (mut reports, mut weak, mut confounded) = (Vec::new(), Vec::new(), Vec::new());
    for group in 0..population.groups {
        let (name, mut information) = (population.ids.get(group), shares[(group, 1)]);
        if let Some(covariance) = &solution.group_covariance {
            let variance = |place: usize| covariance[(group * model.width() + place, group * model.width() + place)];
            let one_record = |place: usize| design.residual.covariance.diagonal()[place % design.traits.len()];
            confounded.extend(places.iter().any(|&place| variance(place) == 0.0).then(|| Finding::new(name)));
            information = places.iter().map(|&place| one_record(place) / variance(place)).fold(information, f64::min);
        }
        weak.extend(
            (information < FEW_RECORDS)
                .then(|| Finding::new(name).noting(format!("as much as {information:.2} records"))),
        );
        let solution = places.iter().map(|&place| solution.values[(group, place)]).collect();
        reports.push(GroupReport {
            group: name.into(),
            parents: progeny[group],
            animals: shares[(group, 0)],
            records: shares[(group, 1)],
            solution,
        });
    }
    let warnings = [
        Warning::listing(
            "group_hardly_estimable",
            "Groups that the records say little about; consider merging them",
            weak,
        ),
        Warning::listing(
            "group_set_to_zero",
            "Fixed groups that cannot be told from other effects; set to 0, they fix the base",
            confounded,
        ),
    ];
    (reports, warnings.into_iter().flatten().collect())
}

/// One coefficient of a fixed effect, of a random effect that is not genetic, or of a group.
pub struct SolutionRow<'a> {
    pub effect: &'a str,
    /// Empty for a mean or a plain covariate.
    pub level: &'a str,
    /// Empty for a fixed effect.
    pub term: &'a str,
    pub trait_name: &'a str,
    pub solution: f64,
    /// Held at 0 because it depends on other fixed effects, before any shift by a covariate's mean.
    pub dependent: bool,
}

/// Covariates were centred for the solver; here the mean, or the first class, takes that shift back.
pub fn other_solutions<'a>(model: MixedModel<'a>, solution: &Solution) -> Vec<SolutionRow<'a>> {
    let MixedModel { design, relationships } = model;
    let (traits, mut rows, mut first) = (design.traits.len(), Vec::new(), 0);
    let mut shifts = vec![0.0; traits];
    for effect in &design.fixed {
        (0..traits).for_each(|j| shifts[j] -= effect.centre * solution.environment[first + j]);
        first += effect.size();
    }
    first = 0;
    for (number, effect) in design.environment().into_iter().enumerate() {
        let (is_fixed, observed) = (number < design.fixed.len(), effect.observed(&design.residual));
        let takes_shift =
            |j: usize| is_fixed && effect.terms[0].covariate.is_none() && effect.terms[0].applies[j] != 0.0;
        let own_shifts: Vec<f64> =
            (0..traits).map(|j| if takes_shift(j) { std::mem::take(&mut shifts[j]) } else { 0.0 }).collect();
        for (at, observed) in observed.into_iter().enumerate() {
            let (level, term, j) = (at / effect.width(), &effect.terms[at % effect.width() / traits], at % traits);
            if observed || (!is_fixed && term.applies[j] != 0.0) {
                rows.push(SolutionRow {
                    effect: &effect.name,
                    level: if level < effect.labels.len() { effect.labels.get(level) } else { "" },
                    term: &term.name,
                    trait_name: &design.traits[j],
                    solution: solution.environment[first + at] + own_shifts[j],
                    dependent: is_fixed && !design.estimable[first + at],
                });
            }
        }
        first += effect.size();
    }
    for (group, &place) in (0..relationships.population.groups)
        .flat_map(|group| design.genetic.places.iter().map(move |place| (group, place)))
    {
        let equation = group * model.width() + place;
        rows.push(SolutionRow {
            effect: "unknown_parents",
            level: relationships.population.ids.get(group),
            term: &design.genetic.effect.terms[place / traits].name,
            trait_name: &design.traits[place % traits],
            solution: solution.values[(group, place)],
            dependent: solution
                .group_covariance
                .as_ref()
                .is_some_and(|covariance| covariance[(equation, equation)] == 0.0),
        });
    }
    rows
}

/// For each SNP and component, what one more copy of the counted allele adds to a breeding value.
pub fn snp_effects(relationships: &Relationships, fit: &Fit) -> Option<Matrix> {
    let (genomic, effects) = relationships.genomic.as_ref().zip(fit.effects.as_ref())?;
    Some(effects.markers.row_range(0..genomic.markers.snps()).scaled(genomic.markers.scale()))
}
