//! Probes against exact error variances, and against a solve for each value.

use super::approximate::{FirstSteps, Surroundings};
use super::known::KnownCovariances;
use super::pedigree_model::PedigreeModel;
use super::probes::{self, Probed};
use super::sample::is_small;
use super::sampler::{Sampler, Wanted};
use super::{Options, ReliabilityMethod, Scheme, exact, shared_errors};
use crate::genetics::simulation::{Recording, Simulation};
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{Agreement, mean};
use crate::progress::Progress;

/// With only the errors along three axes known.
fn probe(sampler: &Sampler, wanted: &[Wanted], fewest: usize, most: usize) -> Probed {
    let progress = Progress::default();
    let (pedigree, _) = PedigreeModel::new(sampler.model(), &progress).unwrap();
    let axes = shared_errors::leading_axes(sampler.model(), &pedigree, 3).unwrap();
    let shared =
        shared_errors::in_real_model(&axes, sampler, &pedigree.directions, wanted, &progress);
    let known = KnownCovariances::new(shared.unwrap().of_wanted);
    probes::error_variances(sampler, wanted, &known, fewest..=most, &progress).unwrap()
}

#[test]
fn progress_counts_the_probes_that_are_solved() {
    let herd = Simulation {
        animals: 400,
        genotyped: 0,
        ..Simulation::default()
    };
    let study = herd.run().unwrap().study(|_| {}).unwrap();
    let wanted = Vec::from_iter((0..400).map(|node| Wanted { node, component: 0 }));
    let known = KnownCovariances::new(Matrix::zeros(wanted.len(), 0));

    // A lot grows with the threads, and there must be several.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build();
    let progress = Progress::default();
    pool.unwrap().install(|| {
        let sampler = Sampler::new(study.model(), &progress).unwrap();
        probes::error_variances(&sampler, &wanted, &known, 200..=200, &progress).unwrap();
    });
    assert!(progress.status().fraction > Some(0.8));
}

fn noise(found: &[f64], exact: &[f64]) -> f64 {
    Agreement::new(found, exact).mean_squared_difference.sqrt()
}

#[track_caller]
fn assert_unbiased_and_quiet(found: &[f64], exact: &[f64]) {
    let bias = mean(found) - mean(exact);
    let noise = noise(found, exact);
    assert!(bias.abs() < 0.003 && noise < 0.02, "{bias} ± {noise}");
}

#[test]
fn probes_of_many_values_give_each_one_s_error_variance() {
    let progress = Progress::default();
    let herd = Simulation {
        animals: 3000,
        genotyped: 300,
        snps: 1000,
        traits: 2,
        sire_family: 10,
        ..Simulation::default()
    };
    let study = herd.run().unwrap().study(|_| {}).unwrap();
    let wanted = Vec::from_iter((0..240).map(|at| Wanted {
        node: at / 2 * 25,
        component: at % 2,
    }));

    let sampler = Sampler::new(study.model(), &progress).unwrap();
    let found = probe(&sampler, &wanted, 2, 60);

    let pev = exact::all(study.model(), f64::INFINITY, u64::MAX, &progress)
        .unwrap()
        .unwrap();
    let exact = |value: &Wanted| {
        pev[(value.node, value.component)] / study.design.components[value.component].variance
    };
    assert_unbiased_and_quiet(&found.variances, &Vec::from_iter(wanted.iter().map(exact)));
}

#[test]
fn the_covariances_of_step_three_halve_the_noise_of_probes_of_genotyped_animals() {
    let progress = Progress::default();
    // Step 3 is among the animals for the first, and among the SNPs for the second.
    for snps in [1000, 250] {
        let herd = Simulation {
            animals: 2000,
            genotyped: 600,
            snps,
            traits: 2,
            ..Simulation::default()
        };
        let study = herd.run().unwrap().study(|_| {}).unwrap();
        let model = study.model();
        let genotyped = model.relationships.genotyped_or_all();
        let wanted = Vec::from_iter((0..200).map(|at| Wanted {
            node: genotyped[3 * at] as usize,
            component: at % 2,
        }));

        let surroundings = Surroundings {
            in_groups: &vec![0.0; model.relationships.nodes()],
            memory: u64::MAX,
            progress: &progress,
        };
        let blended = Options {
            method: ReliabilityMethod::Blended,
            scheme: Scheme::E,
            calibrate: true,
        };
        let mut steps = FirstSteps::new(model, surroundings).unwrap();
        let mut approximations = steps.finish(blended, surroundings).unwrap();
        let sampler = Sampler::new(model, &progress).unwrap();
        let shared = approximations
            .solve_shared(&steps.pedigree.directions, &sampler, &wanted, &progress)
            .unwrap();

        let alone = sampler.error_variances(&wanted, &progress).unwrap();
        let noise_with = |known: &KnownCovariances| {
            let found = probes::error_variances(&sampler, &wanted, known, 10..=10, &progress);
            noise(&found.unwrap().variances, &alone)
        };
        let known = KnownCovariances::new(shared);
        let before = noise_with(&known);
        let known = known.with_step_3(&steps, model.relationships, &wanted, &progress);
        let after = noise_with(&known.unwrap());
        assert!(2.0 * after < before, "{after} and {before}");
    }
}

#[test]
fn probes_take_more_values_where_animals_share_little() {
    let progress = Progress::default();
    let herd = Simulation {
        animals: 10_000,
        genotyped: 0,
        sire_family: 10,
        recording: Recording::TestDay,
        ..Simulation::default()
    };
    let study = herd.run().unwrap().study(|_| {}).unwrap();
    assert!(!is_small(study.model()));
    let wanted = Vec::from_iter((0..840).map(|at| Wanted {
        node: at * 11,
        component: at % 3,
    }));

    let sampler = Sampler::new(study.model(), &progress).unwrap();
    let found = probe(&sampler, &wanted, 3, 210);
    assert!(found.solves < 210, "{}", found.solves);

    let checked = Vec::from_iter(wanted.iter().copied().step_by(4));
    let alone = sampler.error_variances(&checked, &progress).unwrap();
    let of_checked = Vec::from_iter(found.variances.into_iter().step_by(4));
    assert_unbiased_and_quiet(&of_checked, &alone);
}
