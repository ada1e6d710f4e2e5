//! Genotype files whose layout or alleles need a guess.

use rand::RngExt;
use serde_json::json;

use super::files::*;
use crate::formats::*;
use crate::genetics::inputs::genotypes::{Genotypes, SNPS_LOST};
use crate::genetics::model::quality::Quality;
use crate::genetics::testing::fixtures::{self, Case};
use crate::numerics::seeded;
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::Warning;

fn read(files: &[(&'static str, &str)], options: &str) -> Result<(Genotypes, DatasetReport)> {
    let files = Vec::from_iter(
        files
            .iter()
            .map(|(name, text)| (*name, text.as_bytes().to_vec())),
    );
    match load(DatasetKind::Genotypes, &files, options)? {
        Loaded {
            dataset: Dataset::Genotypes(genotypes, _),
            report,
        } => Ok((*genotypes, report)),
        _ => unreachable!("genotypes are read as genotypes"),
    }
}

fn rows(genotypes: &Genotypes) -> Vec<(String, Vec<u8>)> {
    genotypes
        .ids
        .iter()
        .enumerate()
        .map(|(row, id)| (id.into(), genotypes.calls.row(row)))
        .collect()
}

fn has_warning(warnings: &[Warning], code: &str) -> bool {
    warnings.iter().any(|warning| warning.code == code)
}

#[test]
fn every_layout_of_two_animals_gives_the_same_calls() {
    let map = ("g.map", "1 s1 0 10\n1 s2 0 20\n1 s3 0 30\n");
    let report = "[Header]\nGSGT Version 2\n[Data]\nSNP Name Sample ID Allele1 - AB Allele2 - AB \
        GC Score\ns1 a A A 1\ns2 a A B 1\ns3 a B B 1\ns1 b B B 1\ns2 b A A 1\ns3 b B B 1\n";
    let vcf = "##fileformat=VCFv4.4\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\n\
        1\t5\t.\tA\tG\t.\t.\t.\tGT\t|0|0\t/1/1\n1\t5\t.\tA\tT\t.\t.\t.\tGT\t0/1\t0/0\n\
        1\t9\t.\tA\tG\t.\t.\t.\tGT\t1/1\t1/1\n";
    let layouts: [(&[(&str, &str)], &str); 11] = [
        (
            &[("g.csv", "Batch 2024\n\nid,s.1,s.2,s.3\na,0,1,2\nb,2,0,2\n")],
            "",
        ),
        (
            &[("g.csv", "sep=;\nid;1.1;1.2;1.3\na;0;1;2\nb;2;0;2\n")],
            "",
        ),
        (&[("g.csv", "a,0,1,2\nb,2,0,2\n"), map], ""),
        (&[("g.csv", ",a,b\ns1,0,2\ns2,1,0\ns3,2,2\n"), map], ""),
        (&[("g.csv", "\"\",a,b\nrs1,0,2\nrs2,1,0\nrs3,2,2\n")], ""),
        (&[("g.csv", "name,a,b\nx,0,2\ny,1,0\nz,2,2\n")], "rows=snps"),
        (
            &[("g.csv", "id,x,y,z\na,-1,0,1\nb,1,-1,1\n")],
            "coding=centred",
        ),
        (
            &[("g.csv", "id,x,y,z\na,2,1,0\nb,0,2,0\n")],
            "counted_allele=other",
        ),
        (
            &[
                (
                    "g.ped",
                    "# lab 7\nf a 0 0 0 0 A A A B B B A B\nf b 0 0 0 0 B B A A B B A A\n",
                ),
                ("g.map", &format!("{}1 s4 0 -1\n", map.1)),
            ],
            "",
        ),
        (&[("g.txt", report)], ""),
        (&[("g.vcf", vcf)], ""),
    ];

    for (files, options) in layouts {
        let (genotypes, _) =
            read(files, options).unwrap_or_else(|problem| panic!("{files:?}: {problem}"));
        assert_eq!(
            rows(&genotypes),
            [("a".into(), vec![0, 1, 2]), ("b".into(), vec![2, 0, 2])],
            "{files:?}"
        );
    }

    let refusal = |text: &str| read(&[("g.csv", text)], "").err().unwrap().detail.clone();
    assert!(
        refusal("id,x,y\na,-1,0\n").contains("coding=centred")
            && refusal("id,x,y\na,AB,0\n").contains("\"AB\"")
    );
}

#[test]
fn a_calf_reads_the_same_alone_as_in_a_herd() {
    let map = ("g.map", "1 s1 0 10\n1 s2 0 20\n1 s3 0 30\n");
    for [a, b] in [["A", "B"], ["1", "2"], ["A", "T"]] {
        let calf = format!("f calf 0 0 0 0 {a} {a} {a} {b} {b} {b}\n");
        let herd = format!("{calf}f cow 0 0 0 0 {a} {b} {a} {b} {a} {b}\n");
        for text in [&calf, &herd] {
            assert_eq!(
                read(&[("g.ped", text), map], "").unwrap().0.calls.row(0),
                [0, 1, 2],
                "{text}"
            );
        }
    }
}

/// A BLUPF90 file of unrelated animals, in which each SNP has `frequency` of its number.
fn digits(prefix: &str, animals: usize, seed: u64, frequency: impl Fn(usize) -> f64) -> String {
    let mut random = seeded(seed);
    let mut call = |snp: usize| {
        char::from(
            b'0' + (0..2)
                .map(|_| u8::from(random.random_bool(frequency(snp))))
                .sum::<u8>(),
        )
    };

    (0..animals)
        .map(|animal| {
            format!(
                "{prefix}{animal} {}\n",
                (0..2000).map(&mut call).collect::<String>()
            )
        })
        .collect()
}

fn usual_frequency(snp: usize) -> f64 {
    0.05 + 0.9 * (snp * 37 % 101) as f64 / 100.0
}

#[test]
fn flipped_snps_are_refused_and_another_breed_is_not() {
    let first = digits("a", 60, 1, usual_frequency);
    let merge = |second: &str, options: &str| {
        read(&[("first.txt", &first), ("second.txt", second)], options)
    };

    for (animals, every) in [(40, 10), (40, 4), (3, 2), (1, 1)] {
        let flipped = digits("b", animals, 2, |snp| {
            if snp % every == 0 {
                1.0 - usual_frequency(snp)
            } else {
                usual_frequency(snp)
            }
        });

        assert!(
            merge(&flipped, "")
                .err()
                .is_some_and(|problem| problem.detail.contains("different alleles")),
            "{animals} {every}"
        );
        assert!(has_warning(
            &merge(&flipped, "check_alleles=false").unwrap().1.warnings,
            "alleles_not_verified"
        ));
    }

    let mut random = seeded(3);
    let drift = |snp: usize| {
        let p = usual_frequency(snp);
        random.sample(rand_distr::Beta::new(4.0 * p, 4.0 * (1.0 - p)).unwrap())
    };
    let other_breed = Vec::from_iter((0..2000).map(drift));
    for animals in [1, 40] {
        let (_, report) = merge(&digits("b", animals, 4, |snp| other_breed[snp]), "").unwrap();
        assert!(has_warning(&report.warnings, "alleles_not_verified"));
    }
}

#[test]
fn relatives_show_flips_that_the_frequencies_cannot() {
    let mut case = Case::random(4, 700);
    // The fixture's frequency is one half at these SNPs.
    let flip = |calls: &mut Vec<u8>| {
        for call in calls
            .iter_mut()
            .skip(3)
            .step_by(7)
            .filter(|call| **call < 3)
        {
            *call = 2 - *call;
        }
    };

    let (old, mut young): (Vec<_>, Vec<_>) = case
        .calls
        .iter()
        .cloned()
        .partition(|(animal, _)| *animal < 35);
    case.request["genotypes"] = json!(["old", "young"]);
    case.inputs.genotypes = vec![fixtures::genotypes(&old), fixtures::genotypes(&young)];
    assert!(case.study().is_ok());

    for (_, calls) in &mut young {
        flip(calls);
    }
    case.inputs.genotypes[1] = fixtures::genotypes(&young);
    assert!(case.study().err().unwrap().detail.contains("allele"));
}

#[test]
fn of_samples_sent_again_those_that_agree_win() {
    let samples = digits("x", 2, 1, usual_frequency);
    let [right, wrong] =
        [0, 1].map(|at| samples.lines().nth(at).unwrap().split_once(' ').unwrap().1);
    let failed = "5".repeat(2000);
    let file = format!("a {wrong}\na {right}\na {right}\nb {right}\nb {failed}\nb {wrong}\n");

    let (genotypes, report) = read(&[("g.txt", &file)], "").unwrap();
    assert_eq!(
        rows(&genotypes),
        [(
            "a".into(),
            right.bytes().map(|digit| digit - b'0').collect()
        )]
    );
    assert_eq!(findings(&report.warnings, "sample_outvoted"), ["a"]);
    assert!(findings(&report.warnings, "conflicting_samples").contains(&"b".into()));
}

#[test]
fn a_smaller_chip_is_the_first_warning() {
    let (_, report) = read(
        &[
            ("a.csv", "id,s1,s2,s3\na,0,1,2\nb,1,1,0\n"),
            ("b.csv", "id,s1,s2\nc,0,1\n"),
        ],
        "",
    )
    .unwrap();
    assert!(report.warnings[0].code == SNPS_LOST && report.warnings[0].detail.contains("lose 33%"));
}

/// The case's genotypes with a map, where the last 100 SNPs are on chromosome 30 and males have one
/// copy of it.
fn with_x_chromosome(options: &str) -> Case {
    let mut case = Case::random(5, 400);
    let mut random = seeded(1);
    let mut text = String::new();
    for (animal, calls) in &case.calls {
        let mut calls = calls.clone();
        for call in calls[300..].iter_mut().filter(|_| animal % 2 == 0) {
            *call = 2 * u8::from(random.random_bool(0.5));
        }
        text += &format!(
            "{} {}\n",
            fixtures::id(*animal),
            crate::formats::genotypes::blupf90::digits(&calls)
        );
    }

    let map: String = (0..400)
        .map(|snp| {
            format!(
                "{} s{snp} 0 {snp}\n",
                if snp < 300 { 1 + snp / 100 } else { 30 }
            )
        })
        .collect();

    case.inputs.genotypes = vec![
        read(&[("g.txt", &text), ("g.map", &map)], options)
            .unwrap()
            .0,
    ];
    case
}

#[test]
fn a_sex_chromosome_is_known_by_its_calls_and_contradicts_no_parent() {
    for (options, has_conflicts) in [
        ("", false),
        ("sex_chromosomes=30%2B", false),
        ("sex_chromosomes=none", true),
    ] {
        let (_, warnings) = Quality::new(
            &with_x_chromosome(options).study().unwrap(),
            &Progress::default(),
        )
        .unwrap();
        assert_eq!(
            has_warning(&warnings, "parent_conflict"),
            has_conflicts,
            "{options}"
        );
    }
}

#[test]
fn qc_excludes_chromosomes_snps_and_samples() {
    let case = with_x_chromosome("");
    let sample = fixtures::id(case.calls[0].0);
    let qc = json!({
        "exclude_chromosomes": ["chr30"],
        "exclude_snps": ["s7", "gone"],
        "exclude_samples": [sample],
    });
    let study = case.with(json!({"qc": qc})).study().unwrap();

    let report = &study.relationships.genomic.as_ref().unwrap().report.qc;
    assert_eq!([report.snps, report.animals], [299, 35]);
    assert_eq!(findings(&study.warnings, "exclusion_not_found"), ["gone"]);
}
