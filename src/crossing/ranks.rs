//! Whole runs, from files in every format, among ranks and with calls on the disk, against the same
//! runs in one process's memory.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::formats::genotypes::{self, GenotypeFormat, write_files};
use crate::formats::{ReadOptions, Source};
use crate::genetics::follow_ups::reliability::{self, ReliabilityMethod, Scheme};
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::quality::Quality;
use crate::genetics::model::study::Study;
use crate::genetics::simulation::{Herd, Simulation};
use crate::genetics::solving::Control;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{SHARD_ROWS, Shelf};
use crate::problem::{Code, Result};
use crate::progress::Progress;
use crate::testing::among_threads;

fn on_disk(memory: u64) -> Shelf {
    Shelf::new(&std::env::temp_dir(), memory)
}

fn read(folder: &Path, names: &[String], shelf: &Shelf) -> Result<Genotypes> {
    let sources = Vec::from_iter(
        names
            .iter()
            .map(|name| Source::onto(&folder.join(name), shelf)),
    );
    Ok(genotypes::read(&sources, &ReadOptions::default())?.genotypes)
}

fn rows(genotypes: &Genotypes) -> Vec<Vec<u32>> {
    genotypes
        .calls
        .words_of(&Vec::from_iter(0..genotypes.ids.len() as u32))
}

/// With a row for each sample and SNP, in the order of the samples or of the SNPs.
fn final_report(genotypes: &Genotypes, by_sample: bool) -> String {
    let mut cells = Vec::new();
    for sample in 0..genotypes.ids.len() {
        cells.extend(
            (0..)
                .zip(genotypes.calls.row(sample))
                .map(|(snp, call)| (snp, sample, call)),
        );
    }
    if !by_sample {
        cells.sort_unstable();
    }

    let mut text =
        "[Header]\n[Data]\nSNP Name\tSample ID\tAllele1 - AB\tAllele2 - AB\n".to_string();
    for (snp, sample, call) in cells {
        let letters = ["A\tA", "A\tB", "B\tB", "-\t-"][usize::from(call)];
        let [snp, id] = [genotypes.chip.names.get(snp), genotypes.ids.get(sample)];
        writeln!(text, "{snp}\t{id}\t{letters}").unwrap();
    }
    text
}

#[test]
fn every_format_is_read_to_the_same_calls_wherever_they_go() {
    let simulation = Simulation {
        animals: 2 * SHARD_ROWS + 500,
        genotyped: 2 * SHARD_ROWS + 77,
        snps: 40,
        ..Simulation::default()
    };
    let genotypes = simulation.run().unwrap().genotypes.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();

    let mut uploads = Vec::new();
    for format in [
        GenotypeFormat::Bed,
        GenotypeFormat::Blupf90,
        GenotypeFormat::Vcf,
    ] {
        write_files(genotypes.clone(), format, folder, "calls").unwrap();
        uploads.push(Vec::from_iter(
            format.extensions().iter().map(|end| format!("calls.{end}")),
        ));
    }
    for (name, by_sample) in [("by-sample.txt", true), ("by-snp.txt", false)] {
        fs::write(folder.join(name), final_report(&genotypes, by_sample)).unwrap();
        uploads.push(vec![name.into()]);
    }

    for names in &uploads {
        for shelf in [on_disk(20_000), among_threads(2), among_threads(4)] {
            let found = read(folder, names, &shelf).unwrap();
            assert!(rows(&found) == rows(&genotypes), "{names:?}");
            assert_eq!(found.calls.is_spread(), shelf.peers().is_some());
        }
    }

    // Ranks read a bed by its offsets, which must not hide that it is another size.
    let bed = fs::read(folder.join("calls.bed")).unwrap();
    fs::write(folder.join("calls.bed"), &bed[..bed.len() - 1]).unwrap();
    let problem = read(folder, &uploads[0], &among_threads(2)).err().unwrap();
    assert!(problem.detail.contains("shorter"), "{problem}");
}

/// Uneven batches, of which one lacks SNPs, one repeats a sample, and one has samples mixed up.
fn batches(herd: &Herd) -> Vec<Genotypes> {
    let all = herd.genotypes.as_ref().unwrap();
    let snps = all.chip.len() as u32;
    let part = |animals: std::ops::Range<u32>, first_snp: u32| {
        all.clone()
            .retain(&Vec::from_iter(animals), &Vec::from_iter(first_snp..snps))
    };
    let mut batches = vec![
        part(0..500, 0),
        part(499..560, 9),
        part(560..571, 0),
        part(571..900, 0),
    ];
    let mixed_up = (0..329).map(|row| if row > 325 { 328 - row } else { row });
    batches[3].calls = batches[3].calls.select_rows(&Vec::from_iter(mixed_up));
    batches
}

fn study(herd: &Herd, request: &EvaluationRequest, shelf: &Shelf) -> Result<Study> {
    let mut inputs = herd.inputs()?;
    inputs.genotypes = batches(herd);
    for batch in &mut inputs.genotypes {
        batch.calls = batch.calls.copied(shelf)?;
    }
    Study::prepare(request, inputs, u64::MAX, &Progress::default())
}

fn reliabilities(study: &Study, method: ReliabilityMethod) -> Result<reliability::Reliabilities> {
    let options = reliability::Options {
        method,
        scheme: Scheme::E,
        calibrate: false,
    };
    reliability::compute(study.model(), options, u64::MAX, &Progress::default())
}

fn herd(snps: usize) -> Herd {
    let simulation = Simulation {
        animals: 1500,
        genotyped: 900,
        snps,
        traits: 2,
        ..Simulation::default()
    };
    simulation.run().unwrap()
}

fn with_route(herd: &Herd, method: &str, solver: &str) -> EvaluationRequest {
    let mut request = json!(herd.request);
    request["method"] = json!({"name": method});
    request["solver"] = json!({"name": solver});
    serde_json::from_value(request).unwrap()
}

fn values_and_report(study: &Study) -> (Matrix, Value) {
    let progress = &Progress::default();
    let (quality, doubts) = Quality::new(study, progress).unwrap();
    let solution = study.solve(Control::new(progress, u64::MAX)).unwrap();
    (solution.values, json!([quality, doubts, study.warnings]))
}

#[test]
fn ranks_give_the_same_values_to_the_bit_and_the_same_report_and_reliabilities() {
    for (snps, among) in [(420, "snps"), (1000, "animals")] {
        let herd = herd(snps);
        for method in ["auto", "sssnpblup", "meblup"] {
            let request = with_route(&herd, method, "auto");
            let alone = study(&herd, &request, &Shelf::default()).unwrap();
            let expected = values_and_report(&alone);
            for code in ["parent_conflict", "duplicate_genotype", "repeated_sample"] {
                assert!(expected.1.to_string().contains(code), "{code}");
            }

            for shelf in [on_disk(0), among_threads(3)] {
                let spread = study(&herd, &request, &shelf).unwrap();
                assert!(values_and_report(&spread) == expected, "{method}");
                if method == "auto" {
                    let [found, expected] = [&spread, &alone]
                        .map(|study| reliabilities(study, ReliabilityMethod::Blended).unwrap());
                    assert_eq!(found.summary.genomic_step_among[0], among);
                    found.reliability.assert_close(&expected.reliability, 1e-12);
                }
            }
        }
    }
}

#[test]
fn what_needs_all_calls_in_one_place_is_refused_by_name() {
    let herd = herd(300);
    let shelf = among_threads(2);
    let dense = [
        ("ssgblup", "auto"),
        ("apy", "auto"),
        ("ssgtblup", "auto"),
        ("sspcblup", "auto"),
        ("meblup", "direct"),
    ];
    for (method, solver) in dense {
        let problem = study(&herd, &with_route(&herd, method, solver), &shelf)
            .err()
            .unwrap();
        assert_eq!(problem.code, Code::InvalidRequest);
        assert!(problem.detail.starts_with(method) && problem.detail.contains("ranks"));
    }

    let spread = study(&herd, &herd.request, &shelf).unwrap();
    for (method, name) in [
        (ReliabilityMethod::Exact, "exact"),
        (ReliabilityMethod::Direct, "direct"),
    ] {
        assert!(
            reliabilities(&spread, method)
                .err()
                .unwrap()
                .detail
                .contains(name)
        );
    }
}
