use super::*;
use crate::genetics::simulation::{Herd, Simulation};
use crate::progress::Progress;
use crate::warning::Warning;

fn herd() -> Herd {
    Simulation {
        animals: 1500,
        genotyped: 900,
        genotype_youngest: true,
        snps: 4000,
        sire_family: 20,
        ..Simulation::default()
    }
    .run()
    .unwrap()
}

fn warnings(herd: &Herd) -> Vec<Warning> {
    let study = herd.study(|_| {}).unwrap();
    [
        Quality::new(&study, &Progress::default()).unwrap().1,
        study.warnings,
    ]
    .concat()
}

fn replace(column: &mut crate::genetics::inputs::data::Texts, row: usize, new: &str) {
    *column = column
        .iter()
        .enumerate()
        .map(|(at, old)| if at == row { new } else { old })
        .collect();
}

#[test]
fn a_clean_herd_raises_no_alarm_and_planted_faults_are_found() {
    const ALARMS: [&str; 5] = [
        "parent_conflict",
        "duplicate_genotype",
        "outlier",
        "recorded_without_row",
        "genotypes_unlike_pedigree",
    ];
    let mut herd = herd();

    assert_eq!(
        Vec::from_iter(
            warnings(&herd)
                .iter()
                .filter(|warning| ALARMS.contains(&warning.code.as_str()))
        ),
        [] as [&Warning; 0]
    );

    let sires = Vec::from_iter(herd.pedigree.columns[1].iter().map(String::from));
    let wrong = sires
        .iter()
        .rev()
        .find(|sire| **sire != sires[1499])
        .unwrap();
    replace(&mut herd.pedigree.columns[1], 1499, wrong);
    replace(&mut herd.phenotypes.columns[5], 3, "120.5");
    replace(&mut herd.phenotypes.columns[0], 4, "stranger");

    let genotypes = herd.genotypes.as_mut().unwrap();
    genotypes.calls = genotypes.calls.select_rows(&Vec::from_iter(
        (0..900).map(|row| if row == 897 { 898 } else { row }),
    ));

    let found = warnings(&herd);
    let text = |code: &str| {
        format!(
            "{:?}",
            found
                .iter()
                .find(|warning| warning.code == code)
                .map(|warning| &warning.findings)
        )
    };

    assert!(
        text("parent_conflict").contains(&format!("the likely sire is {}", sires[1499])),
        "{}",
        text("parent_conflict")
    );
    assert!(
        text("duplicate_genotype").contains("A0001498")
            && text("duplicate_genotype").contains("A0001499")
    );

    assert!(
        text("outlier").contains("120.5") && text("recorded_without_row").contains("stranger"),
        "{found:?}"
    );
}

#[test]
fn shuffled_samples_are_noticed() {
    let mut herd = herd();
    let genotypes = herd.genotypes.as_mut().unwrap();
    genotypes.calls = genotypes
        .calls
        .select_rows(&Vec::from_iter((0..900).map(|row| row * 7 % 900)));
    assert!(
        warnings(&herd)
            .iter()
            .any(|warning| warning.code == "genotypes_unlike_pedigree")
    );
}
