//! What a month's evaluation must pass, beside the one that is published, to be published itself.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::comparison::{Comparison, Side};
use super::presentation::{find_component, usual_label};
use crate::genetics::inputs::pedigree::{NONE, Sex};
use crate::genetics::model::design::Component;
use crate::genetics::solving::Counts;
use crate::problem::{Problem, Result, excerpt, some_of};

const USUAL_PROVEN_PROGENY: u32 = 30;

/// Only those that are named apply. A value equal to its limit passes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Gates {
    /// Of each trait and index, over the animals that both evaluations have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_correlation: Option<f64>,
    /// Of the slope of those animals' values on their birth years, in genetic SD a year.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_trend_change: Option<f64>,
    /// Of any proven sire's value, less all animals' mean change, in genetic SD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_proven_sire_change: Option<f64>,
    /// The progeny that a proven sire has in the published evaluation; 30 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proven_progeny: Option<u32>,
    /// As a share, of all animals and of the genotyped ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_animal_fall: Option<f64>,
    /// As a share, of the records of each trait.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_record_fall: Option<f64>,
    /// Parents that the genotypes contradict, and did not before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_new_parent_conflicts: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GateResult {
    /// Its field among the gates.
    pub gate: String,
    pub passed: bool,
    pub limit: f64,
    /// The worst that was found. A gate that cannot be measured has null, and fails.
    pub value: Option<f64>,
    pub detail: String,
}

/// One of the two evaluations.
pub struct Evaluated<'a> {
    pub side: Side<'a>,
    pub counts: &'a Counts,
    /// The model's, which the counts of observations follow.
    pub traits: &'a [String],
}

pub struct Month<'a> {
    pub published: Evaluated<'a>,
    pub new: Evaluated<'a>,
    /// Empty where the two have nothing in common.
    pub comparisons: &'a [Comparison],
    /// The progeny of the contradicted parents.
    pub new_parent_conflicts: &'a [String],
}

struct Measured {
    value: Option<f64>,
    detail: String,
}

impl Measured {
    fn new(value: f64, detail: String) -> Self {
        Self {
            value: Some(value),
            detail,
        }
    }

    fn impossible(why: impl Into<String>) -> Self {
        Self {
            value: None,
            detail: why.into(),
        }
    }

    /// What cannot be measured is the worst of all. `sign` is −1 where low is bad.
    fn worst(all: impl IntoIterator<Item = Self>, sign: f64) -> Self {
        let badness = |one: &Self| one.value.map_or(f64::INFINITY, |value| sign * value);
        let worst = all
            .into_iter()
            .max_by(|a, b| badness(a).total_cmp(&badness(b)));
        worst.unwrap_or(Self::impossible(
            "the two evaluations have no animal and trait in common",
        ))
    }
}

fn label(component: &Component) -> String {
    excerpt(&usual_label(&component.trait_name, &component.term))
}

fn correlation(comparison: &Comparison) -> Measured {
    let name = label(&comparison.component);
    match comparison.agreement.correlation {
        Some(r) => Measured::new(
            r,
            format!("{name} correlates {r:.4} with what is published"),
        ),
        None => Measured::impossible(format!("the values of {name} do not vary")),
    }
}

fn trend_change(comparison: &Comparison) -> Measured {
    let name = label(&comparison.component);
    match comparison.trend_change() {
        Some(change) => Measured::new(
            change.abs(),
            format!("the trend of {name} changed by {change:+.4} genetic SD a year"),
        ),
        None => Measured::impossible("a trend needs birth dates from two years"),
    }
}

fn fall(what: &str, before: usize, now: usize) -> Measured {
    let share = before.saturating_sub(now) as f64 / before.max(1) as f64;
    let mut detail = format!("{what} went from {before} to {now}");
    if now < before {
        detail += &format!(", a fall of {share:.4}");
    }
    Measured::new(share, detail)
}

impl Month<'_> {
    /// Their nodes in the published evaluation and in the new one.
    fn proven_sires(&self, least_progeny: u32) -> Vec<[usize; 2]> {
        let population = self.published.side.population;
        let mut progeny = vec![0; population.len()];
        for &[sire, _] in population.parents.iter().filter(|pair| pair[0] != NONE) {
            progeny[sire as usize] += 1;
        }

        let is_proven = |&node: &usize| {
            progeny[node] >= least_progeny && population.sex[node] != Some(Sex::Female)
        };
        let in_both = |node: usize| {
            let id = population.ids.get(node);
            Some([node, self.new.side.population.find_animal(id)?])
        };
        let proven = population.animals().filter(is_proven);
        proven.filter_map(in_both).collect()
    }

    fn sire_change(&self, comparison: &Comparison, sires: &[[usize; 2]]) -> Option<Measured> {
        let component = &comparison.component;
        let column = |side: &Side| {
            let Component {
                trait_name, term, ..
            } = component;
            find_component(side.components, Some(trait_name), Some(term))
        };
        let published = &self.published.side;
        let new = &self.new.side;
        let (i, j) = column(published).zip(column(new))?;

        let change = |&[before, now]: &[usize; 2]| {
            let difference = new.values[(now, j)] - published.values[(before, i)];
            (difference - comparison.mean_change) / component.variance.sqrt()
        };
        let larger = |a: &&[usize; 2], b: &&[usize; 2]| change(a).abs().total_cmp(&change(b).abs());
        let Some(sire) = sires.iter().max_by(larger) else {
            return Some(Measured::new(0.0, "no sire is proven yet".into()));
        };
        let detail = format!(
            "of {} proven sires {} moved most, by {:+.3} genetic SD in {}",
            sires.len(),
            excerpt(new.population.ids.get(sire[1])),
            change(sire),
            label(component)
        );
        Some(Measured::new(change(sire).abs(), detail))
    }

    fn proven_sire_change(&self, least_progeny: u32) -> Measured {
        let sires = self.proven_sires(least_progeny);
        let comparisons = self.comparisons.iter();
        Measured::worst(
            comparisons.filter_map(|comparison| self.sire_change(comparison, &sires)),
            1.0,
        )
    }

    fn animal_fall(&self) -> Measured {
        let before = self.published.counts;
        let now = self.new.counts;
        let falls = [
            fall("the genotyped animals", before.genotyped, now.genotyped),
            fall("the animals", before.animals, now.animals),
        ];
        Measured::worst(falls, 1.0)
    }

    fn record_fall(&self) -> Measured {
        let before = self.published.counts;
        let now = self.new.counts;
        let mut falls = Vec::new();
        for (name, &observations) in self.published.traits.iter().zip(&before.observations) {
            if let Some(j) = self.new.traits.iter().position(|other| other == name) {
                let what = format!("the records of {}", excerpt(name));
                falls.push(fall(&what, observations, now.observations[j]));
            }
        }
        falls.push(fall("the records", before.records, now.records));
        Measured::worst(falls, 1.0)
    }

    fn parent_conflicts(&self) -> Measured {
        let detail = match self.new_parent_conflicts {
            [] => "the genotypes contradict no further parent".into(),
            animals => format!(
                "the genotypes now contradict a parent of {}",
                some_of(animals)
            ),
        };
        Measured::new(self.new_parent_conflicts.len() as f64, detail)
    }
}

impl Gates {
    pub fn check(&self) -> Result<()> {
        let ranges = [
            ("min_correlation", self.min_correlation, -1.0, 1.0),
            ("max_trend_change", self.max_trend_change, 0.0, 100.0),
            (
                "max_proven_sire_change",
                self.max_proven_sire_change,
                0.0,
                100.0,
            ),
            ("max_animal_fall", self.max_animal_fall, 0.0, 1.0),
            ("max_record_fall", self.max_record_fall, 0.0, 1.0),
        ];
        for (name, limit, least, greatest) in ranges {
            if limit.is_some_and(|limit| limit < least || limit > greatest) {
                let detail = format!("this lies between {least} and {greatest}");
                return Err(Problem::request(format!("gates.{name}"), detail));
            }
        }
        Ok(())
    }

    pub fn judge(&self, month: &Month) -> Vec<GateResult> {
        let mut results = Vec::new();
        let mut judge = |gate: &str, limit: Option<f64>, measure: &dyn Fn() -> Measured| {
            let Some(limit) = limit else { return };
            let Measured { value, detail } = measure();
            let is_within = |value: f64| match gate.starts_with("min_") {
                true => value >= limit,
                false => value <= limit,
            };
            results.push(GateResult {
                gate: gate.into(),
                passed: value.is_some_and(is_within),
                limit,
                value,
                detail,
            });
        };

        let comparisons = || month.comparisons.iter();
        let proven_progeny = self.proven_progeny.unwrap_or(USUAL_PROVEN_PROGENY);
        judge("min_correlation", self.min_correlation, &|| {
            Measured::worst(comparisons().map(correlation), -1.0)
        });
        judge("max_trend_change", self.max_trend_change, &|| {
            Measured::worst(comparisons().map(trend_change), 1.0)
        });
        judge(
            "max_proven_sire_change",
            self.max_proven_sire_change,
            &|| month.proven_sire_change(proven_progeny),
        );
        judge("max_animal_fall", self.max_animal_fall, &|| {
            month.animal_fall()
        });
        judge("max_record_fall", self.max_record_fall, &|| {
            month.record_fall()
        });
        let most_conflicts = self.max_new_parent_conflicts.map(f64::from);
        judge("max_new_parent_conflicts", most_conflicts, &|| {
            month.parent_conflicts()
        });
        results
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::genetics::follow_ups::comparison::compare;
    use crate::genetics::simulation::Simulation;
    use crate::numerics::matrix::Matrix;

    #[test]
    fn each_gate_measures_the_change_that_was_put_in() {
        let simulation = Simulation {
            animals: 1100,
            genotyped: 0,
            ..Simulation::default()
        };
        let herd = simulation.run().unwrap();
        let study = herd.study(|_| {}).unwrap();
        let population = &study.relationships.population;
        let components = study.design.components();
        let sd = components[0].variance.sqrt();
        let counts = Counts::new(study.model());
        let gates = Gates {
            min_correlation: Some(0.99),
            max_trend_change: Some(0.01),
            max_proven_sire_change: Some(0.3),
            proven_progeny: Some(10),
            max_animal_fall: Some(0.0),
            max_record_fall: Some(0.05),
            max_new_parent_conflicts: Some(1),
        };

        let failed = |values: &Matrix, now: &Counts, conflicts: &[String]| {
            let evaluated = |values, counts| Evaluated {
                side: Side {
                    population,
                    values,
                    components: &components,
                },
                counts,
                traits: &herd.request.model.traits,
            };
            let published = evaluated(&herd.true_values, &counts);
            let new = evaluated(values, now);
            let month = Month {
                comparisons: &compare(&published.side, &new.side).unwrap(),
                published,
                new,
                new_parent_conflicts: conflicts,
            };
            let failed = gates.judge(&month).into_iter().filter(|gate| !gate.passed);
            Vec::from_iter(failed.map(|gate| format!("{} {:.2}", gate.gate, gate.value.unwrap())))
        };
        let moved = |by: &dyn Fn(usize) -> f64| {
            Matrix::from_fn(population.len(), 1, |node, _| {
                herd.true_values[(node, 0)] + sd * by(node)
            })
        };

        assert!(failed(&moved(&|_| 3.0), &counts, &["a".into()]).is_empty());
        let tilted = moved(&|node| 0.02 * f64::from(population.birth_year(node).unwrap()));
        assert_eq!(failed(&tilted, &counts, &[]), ["max_trend_change 0.02"]);

        let sire = population.parents[600][0] as usize;
        let one_sire = moved(&|node| if node == sire { -0.5 } else { 0.0 });
        assert_eq!(
            failed(&one_sire, &counts, &[]),
            ["max_proven_sire_change 0.50"]
        );

        let fewer = Counts {
            animals: 990,
            observations: vec![counts.observations[0] / 2],
            ..counts.clone()
        };
        assert_eq!(
            failed(&herd.true_values, &fewer, &["a".into(), "b".into()]),
            [
                "max_animal_fall 0.10",
                "max_record_fall 0.50",
                "max_new_parent_conflicts 2.00"
            ]
        );
        let reversed = herd.true_values.clone().scaled(-1.0);
        assert_eq!(failed(&reversed, &counts, &[])[0], "min_correlation -1.00");
    }
}
