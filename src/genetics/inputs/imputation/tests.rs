//! Imputation of simulated herds, whose hidden calls are known.

use std::sync::LazyLock;

use rand::RngExt;

use super::run::impute_with_library;
use super::*;
use crate::genetics::inputs::genotypes::{Genotypes, Snp};
use crate::genetics::inputs::pedigree::{Herdbook, NONE, Sex};
use crate::genetics::simulation::Simulation;
use crate::numerics::packed::{Builder, MISSING, Packed};
use crate::numerics::seeded;
use crate::numerics::statistics::{Agreement, mean};
use crate::problem::Result;
use crate::progress::Progress;

/// Two of the simulation's chromosomes.
const SNPS: usize = 800;

#[derive(Clone)]
struct Stock {
    book: Herdbook,
    dense: Genotypes,
    sparse: Genotypes,
    /// The sparse animals' calls at all the SNPs.
    whole: Packed,
}

static STOCK: LazyLock<Stock> = LazyLock::new(|| {
    let simulation = Simulation {
        animals: 900,
        genotyped: 500,
        sparse: 150,
        snps: 15 * SNPS,
        sire_family: 20,
        ..Simulation::default()
    };
    let herd = simulation.run().unwrap();
    let book = herd.inputs().unwrap().herdbook.unwrap();
    let sparse = herd.sparse.unwrap();
    Stock {
        book,
        dense: part(&herd.genotypes.unwrap(), 0..350, 0..SNPS),
        sparse: part(&sparse.genotypes, 0..150, 0..SNPS / 5),
        whole: sparse.whole.select_rows(&numbers(0..150)),
    }
});

static REFERENCE: LazyLock<Reference> = LazyLock::new(|| STOCK.impute().unwrap());

fn numbers(all: impl Iterator<Item = usize>) -> Vec<u32> {
    all.map(|at| at as u32).collect()
}

fn part(
    batch: &Genotypes,
    animals: impl Iterator<Item = usize>,
    snps: impl Iterator<Item = usize>,
) -> Genotypes {
    batch.clone().retain(&numbers(animals), &numbers(snps))
}

fn changed(calls: &Packed, mut change: impl FnMut(usize, &mut Vec<u8>)) -> Packed {
    let mut builder = Builder::new(calls.cols());
    for row in 0..calls.rows() {
        let mut codes = calls.row(row);
        change(row, &mut codes);
        builder.push(&codes);
    }
    builder.finish()
}

fn codes_of(reference: &Reference, id: &str) -> Vec<u8> {
    reference
        .layout
        .codes(&reference.genome(reference.ids.find(id).unwrap()))
}

fn findings(reference: &Reference, code: &str) -> Vec<String> {
    let warnings = reference
        .all_warnings()
        .into_iter()
        .filter(|warning| warning.code == code);
    warnings
        .flat_map(|warning| warning.findings)
        .map(|finding| finding.item)
        .collect()
}

impl Stock {
    fn sources(&self, batches: &[&Genotypes]) -> Sources<'_> {
        Sources {
            earlier: None,
            batches: batches.iter().copied().cloned().collect(),
            herdbook: Some(&self.book),
        }
    }

    fn impute(&self) -> Result<Reference> {
        impute(
            self.sources(&[&self.dense, &self.sparse]),
            &Progress::default(),
        )
    }

    /// For each sparse animal, the share of its hidden calls that came back right.
    fn concordances(&self, reference: &Reference) -> Vec<f64> {
        let of_animal = |(row, id): (usize, &str)| {
            let codes = codes_of(reference, id);
            let truth = self.whole.row(row);
            let hidden = (0..SNPS).filter(|&snp| snp % 5 != 2 && truth[snp] != MISSING);
            mean(&Vec::from_iter(
                hidden.map(|snp| f64::from(codes[snp] == truth[snp])),
            ))
        };
        self.sparse.ids.iter().enumerate().map(of_animal).collect()
    }

    fn node(&self, batch: &Genotypes, row: usize) -> usize {
        self.book.ids.find(batch.ids.get(row)).unwrap() as usize
    }
}

#[track_caller]
fn assert_keeps_calls(reference: &Reference, batch: &Genotypes) {
    let imputed = reference.genotypes();
    for (row, id) in batch.ids.iter().enumerate() {
        let codes = imputed.calls.row(imputed.ids.find(id).unwrap() as usize);
        for (name, call) in batch.chip.names.iter().zip(batch.calls.row(row)) {
            let snp = imputed.chip.names.find(name).unwrap() as usize;
            assert!(call == MISSING || call == codes[snp], "{id} at {name}");
        }
    }
}

#[test]
fn observed_calls_stay_and_the_stated_accuracy_is_borne_out() {
    let reference = &*REFERENCE;
    assert_keeps_calls(reference, &STOCK.dense);
    assert_keeps_calls(reference, &STOCK.sparse);
    assert!(
        reference
            .genotypes()
            .call_rates()
            .unwrap()
            .iter()
            .all(|&rate| rate == 1.0)
    );

    let found = STOCK.concordances(reference);
    let report = reference.report();
    let chip = &report.chips[1];
    assert_eq!(
        (report.animals, report.dense_animals, chip.animals),
        (500, 350, 150)
    );
    assert!(mean(&found) > 0.96, "{}", mean(&found));
    assert!(
        (chip.concordance.unwrap() - mean(&found)).abs() < 0.01,
        "{:?} for {}",
        chip.concordance,
        mean(&found)
    );
    assert!((0.9..1.0).contains(&chip.correlation.unwrap()));

    let expected = Vec::from_iter(
        reference.animals[350..]
            .iter()
            .map(|animal| animal.note.expected_concordance),
    );
    assert!(
        (mean(&expected) - mean(&found)).abs() < 0.01,
        "{} for {}",
        mean(&expected),
        mean(&found)
    );
    assert!(Agreement::new(&expected, &found).correlation.unwrap() > 0.5);
}

#[test]
fn the_pedigree_helps_and_a_small_library_loses_little() {
    let with_all = mean(&STOCK.concordances(&REFERENCE));
    let sources = || STOCK.sources(&[&STOCK.dense, &STOCK.sparse]);
    let without = impute(
        Sources {
            herdbook: None,
            ..sources()
        },
        &Progress::default(),
    )
    .unwrap();
    assert!((0.85..with_all).contains(&mean(&STOCK.concordances(&without))));

    let small = impute_with_library(sources(), 150, &Progress::default()).unwrap();
    assert_eq!(small.report().library_animals, 150);
    assert_keeps_calls(&small, &STOCK.dense);
    assert!(mean(&STOCK.concordances(&small)) > with_all - 0.015);
}

#[test]
fn neither_the_threads_nor_the_counted_allele_of_a_later_file_matter() {
    let mut stock = STOCK.clone();
    for snp in stock
        .dense
        .chip
        .snps
        .iter_mut()
        .chain(&mut stock.sparse.chip.snps)
    {
        snp.alleles = ["G".into(), "A".into()];
    }
    stock.sparse.count_other_alleles();
    let threads = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .build()
        .unwrap();
    let reference = threads.install(|| stock.impute()).unwrap();
    for id in reference.ids.iter() {
        assert_eq!(codes_of(&reference, id), codes_of(&REFERENCE, id));
    }
}

#[test]
fn several_chips_are_told_apart_also_within_one_file_and_poor_animals_are_flagged() {
    let mut mixed = STOCK.dense.clone();
    mixed.calls = changed(&mixed.calls, |row, codes| {
        let kept = match row {
            0..320 => 1,
            320..349 => 3,
            _ => 200,
        };
        for snp in (0..SNPS).filter(|snp| snp % kept != 0) {
            codes[snp] = MISSING;
        }
    });
    let tiny = part(&STOCK.sparse, 100..150, (0..SNPS / 5).step_by(10));
    let again = part(&STOCK.dense, 0..3, (0..SNPS).step_by(4));
    let batches = [
        &mixed,
        &part(&STOCK.sparse, 0..100, 0..SNPS / 5),
        &tiny,
        &again,
    ];
    let reference = impute(STOCK.sources(&batches), &Progress::default()).unwrap();

    let chips = reference.report().chips;
    assert_eq!(
        Vec::from_iter(chips.iter().map(|chip| chip.animals)),
        [320, 29, 100, 50]
    );
    assert!(chips[3].concordance < chips[2].concordance);
    assert_eq!(findings(&reference, "too_few_calls"), [mixed.ids.get(349)]);
    assert_eq!(findings(&reference, "repeated_sample").len(), 3);
    let poor = findings(&reference, POORLY_IMPUTED);
    assert!(
        tiny.ids
            .iter()
            .filter(|id| poor.iter().any(|poor| poor == id))
            .count()
            > 40
    );
    assert!(
        poor.iter()
            .all(|id| mixed.ids.find(id).is_none_or(|row| row >= 320))
    );
}

#[test]
fn a_later_run_does_only_the_new_samples() {
    let stock = &*STOCK;
    let old_dense = part(&stock.dense, 0..300, 0..SNPS);
    let old_sparse = part(&stock.sparse, 0..50, 0..SNPS / 5);
    let earlier = impute(
        stock.sources(&[&old_dense, &old_sparse]),
        &Progress::default(),
    )
    .unwrap();
    let before = earlier.genotypes();

    // The first sparse animal comes back on the dense chip, and all the others as they were.
    let upgraded = Genotypes {
        ids: part(&stock.sparse, 0..1, 0..1).ids,
        calls: stock.whole.select_rows(&[0]),
        ..stock.dense.clone()
    };
    let sources = Sources {
        earlier: Some(earlier),
        ..stock.sources(&[&stock.sparse, &stock.dense, &upgraded])
    };
    let later = impute(sources, &Progress::default()).unwrap();

    let report = later.report();
    assert_eq!(
        (report.animals, report.new_animals, report.library_animals),
        (500, 151, 351)
    );
    assert_eq!(findings(&later, "sample_replaced"), [upgraded.ids.get(0)]);
    for (row, id) in before
        .ids
        .iter()
        .enumerate()
        .filter(|&(_, id)| id != upgraded.ids.get(0))
    {
        assert_eq!(codes_of(&later, id), before.calls.row(row));
    }
    for batch in [&stock.dense, &stock.sparse, &upgraded] {
        assert_keeps_calls(&later, batch);
    }
    let [now, at_once] =
        [&later, &REFERENCE].map(|reference| mean(&stock.concordances(reference)[50..]));
    assert!(now > at_once - 0.01, "{now} against {at_once}");
}

#[test]
fn a_contradicted_parent_is_not_used() {
    let mut stock = STOCK.clone();
    let founder = stock.node(&stock.dense, 0) as u32;
    let calves = Vec::from_iter((130..150).map(|row| stock.node(&stock.sparse, row)));
    for &calf in &calves {
        stock.book.parents[calf][0] = founder;
    }

    let reference = stock.impute().unwrap();
    assert!(findings(&REFERENCE, "parent_not_used").is_empty());
    let cut = findings(&reference, "parent_not_used");
    assert!(cut.len() >= 14, "{cut:?}");
    for id in cut {
        assert!(calves.contains(&(stock.book.ids.find(&id).unwrap() as usize)));
        assert!(
            !reference.animals[reference.ids.find(&id).unwrap() as usize]
                .note
                .dense_parents
                .has(0)
        );
    }
}

/// The second chromosome becomes an X, whose last 20 SNPs stay pseudo-autosomal.
fn with_x() -> Stock {
    const X: std::ops::Range<usize> = SNPS / 2..SNPS - 20;
    let mut stock = STOCK.clone();
    let mut random = seeded(1);
    let pool: Vec<Vec<u8>> = (0..30)
        .map(|_| X.map(|_| random.random_range(0..2)).collect())
        .collect();
    let mut copies = Vec::<[Vec<u8>; 2]>::new();
    for (&[sire, dam], &sex) in stock.book.parents.iter().zip(&stock.book.sex) {
        let mut gamete = |parent: u32| {
            if parent == NONE {
                return pool[random.random_range(0..pool.len())].clone();
            }
            let first = random.random_range(0..2);
            let crossover = random.random_range(0..X.len());
            let pair = &copies[parent as usize];
            [&pair[first][..crossover], &pair[1 - first][crossover..]].concat()
        };
        let maternal = gamete(dam);
        let paternal = if sex == Some(Sex::Male) {
            maternal.clone()
        } else {
            gamete(sire)
        };
        copies.push([paternal, maternal]);
    }

    let rewritten = |batch: &Genotypes, calls: &Packed| {
        changed(calls, |row, codes| {
            let [paternal, maternal] = &copies[STOCK.node(batch, row)];
            for (at, snp) in X.enumerate() {
                codes[snp] = paternal[at] + maternal[at];
            }
        })
    };
    stock.dense.calls = rewritten(&stock.dense, &stock.dense.calls);
    stock.whole = rewritten(&stock.sparse, &stock.whole);
    stock.sparse.calls = stock
        .whole
        .select_rows(&numbers(0..150))
        .select_columns(numbers((2..SNPS).step_by(5)));
    for snp in stock
        .dense
        .chip
        .snps
        .iter_mut()
        .chain(&mut stock.sparse.chip.snps)
    {
        snp.chromosome = snp.chromosome.replace('2', "X");
    }
    stock
}

#[test]
fn males_have_one_x_also_where_only_their_calls_tell() {
    let stock = with_x();
    for herdbook in [Some(&stock.book), None] {
        let sources = Sources {
            herdbook,
            ..stock.sources(&[&stock.dense, &stock.sparse])
        };
        let reference = impute(sources, &Progress::default()).unwrap();
        assert!(mean(&stock.concordances(&reference)) > 0.93);

        let shared_with_y = &reference.layout.chromosomes[2].snps;
        assert!(
            shared_with_y.len() >= 10 && shared_with_y.iter().all(|&snp| snp as usize >= SNPS - 20)
        );
        let is_male =
            |&row: &usize| stock.book.sex[stock.node(&stock.sparse, row)] == Some(Sex::Male);
        for male in (0..150).filter(is_male) {
            let codes = codes_of(&reference, stock.sparse.ids.get(male));
            assert!(!codes[SNPS / 2..SNPS - 20].contains(&1));
        }
    }
}

#[test]
fn snps_that_cannot_be_imputed_are_reported_and_left_as_they_are() {
    let mut stock = STOCK.clone();
    let snps = &mut stock.dense.chip.snps;
    snps[0].position = None;
    snps[1].chromosome = "0".into();
    snps[3].chromosome = "MT".into();
    snps[4].chromosome = "scaffold 7".into();
    stock.dense.calls = changed(&stock.dense.calls, |_, codes| codes[5] = MISSING);

    let reference = stock.impute().unwrap();
    assert_eq!(
        findings(&reference, "snp_without_position"),
        ["snp1", "snp2"]
    );
    assert_eq!(findings(&reference, "snp_uniparental"), ["snp4"]);
    assert_eq!(findings(&reference, "snp_isolated"), ["snp5"]);
    assert_eq!(findings(&reference, "snp_uncalled"), ["snp6"]);
    assert_keeps_calls(&reference, &stock.dense);
    let codes = codes_of(&reference, stock.sparse.ids.get(0));
    assert_eq!(
        Vec::from_iter((0..SNPS).filter(|&snp| codes[snp] == MISSING)),
        [0, 1, 3, 4, 5]
    );
}

#[test]
fn what_cannot_be_imputed_is_refused_with_its_file() {
    let refusal = |dense: &Genotypes, sparse: &Genotypes| {
        check(&STOCK.sources(&[dense, sparse]))
            .unwrap_err()
            .to_string()
    };
    let with_snps = |batch: &Genotypes, change: fn(&mut Snp)| {
        let mut batch = batch.clone();
        for snp in &mut batch.chip.snps {
            change(snp);
        }
        batch
    };

    let unmapped = refusal(
        &with_snps(&STOCK.dense, |snp| snp.position = None),
        &STOCK.sparse,
    );
    assert!(
        unmapped.contains("genotypes.txt") && unmapped.contains("its map"),
        "{unmapped}"
    );
    let moved = with_snps(&STOCK.sparse, |snp| {
        snp.position = snp.position.map(|at| at + 51_000)
    });
    let builds = refusal(&STOCK.dense, &moved);
    assert!(
        builds.contains("sparse.txt")
            && builds.contains("genome builds")
            && builds.contains("snp3"),
        "{builds}"
    );
    assert!(refusal(&STOCK.dense, &part(&STOCK.sparse, 0..150, 0..9)).contains("only 9 of"));
    assert!(
        refusal(&part(&STOCK.dense, 0..19, 0..SNPS), &STOCK.sparse).contains("only 19 animals")
    );

    let without_map = with_snps(&STOCK.sparse, |snp| *snp = Snp::default());
    check(&STOCK.sources(&[&STOCK.dense, &without_map])).unwrap();
}
