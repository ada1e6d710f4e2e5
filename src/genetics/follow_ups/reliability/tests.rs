use proptest::prelude::*;
use rand::RngExt;
use serde_json::json;

use super::approximate::{FirstSteps, Surroundings};
use super::inheritance::Inheritance;
use super::pedigree_model::PedigreeModel;
use super::propagation::Matings;
use super::sample::{animals_by_kind, is_small};
use super::sampler::{Sampler, Wanted};
use super::*;
use super::{exact, shared_errors};
use crate::genetics::follow_ups::prediction::{AlleleSource, NewAnimal, Prediction, Predictor};
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::inputs::pedigree::inbreeding::variances;
use crate::genetics::model::design::FromDam;
use crate::genetics::model::relationship::Additive;
use crate::genetics::model::study::Study;
use crate::genetics::simulation::{Recording, Simulation};
use crate::genetics::solving::{Control, Fit};
use crate::genetics::testing::dense_records::kronecker;
use crate::genetics::testing::dense_reference::Dense;
use crate::genetics::testing::fixtures::{ALL_MODELS, ANIMALS, Case, MODELS};
use crate::numerics::dense::inverse;
use crate::numerics::matrix::Matrix;
use crate::numerics::seeded;
use crate::numerics::statistics::{Agreement, mean};
use crate::numerics::vector::dot;
use crate::progress::Progress;
use crate::testing::quick;

fn options(method: ReliabilityMethod, scheme: Scheme, calibrate: bool) -> Options {
    Options {
        method,
        scheme,
        calibrate,
    }
}

proptest! {
    #![proptest_config(quick(12))]

    #[test]
    fn exact_and_sampled_error_variances_equal_the_dense_ones(
        seed: u64,
        model in 0..MODELS,
        groups in 0..5usize,
        method in 0..4usize
    ) {
        let case = Case::random(seed, 60).with_model(model).with_groups(groups);
        let core = json!({"animals": case.genotyped()[..15]});
        let methods = [
            json!({"name": "auto"}),
            json!({"name": "pblup"}),
            json!({"name": "meblup"}),
            json!({"name": "apy", "core": core}),
        ];

        let case = case.with(json!({"method": methods[method]}));
        let study = case.study().unwrap();
        let progress = Progress::default();
        let dense = Dense::new(&case);
        let nodes: Vec<u32> = case
            .ids()
            .iter()
            .map(|id| study.relationships.population.ids.find(id).unwrap())
            .collect();

        let found = compute(
            study.model(),
            options(ReliabilityMethod::Auto, Scheme::E, true),
            u64::MAX,
            &progress,
        )
        .unwrap();
        prop_assert_eq!(found.summary.method, ReliabilityMethod::Exact);
        found.pev.gather(&nodes).assert_close(&dense.pev, 1e-5);

        let last = dense.pev.cols() - 1;
        let sample = Vec::from_iter(nodes[..9].iter().map(|&node| Wanted { node: node as usize, component: last }));
        let sampled = Sampler::new(study.model(), &progress)
            .unwrap()
            .error_variances(&sample, &progress)
            .unwrap();
        Matrix::from_column(sampled).scaled(study.design.components[last].variance).assert_close(
            &Matrix::from_column(dense.pev.column(last)[..9].to_vec()),
            1e-3,
        );
    }
}

/// Litters of three, each from one earlier animal and a new founder: a pedigree without loops.
fn tree() -> (Additive, Matings) {
    let mut random = seeded(4);
    let mut parents = vec![[NONE; 2]];
    while parents.len() < 60 {
        let pair = [
            random.random_range(0..parents.len() as u32),
            parents.len() as u32,
        ];
        parents.extend([[NONE; 2], pair, pair, pair]);
    }
    let found = variances(&parents, &Matrix::default(), None, &Progress::default()).unwrap();
    let matings = Matings::new(&parents, &found.sampling);
    (
        Additive::new(parents, found, Matrix::default(), Matrix::default()),
        matings,
    )
}

#[test]
fn propagation_is_exact_without_loops_for_two_traits() {
    let (pedigree, matings) = tree();
    let covariance = Matrix::from_rows(&[vec![2.0, -0.9], vec![-0.9, 1.0]]);
    let information = Matrix::from_fn(pedigree.len(), 4, |animal, at| {
        [[0.0; 4], [0.8, 0.0, 0.0, 0.0], [0.5, 0.2, 0.2, 1.5]][animal % 3][at]
    });
    let relationships = pedigree.inverse_times(&Matrix::identity(pedigree.len()));
    let precision = inverse(&covariance).unwrap();

    let entry = |i: usize, j: usize| {
        relationships[(i / 2, j / 2)] * precision[(i % 2, j % 2)]
            + if i / 2 == j / 2 {
                information[(i / 2, i % 2 * 2 + j % 2)]
            } else {
                0.0
            }
    };

    let pev = inverse(&Matrix::from_fn(
        2 * pedigree.len(),
        2 * pedigree.len(),
        entry,
    ))
    .unwrap()
    .diagonal();
    let expected = Matrix::from_fn(pedigree.len(), 2, |animal, j| {
        1.0 - pev[2 * animal + j] / covariance[(j, j)]
    });
    let errors = matings
        .forward(
            information,
            &Inheritance::plain(&covariance),
            &Progress::default(),
        )
        .unwrap()
        .errors;
    Matrix::from_fn(pedigree.len(), 2, |animal, j| {
        1.0 - errors[(animal, 3 * j)] / covariance[(j, j)]
    })
    .assert_close(&expected, 1e-4);
}

#[test]
fn reverse_reliabilities_give_back_the_weights() {
    let (pedigree, matings) = tree();
    let progress = Progress::default();
    let information = Matrix::from_fn(pedigree.len(), 1, |animal, _| {
        [0.0, 0.4, 3.0, 0.1][animal % 4]
    });
    let errors = matings
        .forward_alone(information.data(), &progress)
        .unwrap()
        .errors;
    let targets: Vec<Option<f64>> = errors
        .data()
        .iter()
        .map(|error| Some(1.0 - error))
        .collect();
    Matrix::from_column(matings.reverse(&targets, &progress).unwrap())
        .assert_close(&information, 1e-3);
}

#[test]
fn step_three_equals_the_dense_model_among_animals_and_among_snps() {
    for (snps, among_animals) in [(80, true), (15, false)] {
        let study = Case::random(6, snps).study().unwrap();
        let progress = Progress::default();
        let genomic = study.relationships.genomic.as_deref().unwrap();
        let z = genomic.markers.rows(0..genomic.len());
        let information = Vec::from_iter((0..genomic.len()).map(|at| (at % 4) as f64 / 2.0));

        // A mean with a huge variance is a fixed one.
        let expected = |g: Matrix| {
            let seen: Vec<usize> = (0..g.rows()).filter(|&at| information[at] > 0.0).collect();
            let side = g.submatrix(&Vec::from_iter(0..g.rows()), &seen);
            let v = Matrix::from_fn(seen.len(), seen.len(), |i, j| side[(seen[i], j)] + 1e6)
                .plus_diagonal(|i| information[seen[i]].recip());
            Matrix::from_column(
                g.plus(
                    -1.0,
                    &side.times(&inverse(&v).unwrap()).times_transposed(&side),
                )
                .diagonal(),
            )
        };

        let total = |errors: genomic::Errors| {
            Matrix::from_column(errors.given_mean).plus(1.0, &Matrix::from_column(errors.mean))
        };
        let model = MarkerErrors::new(&genomic.markers, &information, u64::MAX, &progress).unwrap();
        assert_eq!(model.is_among_animals(), among_animals);

        // Among SNPs the numbers are rounded to bytes, and so few SNPs are the worst case for that.
        let dense = expected(z.times_transposed(&z));
        let tolerance = if among_animals { 1e-4 } else { 1e-2 };
        total(model.errors(&genomic.markers, &progress).unwrap()).assert_close(&dense, tolerance);
        total(
            model
                .errors_of(&z, &genomic.markers.diagonal().unwrap())
                .unwrap(),
        )
        .assert_close(&dense, tolerance);
        let g = z.times_transposed(&z);
        let seen = Vec::from_iter((0..g.rows()).filter(|&at| information[at] > 0.0));
        let side = g.submatrix(&Vec::from_iter(0..g.rows()), &seen);
        let v = g
            .submatrix(&seen, &seen)
            .plus_diagonal(|i| information[seen[i]].recip());
        let explained = side.times(&inverse(&v).unwrap()).times_transposed(&side);
        model
            .covariances(&genomic.markers)
            .unwrap()
            .assert_close(&g.plus(-1.0, &explained), tolerance);

        let direct = genomic::direct_errors(genomic, &information, u64::MAX, &progress).unwrap();
        total(direct).assert_close(&expected(genomic.dense(&progress).unwrap()), 1e-4);
    }
}

#[test]
fn error_variances_from_bytes_stay_within_0_005_of_double_precision() {
    let herd = Simulation {
        animals: 3000,
        genotyped: 2000,
        snps: 900,
        ..Simulation::default()
    }
    .run()
    .unwrap();

    let study = herd.study(|_| {}).unwrap();
    let progress = Progress::default();
    let mut random = seeded(1);
    let markers = &study.relationships.genomic.as_deref().unwrap().markers;
    let z = markers.rows(0..markers.animals());
    for most in [0.5f64, 3000.0] {
        let information: Vec<f64> = (0..z.rows())
            .map(|_| 0.01 * (100.0 * most).powf(random.random::<f64>().powi(3)))
            .collect();
        let equations = markers
            .weighted_cross_product(&information, &progress)
            .unwrap()
            .plus_diagonal(|_| 1.0);
        let exact = z
            .times(&inverse(&equations).unwrap())
            .times_transposed(&z)
            .diagonal();

        let found = MarkerErrors::new(markers, &information, u64::MAX, &progress)
            .unwrap()
            .errors(markers, &progress)
            .unwrap();
        let largest = found
            .given_mean
            .iter()
            .zip(exact)
            .map(|(found, exact)| (found - exact).abs())
            .fold(0.0, f64::max);
        assert!(largest < 0.005, "{largest} with information up to {most}");
    }
}

#[test]
fn approximations_follow_the_exact_values_and_know_their_error() {
    let simulation = Simulation {
        animals: 2500,
        genotyped: 600,
        snps: 2000,
        traits: 2,
        repeats: 2,
        litter: 3,
        sire_family: 12,
        ..Simulation::default()
    };

    let study = simulation.run().unwrap().study(|_| {}).unwrap();
    let progress = Progress::default();
    let run = |method, scheme, calibrate| {
        compute(
            study.model(),
            options(method, scheme, calibrate),
            u64::MAX,
            &progress,
        )
        .unwrap()
    };

    let exact = run(ReliabilityMethod::Exact, Scheme::E, false).reliability;
    for (method, scheme) in [Scheme::A, Scheme::B, Scheme::C, Scheme::D]
        .map(|scheme| (ReliabilityMethod::Blended, scheme))
        .into_iter()
        .chain([(ReliabilityMethod::Direct, Scheme::E)])
    {
        // Uncalibrated, each kind of animal has a level of its own.
        let found = run(method, scheme, false).reliability;
        for nodes in animals_by_kind(study.model())
            .into_iter()
            .map(|(_, kind)| Vec::from_iter(kind.into_iter().map(|node| node as u32)))
        {
            let agreement =
                Agreement::new(found.gather(&nodes).data(), exact.gather(&nodes).data());
            assert!(
                agreement.correlation.unwrap() > 0.9,
                "{method:?} {scheme:?}: {agreement:?}"
            );
        }
    }

    let calibrated = run(ReliabilityMethod::Blended, Scheme::E, true);
    let error = Agreement::new(calibrated.reliability.data(), exact.data())
        .mean_squared_difference
        .sqrt();
    let estimate = calibrated.summary.estimated_error.unwrap();
    assert!(
        error < 0.02 && (0.3 * estimate..1.5 * estimate).contains(&error),
        "{error} against an estimate of {estimate}"
    );
}

#[test]
fn every_model_can_be_approximated_without_a_solve() {
    for (model, groups) in (0..ALL_MODELS).zip([3, 1, 2, 4, 0].into_iter().cycle()) {
        let study = Case::random(9, 60)
            .with_model(model)
            .with_groups(groups)
            .linear_study();
        let run = |method| {
            let found = compute(
                study.model(),
                options(method, Scheme::E, false),
                u64::MAX,
                &Progress::default(),
            );
            found
                .unwrap()
                .reliability
                .row_range(study.relationships.population.animals())
        };
        let agreement = Agreement::new(
            run(ReliabilityMethod::Blended).data(),
            run(ReliabilityMethod::Exact).data(),
        );
        assert!(
            agreement.correlation.unwrap() > 0.6,
            "model {model}: {agreement:?}"
        );
    }
}

#[test]
fn every_component_and_index_of_real_models_is_near_its_exact_reliability() {
    let herd = Simulation {
        animals: 1500,
        genotyped: 400,
        snps: 1000,
        recorded: 0.9,
        ..Simulation::default()
    };
    let test_days = Simulation {
        recording: Recording::TestDay,
        repeats: 3,
        ..herd.clone()
    };
    // This one is large enough for probes, for anchors, and for step 7 with each direction apart.
    let two_traits = Simulation {
        animals: 3000,
        genotyped: 500,
        traits: 2,
        repeats: 4,
        ..test_days.clone()
    };
    let calving_ease = Simulation {
        recording: Recording::Beef,
        traits: 2,
        categories: 3,
        ..herd
    };
    for simulation in [test_days, two_traits, calving_ease] {
        let progress = Progress::default();
        let mut study = simulation.run().unwrap().study(|_| {}).unwrap();
        let solution = study.solve(Control::new(&progress, u64::MAX)).unwrap();
        study.linearise(solution.liabilities.as_ref());

        let run = |method| {
            compute(
                study.model(),
                options(method, Scheme::E, true),
                u64::MAX,
                &progress,
            )
            .unwrap()
        };
        let exact = run(ReliabilityMethod::Exact).reliability;
        let blended = run(ReliabilityMethod::Blended);
        let rows = study.relationships.genotype_rows();
        for is_genotyped in [false, true] {
            let animals = study
                .relationships
                .population
                .animals()
                .filter(|&node| (rows[node] != NONE) == is_genotyped);
            let nodes = Vec::from_iter(animals.map(|node| node as u32));
            for (j, component) in study.design.components.iter().enumerate() {
                let agreement = Agreement::new(
                    &blended.reliability.gather(&nodes).column(j),
                    &exact.gather(&nodes).column(j),
                );
                assert!(
                    agreement.correlation.unwrap() > 0.98
                        && agreement.mean_squared_difference < 5e-4,
                    "{component:?}, {is_genotyped}: {agreement:?}"
                );
            }
        }

        let miss = miss_of_new_animals(&study);
        assert!(miss < 0.025, "{miss}");
    }
}

/// A calf's record has its own direct effect, and its dam's maternal and permanent ones.
#[test]
fn propagation_is_exact_without_loops_for_maternal_effects() {
    let (pedigree, matings) = tree();
    let genetic = Matrix::from_rows(&[vec![1.0, -0.3], vec![-0.3, 0.6]]);
    let from_dam = [1, 2].map(|of_dam| FromDam { of_calf: 3, of_dam });
    let inheritance = Inheritance::new(&genetic, &Matrix::from_column(vec![0.4]), &from_dam);

    let count = pedigree.len();
    let mut equations = Matrix::identity(3 * count).scaled(1.0 / 0.4);
    equations.add_block((0, 0), -1.0 / 0.4, &Matrix::identity(2 * count));
    equations.add_block(
        (0, 0),
        1.0,
        &kronecker(
            &pedigree.inverse_times(&Matrix::identity(count)),
            &inverse(&genetic).unwrap(),
        ),
    );
    let mut information = Matrix::zeros(count, 16);
    for (calf, &[_, dam]) in pedigree
        .parents
        .iter()
        .enumerate()
        .filter(|(calf, parents)| parents[1] != NONE && calf % 5 != 0)
    {
        let row = Matrix::ones(3).scatter(
            &[2 * calf as u32, 2 * dam + 1, 2 * count as u32 + dam],
            3 * count,
        );
        equations = equations.plus(1.0, &row.times_transposed(&row));
        for at in [0, 3, 12, 15] {
            information[(calf, at)] = 1.0;
        }
    }

    let dense = inverse(&equations).unwrap();
    let expected = Matrix::from_fn(count, 4, |animal, at| {
        dense[(2 * animal + at / 2, 2 * animal + at % 2)]
    });
    matings
        .forward(information, &inheritance, &Progress::default())
        .unwrap()
        .errors
        .assert_close(&expected, 1e-4);
}

#[test]
fn enough_axes_explain_the_whole_of_the_errors() {
    for (model, groups) in [(1, 0), (4, 4), (6, 2)] {
        let case = Case::random(3, 60).with_model(model).with_groups(groups);
        let study = case.study().unwrap();
        let progress = Progress::default();
        let (pedigree, _) = PedigreeModel::new(study.model(), &progress).unwrap();
        let sampler = Sampler::new(study.model(), &progress).unwrap();

        // With an axis for every genotyped animal, their errors are all shared, up to the slack.
        let axes = shared_errors::leading_axes(study.model(), &pedigree, ANIMALS).unwrap();
        let shared =
            shared_errors::in_real_model(&axes, &sampler, &pedigree.directions, &[], &progress)
                .unwrap()
                .variances;
        let pev = exact::all(study.model(), f64::INFINITY, u64::MAX, &progress)
            .unwrap()
            .unwrap();
        for &node in &axes.nodes {
            for (j, component) in study.design.components.iter().enumerate() {
                let left =
                    pev[(node as usize, j)] / component.variance - shared[(node as usize, j)];
                assert!((0.0..0.02).contains(&left), "model {model}: {left}");
            }
        }
    }
}

/// One metafounder changes only the base, so with the variances put on one scale nothing may
/// differ.
#[test]
fn one_metafounder_gives_the_reliabilities_and_heritabilities_of_no_groups() {
    const GAMMA: f64 = 0.6;
    let plain = Case::random(8, 60)
        .with_model(2)
        .with(json!({"genotypes": []}));
    let mut model = plain.request().model;
    for value in model.random[1].covariance.iter_mut().flatten() {
        *value /= 1.0 - GAMMA / 2.0;
    }

    let unknown_parents =
        json!({"model": "metafounders", "rule": {"by": "none"}, "covariance": [[GAMMA]]});
    let related =
        plain.with(json!({"model": {"random": model.random, "unknown_parents": unknown_parents}}));

    // Without groups, an unknown dam's whole effect is left out; with them, only her deviation.
    let known_dams = |case: &Case| {
        let mut case = case.clone();
        let dams = case.inputs.phenotypes.columns[1].clone();
        case.inputs
            .phenotypes
            .retain_rows(|row| dams.get(row) != "0");
        case
    };

    for method in [ReliabilityMethod::Exact, ReliabilityMethod::Blended] {
        let [plain, related] = [&plain, &related].map(known_dams).map(|case| {
            let study = case.study().unwrap();
            let found = compute(
                study.model(),
                options(method, Scheme::E, true),
                u64::MAX,
                &Progress::default(),
            );
            (
                found.unwrap().reliability.gather(&case.nodes(&study)),
                Vec::from_iter(
                    study
                        .design
                        .components
                        .iter()
                        .map(|component| component.heritability),
                ),
            )
        });
        related.0.assert_close(&plain.0, 5e-3);
        Matrix::from_column(related.1).assert_close(&Matrix::from_column(plain.1), 1e-12);
    }
}

#[test]
fn with_a_metafounder_the_approximation_and_new_animals_follow_the_exact_values() {
    let simulation = Simulation {
        animals: 1500,
        genotyped: 500,
        snps: 2000,
        genotype_youngest: true,
        ..Simulation::default()
    };
    let herd = simulation.run().unwrap();
    let unknown_parents = json!({"model": "metafounders", "rule": {"by": "none"}});
    let study = herd
        .study(|request| {
            request.model.unknown_parents = serde_json::from_value(unknown_parents.clone()).unwrap()
        })
        .unwrap();

    let progress = Progress::default();
    let run = |study: &Study, method, calibrate| {
        compute(
            study.model(),
            options(method, Scheme::E, calibrate),
            u64::MAX,
            &progress,
        )
        .unwrap()
    };

    let error = |study: &Study, calibrate: bool| {
        let exact = run(study, ReliabilityMethod::Exact, true).reliability;
        let misses = run(study, ReliabilityMethod::Blended, calibrate)
            .reliability
            .plus(-1.0, &exact);
        let squares = study
            .relationships
            .population
            .animals()
            .map(|node| misses[(node, 0)].powi(2));
        mean(&Vec::from_iter(squares)).sqrt()
    };

    let without_groups = herd.study(|_| {}).unwrap();
    for calibrate in [true, false] {
        let errors = [&study, &without_groups].map(|study| error(study, calibrate));
        assert!(errors[0] < 1.5 * errors[1], "{errors:?}");
    }

    let misses = [&study, &without_groups].map(miss_of_new_animals);
    assert!(misses[0] < 0.03 && misses[1] < 0.015, "{misses:?}");
}

/// The mean difference between young genotyped animals' exact reliabilities and those that they get
/// as new animals, in the component where each misses most.
fn miss_of_new_animals(study: &Study) -> f64 {
    let progress = Progress::default();
    let exact = compute(
        study.model(),
        options(ReliabilityMethod::Exact, Scheme::E, true),
        u64::MAX,
        &progress,
    )
    .unwrap();

    let genomic = study.relationships.genomic.as_deref().unwrap();
    let young = &animals_by_kind(study.model())[2].1;
    let fit = Fit::new(
        study,
        study.solve(Control::new(&progress, u64::MAX)).unwrap(),
    )
    .unwrap();

    let predictor = Predictor::new(
        study.relationships.clone(),
        fit,
        study.design.components(),
        0.0,
    )
    .unwrap();
    let rows = study.relationships.genotype_rows();

    let as_new = |&node: &usize| NewAnimal {
        id: format!("new {node}"),
        parents: [0, 1].map(|role| {
            study
                .relationships
                .population
                .parent_id(node, role)
                .map(String::from)
        }),
        calls: Ok(genomic.markers.calls.words(rows[node] as usize)),
        alleles: AlleleSource::Request,
        imputation: None,
    };

    let predicted = predictor.predict(
        young.iter().map(as_new).collect(),
        Some(&exact.for_new_animals),
        &vec![0.0; study.design.components.len()],
        &progress,
    );
    let miss = |(&node, found): (&usize, Prediction)| {
        let misses = found.values.iter().zip(exact.reliability.row(node));
        misses
            .map(|(value, exact)| (value.reliability.unwrap() - exact).abs())
            .fold(0.0, f64::max)
    };
    let misses = Vec::from_iter(young.iter().zip(predicted.unwrap()).map(miss));
    assert!(misses.len() > 12);
    mean(&misses)
}
