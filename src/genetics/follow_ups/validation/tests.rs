//! The method on simulated herds, with and without a planted fault.

use super::Moment;
use super::report::ValidationStatistics;
use super::*;
use crate::genetics::inputs::request::Choices;
use crate::genetics::model::design::Records;
use crate::genetics::model::plan::Plan;
use crate::genetics::simulation::{Herd, Simulation};
use crate::progress::Progress;

fn run(herd: &Herd, choose: &Choices) -> Validation {
    let options = Options {
        cutoff: &Cutoff {
            column: "year".into(),
            after: Moment::Number(2023.0),
        },
        focal: None,
        choose,
        seed: 1,
        proofs: None,
    };

    let prepare = |plan: &Plan, _: &Records| {
        Ok(herd
            .study(|request| *request = plan.request.clone())?
            .relationships)
    };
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
    let runs: Vec<Validation> = (0..10)
        .map(|seed| run(&herd(seed), &Choices::default()))
        .collect();
    let count = |holds: &dyn Fn(&ValidationStatistics) -> bool| {
        runs.iter()
            .filter(|run| holds(&run.models[0].traits[0]))
            .count()
    };

    let covers = |interval: Option<Interval>, value: f64| {
        interval.is_some_and(|interval| (interval.low..=interval.high).contains(&value))
    };
    assert!(
        count(&|found| covers(found.bias, 0.0)) >= 8
            && count(&|found| covers(found.dispersion, 1.0)) >= 8
    );
    assert!(
        count(
            &|found| found.bias.unwrap().estimate.abs() < 2.5 * found.bias_standard_error.unwrap()
        ) >= 9
    );

    let ability = |model: usize| {
        runs.iter()
            .map(|run| {
                run.models[model].traits[0]
                    .predictive_ability
                    .unwrap()
                    .estimate
            })
            .sum::<f64>()
    };
    assert!(runs[0].models[1].kind == "pedigree" && ability(0) > ability(1));
}

#[test]
fn planted_bias_and_inflation_are_found() {
    // The last year's records are half a unit higher, and the model has no year to put that on.
    let mut shifted = herd(1);
    let table = &shifted.phenotypes;
    let raised = |row: usize| {
        (table.number(row, 5).unwrap().unwrap()
            + if table.columns[1].get(row) == "2024" {
                0.5
            } else {
                0.0
            })
        .to_string()
    };

    shifted.phenotypes.columns[5] = (0..table.rows()).map(raised).collect();
    shifted.request.model.fixed.remove(0);
    let found = &run(&shifted, &Choices::default()).models[0].traits[0];
    assert!(
        found.bias.unwrap().high < 0.0
            && found.bias.unwrap().estimate < -3.0 * found.bias_standard_error.unwrap(),
        "{:?}",
        found.bias
    );

    let mut inflated = herd(1);
    inflated.request.model.random[0].covariance = vec![vec![0.95]];
    inflated.request.model.residual = vec![vec![0.05]];
    let found = run(
        &inflated,
        &Choices {
            polygenic_weight: vec![1.0, 0.3],
            ..Choices::default()
        },
    );
    assert!(
        found.models[1].traits[0].dispersion.unwrap().high < 1.0
            && found.chosen.is_some()
            && found.models.len() == 3
    );
}
