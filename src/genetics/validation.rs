//! The LR method (Legarra and Reverter, 2018): evaluate without the later records (partial) and with them (whole),
//! and compare the two for the focal animals.
//!
//! Both runs are put on one base, the animals with earlier records. Relatives' errors go together, so the bootstrap
//! draws whole sire families.

use std::collections::BTreeMap;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::base::Base;
use super::data::{Date, DateOrder, Table};
use super::evaluation::{Control, RecordSystem, Solution};
use super::model::{Component, FixedFit, Records, add_to_records};
use super::overview::grid;
use super::pedigree::{NONE, known};
use super::plan::Plan;
use super::relationship::Relationships;
use super::request::{Choices, EvaluationRequest, Method, MethodName, Solver};
use super::study::Study;
use crate::numerics::matrix::Matrix;
use crate::numerics::seeded;
use crate::numerics::statistics::{Agreement, mean, quantile};
use crate::problem::{Problem, Result, excerpt};
use crate::progress::Progress;

const RESAMPLES: usize = 1000;
const FEWEST_FOCAL: usize = 10;

/// Records whose value in `column` is greater than `after` are the later ones.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Cutoff {
    pub column: String,
    pub after: Moment,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a number, or a date as 2020-04-03")]
pub enum Moment {
    Number(f64),
    Date(chrono::NaiveDate),
}

impl Cutoff {
    /// For each row of the table, whether it is a later one.
    pub fn later_rows(&self, table: &Table) -> Result<Vec<bool>> {
        let column = table.column(&self.column, "cutoff.column")?;
        let is_later = |row: usize| {
            let text = table.columns[column].get(row);
            let later = match self.after {
                Moment::Number(last) => table.number(row, column)?.map(|value| value > last),
                Moment::Date(last) => {
                    let date = Date::parse(text, DateOrder::Dmy)
                        .filter(|date| Date::parse(text, DateOrder::Mdy).is_none_or(|other| other == *date));
                    date.zip(Date::parse(&last.to_string(), DateOrder::Dmy)).map(|(date, last)| date > last)
                }
            };
            later.ok_or_else(|| {
                table.place(
                    Problem::data(format!("\"{}\" cannot be placed before or after the cut-off", excerpt(text))),
                    row,
                    column,
                )
            })
        };
        let later = (0..table.rows()).map(is_later).collect::<Result<Vec<bool>>>()?;
        if later.contains(&true) && later.contains(&false) {
            Ok(later)
        } else {
            Err(Problem::request("cutoff.after", "there must be records on both sides of the cut-off"))
        }
    }
}

pub struct Options<'a> {
    pub cutoff: &'a Cutoff,
    pub focal: Option<&'a Base>,
    pub choose: &'a Choices,
    pub seed: u64,
    /// Deregressed proofs by node, for each component; without them, adjusted records are predicted.
    pub proofs: Option<Vec<Vec<Option<f64>>>>,
}

/// A statistic with its 95% bootstrap interval.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Interval {
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
}

/// A statistic that needs a spread is null without one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidationStatistics {
    #[serde(flatten)]
    pub component: Component,
    /// The mean of partial less whole, in the trait's units: 0 where there is no bias.
    pub bias: Option<Interval>,
    /// What the model itself expects of the bias by chance, errors shared by all families included. Null under meblup.
    pub bias_standard_error: Option<f64>,
    /// The regression of whole on partial: 1 where the values are neither inflated nor too timid.
    pub dispersion: Option<Interval>,
    /// The correlation of partial and whole, which estimates the ratio of their accuracies.
    pub accuracy_ratio: Option<Interval>,
    /// The correlation of partial with the adjusted later records, or with the proofs. Under a random regression it
    /// is that of the records which the whole curve predicts.
    pub predictive_ability: Option<Interval>,
    /// The focal animals that have a later record, or a proof from later records alone.
    #[serde(default)]
    pub animals_predicted: usize,
    /// Focal animals counted on a grid: partial, whole, and their number.
    pub cells: Vec<[f64; 3]>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ValidatedModel {
    /// `single_step` or `pedigree`.
    pub kind: String,
    pub method: Method,
    pub traits: Vec<ValidationStatistics>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Validation {
    pub focal_animals: usize,
    pub sire_families: usize,
    pub records_before: usize,
    pub records_after: usize,
    /// The evaluation's own method, or each candidate of `choose`; then the pedigree model.
    pub models: Vec<ValidatedModel>,
    /// Of the candidates, the one with the highest mean predictive ability.
    pub chosen: Option<Method>,
}

/// The animals and what they are judged by, which are the same for every model.
struct Focal {
    /// By identifier, since models may number their animals differently.
    families: Vec<Vec<String>>,
    base: Vec<String>,
    targets: BTreeMap<String, Vec<Option<Target>>>,
}

/// What is to be predicted for one animal and component.
#[derive(Clone)]
struct Target {
    value: f64,
    /// The places of the breeding values whose weighted sum predicts it.
    weights: Vec<(usize, f64)>,
}

/// `prepare` gives the relationships for a plan and its whole records.
pub type Prepare<'a> = &'a dyn Fn(&Plan, &Records) -> Result<std::sync::Arc<Relationships>>;

pub fn validate(
    plan: &Plan,
    table: &Table,
    options: &Options,
    prepare: Prepare,
    memory: u64,
    progress: &Progress,
) -> Result<Validation> {
    let (later, model) = (options.cutoff.later_rows(table)?, &plan.request.model);
    let (all, early) = (Records::read(table, model)?, Records::read_where(table, model, |row| !later[row])?);
    let mut requests = options.choose.candidates(&plan.request, "choose")?;
    let candidates = requests.len();
    if plan.shape.is_some() && plan.request.pedigree.is_some() {
        let method = Method {
            name: MethodName::Pblup,
            allele_frequencies: plan.request.method.allele_frequencies.clone(),
            ..Method::default()
        };
        requests.push(EvaluationRequest { method, solver: Solver::default(), ..plan.request.clone() });
    }
    let (mut focal, mut models) = (None, Vec::new());
    for request in requests {
        let plan = Plan::from_sizes(&request, plan.sizes)?;
        let whole = Study::new(plan.clone(), all.clone(), &prepare(&plan, &all)?, progress)?;
        let partial = Study::new(plan.clone(), early.clone(), &whole.relationships, progress)?;
        let solved = [partial.solve(Control::new(progress, memory))?, whole.solve(Control::new(progress, memory))?];
        progress.step("statistics")?;
        let focal = match &focal {
            Some(focal) => focal,
            None => focal.insert(Focal::new([&partial, &whole], &solved[1], options)?),
        };
        let traits = focal.statistics([&partial, &whole], &solved, options.seed, progress)?;
        models.push(ValidatedModel {
            kind: if plan.shape.is_some() { "single_step" } else { "pedigree" }.into(),
            method: plan.request.method,
            traits,
        });
    }
    let ability = |model: &&ValidatedModel| {
        model.traits.iter().filter_map(|own| own.predictive_ability).map(|ability| ability.estimate).sum::<f64>()
    };
    if candidates > 1 && models[0].traits.iter().all(|own| own.predictive_ability.is_none()) {
        return Err(
            Problem::data("no focal animal has a later record or proof, so there is nothing to choose by").at("choose")
        );
    }
    let chosen = models[..candidates]
        .iter()
        .max_by(|a, b| ability(a).total_cmp(&ability(b)))
        .filter(|_| candidates > 1)
        .map(|model| model.method.clone());
    let families = focal.map(|focal| focal.families).unwrap_or_default();
    let (records_before, focal_animals) = (early.y.rows(), families.iter().map(Vec::len).sum());
    Ok(Validation {
        focal_animals,
        sire_families: families.len(),
        records_before,
        records_after: all.y.rows() - records_before,
        models,
        chosen,
    })
}

impl Focal {
    /// By default: the animals whose records all come later, and of those only the genotyped ones, where there are enough.
    fn new([partial, whole]: [&Study; 2], solution: &Solution, options: &Options) -> Result<Self> {
        let (population, rows) = (&whole.relationships.population, whole.relationships.genotype_rows());
        let (before, in_all) = (partial.design.record_counts(), whole.design.record_counts());
        let nodes: Vec<usize> = match options.focal {
            Some(chosen) => chosen.nodes(population, "focal")?.into_iter().map(|node| node as usize).collect(),
            None => {
                let new: Vec<usize> =
                    population.animals().filter(|&node| before[node] == 0 && in_all[node] > 0).collect();
                Some(Vec::from_iter(new.iter().copied().filter(|&node| rows[node] != NONE)))
                    .filter(|genotyped| genotyped.len() >= 3 * FEWEST_FOCAL)
                    .unwrap_or(new)
            }
        };
        if nodes.len() < FEWEST_FOCAL {
            return Err(Problem::data(format!(
                "there are {} focal animals, and at least {FEWEST_FOCAL} are needed; move the cut-off, or name them",
                nodes.len()
            ))
            .at("focal"));
        }
        let (id, mut families) =
            (|node: usize| population.ids.get(node).to_string(), BTreeMap::<usize, Vec<String>>::new());
        for &node in &nodes {
            let sire = Some(population.parents[node][0] as usize).filter(|sire| population.animals().contains(sire));
            families.entry(sire.unwrap_or(population.len() + node)).or_default().push(id(node));
        }
        let targets = match &options.proofs {
            Some(proofs) => later_proofs(proofs, partial, whole),
            None => later_records(partial, whole, solution),
        };
        Ok(Self {
            families: families.into_values().collect(),
            base: population.animals().filter(|&node| before[node] > 0).map(id).collect(),
            targets: nodes
                .iter()
                .map(|&node| (id(node), targets.iter().map(|by_node| by_node.get(&node).cloned()).collect()))
                .collect(),
        })
    }

    fn statistics(
        &self,
        studies: [&Study; 2],
        solved: &[Solution; 2],
        seed: u64,
        progress: &Progress,
    ) -> Result<Vec<ValidationStatistics>> {
        let (design, relationships) = (&studies[1].design, &studies[1].relationships);
        let nodes = |ids: &[String]| Vec::from_iter(ids.iter().filter_map(|id| relationships.population.ids.find(id)));
        let (base, focal) = (nodes(&self.base), nodes(&self.families.concat()));
        let means = solved
            .each_ref()
            .map(|solution| solution.values.gather(&base).scaled((base.len() as f64).recip()).column_sums());
        let share = |nodes: &[u32]| {
            Matrix::ones(nodes.len()).scaled((nodes.len() as f64).recip()).scatter(nodes, relationships.nodes())
        };
        let (contrast, has_covariance) = (
            share(&focal).plus(-1.0, &share(&base)),
            relationships.genomic.as_ref().is_none_or(|genomic| genomic.has_covariance()),
        );
        let fits = studies
            .iter()
            .filter(|_| has_covariance)
            .map(|study| FixedFit::new(study.model(), progress))
            .collect::<Result<Vec<_>>>()?;
        let of_component = |(j, (component, &place)): (usize, (Component, &usize))| {
            let point = |id: &String| {
                let node = relationships.population.find_animal(id)?;
                let value = |run: usize, place: usize| solved[run].values[(node, place)] - means[run][place];
                let beside_prediction = |target: &Target| {
                    let predicted = target.weights.iter().map(|&(place, weight)| weight * value(0, place)).sum();
                    (predicted, target.value)
                };
                let target = self.targets[id][j].as_ref().map(beside_prediction);
                Some(Point { partial: value(0, place), whole: value(1, place), target })
            };
            let families: Vec<Vec<Point>> =
                self.families.iter().map(|family| family.iter().filter_map(point).collect()).collect();
            let [bias, dispersion, accuracy_ratio, predictive_ability] = bootstrap(&families, seed);
            let (partial, whole): (Vec<f64>, Vec<f64>) =
                families.iter().flatten().map(|point| (point.partial, point.whole)).unzip();
            // The variance of partial less whole is what the later records take off the error variance.
            let errors = fits
                .iter()
                .map(|fit| {
                    RecordSystem::new(fit)
                        .error_variances(contrast.clone(), place, 1e-7, progress)
                        .map(|errors| errors[0])
                })
                .collect::<Result<Vec<f64>>>()?;
            let bias_standard_error =
                errors.first().zip(errors.last()).map(|(partial, whole)| (partial - whole).max(0.0).sqrt());
            Ok(ValidationStatistics {
                component,
                bias,
                bias_standard_error,
                dispersion,
                accuracy_ratio,
                predictive_ability,
                animals_predicted: families.iter().flatten().filter(|point| point.target.is_some()).count(),
                cells: grid(&partial, &whole),
            })
        };
        design.components().into_iter().zip(&design.genetic.places).enumerate().map(of_component).collect()
    }
}

/// For each component, each node's mean later record less the fixed effects of the whole run. Earlier records are in
/// the partial values already, so predicting them would prove nothing.
fn later_records(partial: &Study, whole: &Study, solution: &Solution) -> Vec<BTreeMap<usize, Target>> {
    let design = &whole.design;
    let traits = design.traits.len();
    let terms = &design.genetic.effect.terms;
    let mut fitted = design.zeros();
    add_to_records(&design.fixed, &solution.environment, &mut fitted);
    let is_later = |&record: &usize| partial.design.lines.binary_search(&design.lines[record]).is_err();
    let later = Vec::from_iter((0..design.records()).filter(is_later));

    let of_place = |&place: &usize| {
        let j = place % traits;
        let is_on_curve =
            |&other: &usize| other % traits == j && terms[other / traits].column == terms[place / traits].column;
        let curve = Vec::from_iter(design.genetic.places.iter().copied().filter(is_on_curve));

        let mut records_of = BTreeMap::<usize, Vec<usize>>::new();
        for &record in later.iter().filter(|&&record| design.residual.has(record, j)) {
            if let Some((node, _)) = terms[place / traits].at(record) {
                records_of.entry(node).or_default().push(record);
            }
        }

        let target = |records: Vec<usize>| {
            let total: f64 = records.iter().map(|&record| design.residual.weight(record)).sum();
            let mean_of = |value: &dyn Fn(usize) -> f64| {
                records.iter().map(|&record| design.residual.weight(record) * value(record)).sum::<f64>() / total
            };
            let covariate =
                |place: usize| mean_of(&|record| terms[place / traits].at(record).map_or(0.0, |(_, value)| value));
            Target {
                value: mean_of(&|record| design.y[(record, j)] - fitted[(record, j)]),
                weights: curve.iter().map(|&place| (place, covariate(place))).collect(),
            }
        };
        records_of.into_iter().map(|(node, records)| (node, target(records))).collect()
    };
    design.genetic.places.iter().map(of_place).collect()
}

/// The proofs that hold no earlier record: neither the animal's own nor, where it has none at all, its progeny's.
fn later_proofs(proofs: &[Vec<Option<f64>>], partial: &Study, whole: &Study) -> Vec<BTreeMap<usize, Target>> {
    let earlier = partial.design.record_counts();
    let all = whole.design.record_counts();
    let mut has_earlier = Vec::from_iter(earlier.iter().map(|&records| records > 0));
    for (node, &parents) in whole.relationships.population.parents.iter().enumerate() {
        for parent in known(parents).filter(|&parent| earlier[node] > 0 && all[parent] == 0) {
            has_earlier[parent] = true;
        }
    }

    let of_component = |(proofs, &place): (&Vec<Option<f64>>, &usize)| {
        let target = |node: usize| Some((node, Target { value: proofs[node]?, weights: vec![(place, 1.0)] }));
        (0..proofs.len()).filter(|&node| !has_earlier[node]).filter_map(target).collect()
    };
    proofs.iter().zip(&whole.design.genetic.places).map(of_component).collect()
}

/// One focal animal.
struct Point {
    partial: f64,
    whole: f64,
    /// What the partial values predict, and what came.
    target: Option<(f64, f64)>,
}

fn bootstrap(families: &[Vec<Point>], seed: u64) -> [Option<Interval>; 4] {
    let statistics = |points: Vec<&Point>| {
        let (partial, whole): (Vec<f64>, Vec<f64>) = points.iter().map(|point| (point.partial, point.whole)).unzip();
        let (predicted, targets): (Vec<f64>, Vec<f64>) = points.iter().filter_map(|point| point.target).unzip();
        let agreement = Agreement::new(&partial, &whole);
        [
            Some(mean(&partial) - mean(&whole)),
            agreement.slope,
            agreement.correlation,
            Agreement::new(&predicted, &targets).correlation,
        ]
    };
    let mut random = seeded(seed);
    let mut resample =
        |_| statistics((0..families.len()).flat_map(|_| &families[random.random_range(0..families.len())]).collect());
    let (found, resampled) =
        (statistics(families.iter().flatten().collect()), Vec::from_iter((0..RESAMPLES).map(&mut resample)));
    std::array::from_fn(|at| {
        let values =
            Some(Vec::from_iter(resampled.iter().filter_map(|own| own[at]))).filter(|values| !values.is_empty())?;
        Some(Interval { estimate: found[at]?, low: quantile(&values, 0.025), high: quantile(&values, 0.975) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::genetics::simulation::{Herd, Simulation};

    fn run(herd: &Herd, choose: &Choices) -> Validation {
        let options = Options {
            cutoff: &Cutoff { column: "year".into(), after: Moment::Number(2023.0) },
            focal: None,
            choose,
            seed: 1,
            proofs: None,
        };
        let prepare =
            |plan: &Plan, _: &Records| Ok(herd.study(|request| *request = plan.request.clone())?.relationships);
        validate(
            &herd.study(|_| {}).unwrap().plan,
            &herd.phenotypes,
            &options,
            &prepare,
            u64::MAX,
            &Progress::default(),
        )
        .unwrap()
    }

    fn herd(seed: u64) -> Herd {
        let simulation = Simulation {
            animals: 4200,
            years: 6,
            sire_family: 12,
            genotyped: 2400,
            genotype_youngest: true,
            snps: 12_000,
            recorded: 1.0,
            unselected: true,
            seed,
            ..Simulation::default()
        };
        let mut herd = simulation.run().unwrap();
        herd.request.method.polygenic_weight = 0.3;
        herd
    }

    #[test]
    fn a_right_model_shows_no_bias_and_single_step_predicts_better() {
        let runs: Vec<Validation> = (0..10).map(|seed| run(&herd(seed), &Choices::default())).collect();
        let count = |holds: &dyn Fn(&ValidationStatistics) -> bool| {
            runs.iter().filter(|run| holds(&run.models[0].traits[0])).count()
        };
        let covers = |interval: Option<Interval>, value: f64| {
            interval.is_some_and(|interval| (interval.low..=interval.high).contains(&value))
        };
        assert!(count(&|found| covers(found.bias, 0.0)) >= 8 && count(&|found| covers(found.dispersion, 1.0)) >= 8);
        assert!(count(&|found| found.bias.unwrap().estimate.abs() < 2.5 * found.bias_standard_error.unwrap()) >= 9);
        let ability = |model: usize| {
            runs.iter().map(|run| run.models[model].traits[0].predictive_ability.unwrap().estimate).sum::<f64>()
        };
        assert!(runs[0].models[1].kind == "pedigree" && ability(0) > ability(1));
    }

    #[test]
    fn planted_bias_and_inflation_are_found() {
        // The last year's records are half a unit higher, and the model has no year to put that on.
        let mut shifted = herd(1);
        let table = &shifted.phenotypes;
        let raised = |row: usize| {
            (table.number(row, 5).unwrap().unwrap() + if table.columns[1].get(row) == "2024" { 0.5 } else { 0.0 })
                .to_string()
        };
        shifted.phenotypes.columns[5] = (0..table.rows()).map(raised).collect();
        shifted.request.model.fixed.remove(0);
        let found = &run(&shifted, &Choices::default()).models[0].traits[0];
        assert!(
            found.bias.unwrap().high < 0.0 && found.bias.unwrap().estimate < -3.0 * found.bias_standard_error.unwrap(),
            "{:?}",
            found.bias
        );

        let mut inflated = herd(1);
        (inflated.request.model.random[0].covariance, inflated.request.model.residual) =
            (vec![vec![0.95]], vec![vec![0.05]]);
        let found = run(&inflated, &Choices { polygenic_weight: vec![1.0, 0.3], ..Choices::default() });
        assert!(
            found.models[1].traits[0].dispersion.unwrap().high < 1.0
                && found.chosen.is_some()
                && found.models.len() == 3
        );
    }
}
