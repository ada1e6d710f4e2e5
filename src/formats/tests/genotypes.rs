use proptest::prelude::*;

use super::files::*;
use crate::formats::*;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::solving::Control;
use crate::genetics::testing::fixtures::{Case, id};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;
use crate::testing::quick;
use crate::warning::Warning;

/// Animals' numbers, each with its copies of the allele G (or B); 3 is missing.
type Calls = [(usize, Vec<u8>)];

pub fn in_every_format(calls: &Calls) -> Vec<Files> {
    let snps = calls[0].1.len();
    let by_snp = |each: &dyn Fn(usize) -> String| (0..snps).map(each).collect::<String>();
    let names = |gap: &str| {
        calls
            .iter()
            .map(|(animal, _)| format!("{gap}{}", id(*animal)))
            .collect::<String>()
    };

    let across = |snp: usize, codes: [&str; 4]| {
        calls
            .iter()
            .map(|(_, row)| codes[usize::from(row[snp])])
            .collect::<String>()
    };
    let rows = |start: &dyn Fn(String) -> String, codes: [&str; 4]| {
        calls
            .iter()
            .map(|(animal, row)| {
                start(id(*animal)) + &by_snp(&|snp| codes[usize::from(row[snp])].into()) + "\n"
            })
            .collect::<String>()
    };

    let family = |id| format!("f {id} 0 0 0 -9");
    let bed = (0..snps).flat_map(|snp| {
        calls.chunks(4).map(move |four| {
            four.iter().rev().fold(0, |byte, (_, row)| {
                byte << 2 | [3, 2, 0, 1][usize::from(row[snp])]
            })
        })
    });

    let long = |coding: &str, codes: [&str; 4]| {
        let lines = calls.iter().map(|(animal, row)| {
            by_snp(&|snp| {
                format!(
                    "s{snp}\t{}\t{}\n",
                    id(*animal),
                    codes[usize::from(row[snp])]
                )
            })
        });
        format!(
            "[Header]\nNum SNPs\t{snps}\n[Data]\nSNP Name\tSample ID\tAllele1 - {coding}\tAllele2 \
             - {coding}\n{}",
            String::from_iter(lines)
        )
    };

    let variants = by_snp(&|snp| {
        format!(
            "1\t{}\ts{snp}\tA\tG\t.\t.\t.\tGT:DP{}\n",
            snp + 1,
            across(snp, ["\t0/0:9", "\t1|0:9", "\t1/1", "\t./.:0"])
        )
    });

    vec![
        vec![
            (
                "g.txt",
                rows(&|id| format!("{id:8}"), ["0", "1", "2", "5"]).into(),
            ),
            (
                "g.map",
                format!(
                    "SNP_ID CHR POS\n{}",
                    by_snp(&|snp| format!("s{snp} 1 {snp}\n"))
                )
                .into(),
            ),
        ],
        vec![
            ("g.bed", [0x6c, 0x1b, 1].into_iter().chain(bed).collect()),
            (
                "g.bim",
                by_snp(&|snp| format!("1\ts{snp}\t0\t{snp}\tG\tA\n")).into(),
            ),
            ("g.fam", rows(&family, [""; 4]).into()),
        ],
        vec![
            (
                "g.ped",
                rows(&family, [" A A", " G A", " G G", " 0 0"]).into(),
            ),
            ("g.map", by_snp(&|snp| format!("1 s{snp} 0 {snp}\n")).into()),
        ],
        one(
            "g",
            format!(
                "FID IID PAT MAT SEX PHENOTYPE{}\n{}",
                by_snp(&|snp| format!(" s{snp}_G")),
                rows(&family, [" 0", " 1", " 2", " NA"])
            ),
        ),
        one(
            "g",
            format!(
                "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT{}\n\
                 {variants}",
                names("\t")
            ),
        ),
        one("g", long("AB", ["A\tA", "A\tB", "B\tB", "-\t-"])),
        one("g", long("Top", ["A\tA", "A\tG", "G\tG", "-\t-"])),
        one(
            "g",
            format!(
                "[Header]\n[Data]\n{}\n{}",
                names(","),
                by_snp(&|snp| format!("s{snp}{}\n", across(snp, [",AA", ",AB", ",BB", ",--"])))
            ),
        ),
        one(
            "g",
            format!(
                "id{}\n{}",
                by_snp(&|snp| format!(";s{snp}")),
                rows(&|id| id, [";0", ";1", ";2", ";"])
            ),
        ),
        one(
            "g",
            format!(
                "snp{}\n{}",
                names(" "),
                by_snp(&|snp| format!("s{snp}{}\n", across(snp, [" 0", " 1", " 2", " NA"])))
            ),
        ),
    ]
}

fn read(files: &Files) -> Result<(Genotypes, Vec<Warning>)> {
    let Loaded {
        dataset: Dataset::Genotypes(genotypes, _),
        report,
    } = load(DatasetKind::Genotypes, files, "")?
    else {
        panic!("not genotypes")
    };
    Ok((*genotypes, report.warnings))
}

fn values(case: &Case, batches: &[&Files]) -> Matrix {
    let names = Vec::from_iter((0..batches.len()).map(|at| at.to_string()));
    let mut case = case.with(serde_json::json!({"genotypes": names}));
    case.inputs.genotypes = batches
        .iter()
        .map(|files| read(files).unwrap_or_else(|problem| panic!("{problem}")).0)
        .collect();
    case.study()
        .unwrap()
        .solve(Control::new(&Progress::default(), u64::MAX))
        .unwrap()
        .values
}

proptest! {
    #![proptest_config(quick(4))]

    #[test]
    fn the_same_genotypes_give_the_same_values_in_every_format_packing_and_split(
        seed: u64,
        snps in 40..300usize
    ) {
        let case = Case::random(seed, snps);
        let expected = case.solve(&case.study().unwrap()).unwrap().values;
        for files in in_every_format(&case.calls) {
            let gzipped = files
                .iter()
                .map(|(name, bytes)| (*name, gzip(bytes)))
                .collect();
            for files in [one("all.zip", zipped(&files)), gzipped, files].iter() {
                values(&case, &[files]).assert_close(&expected, 1e-3);
            }
        }

        // The second batch counts the other allele, on the other strand, and has its SNPs
        // backwards.
        let first = in_every_format(&case.calls[..20]);
        let second = in_every_format(&case.calls[18..]);
        let vcf = String::from_utf8(second[4][0].1.clone())
            .unwrap()
            .replace("\tA\tG\t", "\tC\tT\t");
        let vcf = vcf
            .replace("0/0", "x")
            .replace("1/1", "0/0")
            .replace(":9\t", "\t")
            .replace("\tx", "\t1/1");

        let lines = Vec::from_iter(vcf.split_inclusive('\n'));
        let turned = one(
            "g",
            String::from_iter(lines[..2].iter().chain(lines[2..].iter().rev()).copied()),
        );
        values(&case, &[&first[1], &turned]).assert_close(&expected, 1e-3);
    }
}

#[test]
fn a_sample_sent_twice_is_compared_and_chips_that_hardly_overlap_are_refused() {
    let mut calls = Case::random(1, 200).calls;
    calls.extend([calls[0].clone(), (calls[1].0, calls[2].1.clone())]);
    let (genotypes, warnings) = read(&in_every_format(&calls)[0]).unwrap();
    assert_eq!(
        [
            findings(&warnings, "repeated_sample"),
            findings(&warnings, "conflicting_samples")
        ],
        [[id(calls[0].0)], [id(calls[1].0)]]
    );
    assert!(genotypes.ids.find(&id(calls[0].0)).is_some());

    let chips = vec![
        ("a.csv", "id,s1,s2,s3,s4\nx,0,1,2,1\n".into()),
        ("b.csv", "id,s4,s5,s6,s7\ny,0,1,2,1\n".into()),
    ];
    assert!(read(&chips).err().unwrap().detail.contains("mput"));
}

#[test]
fn a_delimiter_at_the_end_of_each_line_adds_no_snp() {
    let (genotypes, _) = read(&one("g", "id,s1,s2,\nx,0,,\ny,1,2,\n")).unwrap();
    assert_eq!(
        [genotypes.calls.row(0), genotypes.calls.row(1)],
        [[0, 3], [1, 2]]
    );
}

#[test]
fn a_file_that_is_cut_short_never_passes_in_silence() {
    for (at, mut files) in in_every_format(&Case::random(2, 50).calls)
        .into_iter()
        .enumerate()
    {
        let length = files[0].1.len();
        files[0].1.truncate(length - 26);
        assert!(
            read(&files).map_or(true, |(_, warnings)| !findings(
                &warnings,
                "incomplete_sample"
            )
            .is_empty()),
            "format {at}"
        );
    }
}
