//! Deregressed proofs: the records which, evaluated with their weights, give the breeding values back.
//!
//! y = u + λ·W⁻¹·S·(u − 1μ), the fixed point of the iteration of Masuda and others with its step 5 corrected.
//! Every run evaluates its own proofs again, and fails where that does not return the values.

mod herds;
mod solve;
#[cfg(test)]
mod tests;
pub mod weights;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::herds::Herds;
use self::weights::{Daughters, equation_ratio, variance_ratio};
use super::data::Table;
use super::evaluation::{Control, Fit, RecordSystem};
use super::model::{Component, Design, FixedFit, MixedModel};
use super::pedigree::Population;
use super::request::{Criterion, EvaluationRequest, MethodName, Solver};
use super::study::Study;
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{mean, standard_deviation};
use crate::problem::{Code, Problem, Result, excerpt, some_of};
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

/// A job whose proofs miss the values by more standard deviations than this fails.
const LARGEST_ALLOWED: f64 = 1e-3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ProofsFor {
    /// Every animal with records, weighted by its effective record contribution.
    #[default]
    Recorded,
    /// Sires, with the weights of their daughters that have no genotype; other animals keep their own.
    Sires,
}

#[derive(Default)]
pub struct Options<'a> {
    pub proofs_for: ProofsFor,
    pub term: Option<&'a str>,
    pub herds: Option<&'a Herds>,
    /// Values, and perhaps weights, from outside: columns animal, ebv, weight and trait.
    pub uploaded: Option<&'a Table>,
}

pub struct Proof {
    pub node: u32,
    pub value: f64,
    pub deregressed: f64,
    /// In records, for `sires` too, so that the proofs can be evaluated with the model's residual variance.
    pub weight: f64,
    /// Of the proof alone: weight/(weight + λ).
    pub reliability: f64,
    pub daughters: Option<Daughters>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TraitReport {
    #[serde(flatten)]
    pub component: Component,
    pub proofs: usize,
    /// Animals whose weight is zero, and which have no proof.
    pub without_weight: usize,
    /// 0 where the evaluation had kept what deregression needs.
    pub iterations: usize,
    /// `all` animals, or only those `with_proofs` where exact reversal cannot be expected of the others.
    pub check_covers: String,
    /// Between the values and the evaluation of their proofs, in standard deviations of the values.
    pub largest_difference: f64,
    /// The same for the animals that the check does not cover.
    pub largest_difference_of_others: Option<f64>,
}

pub struct Deregression {
    /// For each report, its proofs.
    pub proofs: Vec<Vec<Proof>>,
    pub reports: Vec<TraitReport>,
    /// The column whose levels were counted as herds.
    pub herd: Option<String>,
    pub warnings: Vec<Warning>,
}

/// Refuses what cannot be deregressed, and returns the term's name.
pub fn check(request: &EvaluationRequest, term: Option<&str>) -> Result<String> {
    if request.method.name == MethodName::Meblup && !request.genotypes.is_empty() {
        return Err(Problem::request(
            "evaluation",
            "meblup has no relationship matrix to deregress with: evaluate with the method auto",
        ));
    }
    let terms = request.model.genetic().all_terms();
    let names: Vec<&String> = terms.iter().map(|term| &term.name).collect();
    let found = terms.iter().find(|own| term.is_none_or(|term| term == own.name));
    match found.ok_or_else(|| Problem::request("term", format!("the model's genetic terms are {}", some_of(&names))))? {
        term if term.covariate.is_some() => {
            let detail = format!(
                "{} is a regression coefficient: no record measures it alone, so it has no proof or weight",
                excerpt(&term.name)
            );
            Err(Problem::request("term", detail))
        }
        term => Ok(term.name.clone()),
    }
}

pub fn deregress(study: &Study, fit: &Fit, options: &Options, progress: &Progress) -> Result<Deregression> {
    let (model, population) = (study.model(), &study.relationships.population);
    let term = check(&study.plan.request, options.term)?;
    let by_sire = options.proofs_for == ProofsFor::Sires;
    let solver = &study.plan.request.solver;
    // A record without an animal still bears on the other effects, and no proof stands for it.
    let names_an_animal = |&node: &u32| population.animals().contains(&(node as usize));
    let all_have_animals = study.design.genetic.effect.terms[0].level.iter().all(names_an_animal);
    let is_own = options.uploaded.is_none() && model.width() == 1 && !by_sire && all_have_animals;
    let reverses_wholly = is_own
        && (fit.adjoint.is_some() || (solver.criterion == Criterion::Error && solver.tolerance <= LARGEST_ALLOWED));
    let mut result = Deregression {
        proofs: Vec::new(),
        reports: Vec::new(),
        herd: options.herds.filter(|_| by_sire).map(|herds| herds.column.clone()),
        warnings: Vec::new(),
    };
    let components: Vec<(usize, Component)> =
        study.design.components().into_iter().enumerate().filter(|(_, component)| component.term == term).collect();
    let names: Vec<&str> = components.iter().map(|(_, component)| component.trait_name.as_str()).collect();
    let mut uploaded = options.uploaded.map(|table| read_values(table, population, &names)).transpose()?;
    let (mut weightless, mut valueless) = (Vec::new(), Vec::new());
    for (at, (j, component)) in components.iter().cloned().enumerate() {
        progress.step("weights")?;
        let place = study.design.genetic.places[j];
        let (own, mut daughters) = (study.design.effective_records(place), Vec::new());
        let recorded = study.design.genetic.effect.observed(&study.design.residual);
        let lost = population.animals().filter(|&node| own[node] == 0.0 && recorded[node * model.width() + place]);
        weightless.extend(lost.map(|node| Finding::new(population.ids.get(node)).noting(&component.trait_name)));
        let (values, mut weights) = match uploaded.as_mut().map(|uploaded| std::mem::take(&mut uploaded[at])) {
            Some((values, _)) if values.iter().all(Option::is_none) => continue,
            Some((values, weights)) => (values, weights.unwrap_or(own)),
            None => (fit.values.column(j).into_iter().map(Some).collect(), own),
        };
        weights[..population.groups].fill(0.0);
        if by_sire {
            daughters = weights::move_to_sires(model, place, &mut weights, options.herds);
        }
        let (nodes, absent): (Vec<u32>, Vec<u32>) = (0..weights.len() as u32)
            .filter(|&node| weights[node as usize] > 0.0)
            .partition(|&node| values[node as usize].is_some());
        valueless.extend(
            absent.iter().map(|&node| Finding::new(population.ids.get(node as usize)).noting(&component.trait_name)),
        );
        if nodes.len() < 2 {
            return Err(Problem::data(format!(
                "fewer than two animals have a weight for {}, so there is nothing to deregress",
                excerpt(&component.trait_name)
            )));
        }

        progress.step("deregression")?;
        let known: Vec<f64> = nodes.iter().filter_map(|&node| values[node as usize]).collect();
        let (x, iterations) = match fit.adjoint.as_ref().filter(|_| is_own) {
            Some(adjoint) => (adjoint.gather(&nodes).into_data(), 0),
            None => solve::precision_times(&study.relationships, &nodes, &known, progress)
                .map(|(x, convergence)| (x, convergence.iterations))?,
        };
        let ratio = equation_ratio(&study.design, place);
        let lambda = variance_ratio(&study.design, place);
        let proof = |((&node, value), x): ((&u32, f64), f64)| {
            let weight = weights[node as usize];
            Proof {
                node,
                value,
                deregressed: value + ratio * x / weight,
                weight,
                reliability: weight / (weight + lambda),
                daughters: daughters.get(node as usize).copied(),
            }
        };
        let proofs: Vec<Proof> = nodes.iter().zip(known).zip(x).map(proof).collect();

        progress.step("self-check")?;
        let [largest_difference, of_others] =
            reversal_errors(model, place, &proofs, &values, reverses_wholly, progress)?;
        if largest_difference.is_nan() || largest_difference > LARGEST_ALLOWED {
            let detail = format!(
                "evaluating the proofs of {} misses the values by {largest_difference:.1e} SD, over the limit of {LARGEST_ALLOWED:.0e}",
                excerpt(&component.trait_name)
            );
            return Err(Problem::new(Code::CheckFailed, detail));
        }
        result.reports.push(TraitReport {
            component,
            proofs: proofs.len(),
            without_weight: population.animals().len() - proofs.len(),
            iterations,
            check_covers: if reverses_wholly { "all" } else { "with_proofs" }.into(),
            largest_difference,
            largest_difference_of_others: (!reverses_wholly).then_some(of_others),
        });
        result.proofs.push(proofs);
    }
    result.warnings.extend(Warning::listing(
        "zero_weight",
        "Recorded animals that are alone in their contemporary groups, and so have no weight",
        weightless,
    ));
    result.warnings.extend(Warning::listing(
        "weight_without_value",
        "Animals with a weight but no uploaded value, left without a proof",
        valueless,
    ));
    Ok(result)
}

/// Evaluates the proofs from nothing. Returns the largest difference among the covered animals, and among the others.
fn reversal_errors(
    model: MixedModel,
    place: usize,
    proofs: &[Proof],
    values: &[Option<f64>],
    covers_all: bool,
    progress: &Progress,
) -> Result<[f64; 2]> {
    let (relationships, variance) = (model.relationships, model.design.genetic.covariance[(place, place)]);
    let records = proofs.iter().map(|proof| (proof.node, proof.deregressed, proof.weight));
    let design =
        Design::for_proofs(records, relationships.nodes(), variance, variance * equation_ratio(model.design, place))?;
    let fit = FixedFit::new(MixedModel { design: &design, relationships }, progress)?;
    let again = RecordSystem::new(&fit)
        .solve(&Solver { tolerance: 1e-5, ..Solver::default() }, &mut Control::new(progress, u64::MAX))?
        .values;
    let shift = mean(&proofs.iter().map(|proof| proof.value - again[(proof.node as usize, 0)]).collect::<Vec<_>>());
    let mut differences =
        Matrix::from_fn(values.len(), 1, |node, _| values[node].map_or(0.0, |value| value - again[(node, 0)] - shift));
    let of_proofs =
        proofs.iter().map(|proof| differences[(proof.node as usize, 0)].abs()).max_by(f64::total_cmp).unwrap_or(0.0);
    if covers_all && relationships.has_fixed_groups() {
        // A fixed group without recorded descendants has no estimate to compare, so the others' own parts are compared.
        differences = relationships.shift_by_groups(
            Matrix::from_fn(values.len(), 1, |node, _| values[node].unwrap_or(0.0) - again[(node, 0)]),
            -1.0,
        );
    }
    let of_all = relationships.population.animals().map(|node| differences[(node, 0)].abs()).fold(of_proofs, f64::max);
    let spread =
        standard_deviation(&values[relationships.population.animals()].iter().flatten().copied().collect::<Vec<_>>())
            .max(1e-9 * variance.sqrt());
    Ok([if covers_all { of_all } else { of_proofs }, of_all].map(|difference| difference / spread))
}

/// For each trait, each node's value and, where the table has that column, weight.
pub type Uploaded = Vec<(Vec<Option<f64>>, Option<Vec<f64>>)>;

pub fn read_values(table: &Table, population: &Population, traits: &[&str]) -> Result<Uploaded> {
    let find = |names: &[&str]| names.iter().find_map(|name| table.find(name));
    let (weight, of_trait) = (find(&["weight", "erc"]), find(&["trait"]));
    let (Some(animal), Some(value), true) =
        (find(&["animal", "id"]), find(&["ebv", "gebv", "value"]), of_trait.is_some() || traits.len() == 1)
    else {
        let detail = format!(
            "values need the columns animal and ebv, and trait where there are several; the columns are {}",
            some_of(&table.header)
        );
        return Err(Problem::request("values", detail).in_file(&table.file));
    };
    let mut uploaded = vec![(vec![None; population.len()], weight.map(|_| vec![0.0; population.len()])); traits.len()];
    for row in 0..table.rows() {
        let id = table.columns[animal].get(row);
        let refuse = |column: usize, why: &str| table.place(Problem::data(why), row, column).about([id]);
        let node = population.find_animal(id).ok_or_else(|| refuse(animal, "this animal is not in the evaluation"))?;
        let named = |column: usize| {
            traits
                .iter()
                .position(|name| *name == table.columns[column].get(row))
                .ok_or_else(|| refuse(column, "this is not a trait of the model"))
        };
        let (values, weights) = &mut uploaded[of_trait.map_or(Ok(0), named)?];
        if std::mem::replace(&mut values[node], table.number(row, value)?).is_some() {
            return Err(refuse(animal, "this animal has a value already"));
        }
        if let Some((column, weights)) = weight.zip(weights.as_mut()) {
            weights[node] = Some(table.number(row, column)?.unwrap_or(0.0))
                .filter(|weight| *weight >= 0.0)
                .ok_or_else(|| refuse(column, "a weight cannot be negative"))?;
        }
    }
    if uploaded.iter().all(|(values, _)| values.iter().all(Option::is_none)) {
        Err(Problem::data("the table has no values").in_file(&table.file))
    } else {
        Ok(uploaded)
    }
}
