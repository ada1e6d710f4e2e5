//! The features, each as a seeded case that has been solved both ways.

use std::sync::LazyLock;

use serde_json::json;

use crate::genetics::inputs::request::MethodName;
use crate::genetics::model::study::Study;
use crate::genetics::solving::Fit;
use crate::genetics::testing::dense_reference::Dense;
use crate::genetics::testing::fixtures::Case;

pub struct Feature {
    pub name: String,
    pub case: Case,
    pub study: Study,
    pub dense: Dense,
}

const MODELS: [&str; 5] = [
    "one trait",
    "two traits with weights",
    "maternal",
    "random regression",
    "a limited term",
];
const GROUP_MODELS: [&str; 5] = [
    "no groups",
    "fixed groups",
    "random groups",
    "encapsulated groups",
    "metafounders",
];

fn cases() -> Vec<(String, Case)> {
    let mut seeds = 100..;
    let mut case = |model: usize, groups: usize| {
        Case::random(seeds.next().unwrap(), 60)
            .with_model(model)
            .with_groups(groups)
    };

    let mut all = Vec::new();
    for (model, model_name) in MODELS.iter().enumerate() {
        for (groups, groups_name) in GROUP_MODELS.iter().enumerate() {
            all.push((format!("{model_name}, {groups_name}"), case(model, groups)));
        }
    }

    let with_core = |case: Case| {
        let (old, _) = case.without_young_genotypes();
        case.with(json!({"method": {"name": "apy", "core": {"animals": old.genotyped()[..14]}}}))
    };
    let without_animal =
        |case: Case| case.with_cells("id", |row, id| if row % 9 == 0 { "0" } else { id }.into());
    let others = [
        (
            "pblup, maternal, metafounders",
            case(2, 4).with(json!({"method": {"name": "pblup"}})),
        ),
        ("apy", with_core(case(0, 0))),
        ("apy, maternal, random groups", with_core(case(2, 2))),
        (
            "meblup",
            case(0, 0).with(json!({"method": {"name": "meblup"}})),
        ),
        (
            "meblup, maternal, encapsulated groups",
            case(2, 3).with(json!({"method": {"name": "meblup"}})),
        ),
        (
            "no inbreeding",
            case(0, 0).with(json!({"model": {"inbreeding": false}})),
        ),
        (
            "uploaded frequencies",
            case(0, 0).with(json!({"method": {"allele_frequencies": {"dataset": "f"}}})),
        ),
        ("records without an animal", without_animal(case(0, 0))),
        (
            "records without an animal, fixed groups",
            without_animal(case(0, 1)),
        ),
        ("selfing", case(0, 0).with_selfing()),
        ("selfing, maternal, metafounders", case(2, 4).with_selfing()),
    ];
    all.extend(others.map(|(name, case)| (name.into(), case)));
    all
}

pub static FEATURES: LazyLock<Vec<Feature>> = LazyLock::new(|| {
    let solved = |(name, case): (String, Case)| Feature {
        name,
        study: case.study().unwrap(),
        dense: Dense::new(&case),
        case,
    };
    cases().into_iter().map(solved).collect()
});

/// A failure's output ends with the name of its feature.
pub fn for_each_feature(check: impl Fn(&Feature)) {
    for feature in FEATURES.iter() {
        println!("{}", feature.name);
        check(feature);
    }
}

impl Feature {
    pub fn fit(&self) -> Fit {
        Fit::new(&self.study, self.case.solve(&self.study).unwrap()).unwrap()
    }

    pub fn is(&self, method: MethodName) -> bool {
        self.study.plan.request.method.name == method
    }

    pub fn has_regression(&self) -> bool {
        self.study
            .plan
            .request
            .model
            .genetic()
            .is_regression("direct")
    }
}
