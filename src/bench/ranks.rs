//! One run on 1, 2 and 4 ranks of this machine, from files to files.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::herds::dairy;
use super::measure::{heading, row};
use crate::formats::genotypes::GenotypeFormat;
use crate::formats::herd;
use crate::machine::kilobytes;
use crate::problem::{Problem, Result};

const ROUNDS: usize = 3;

struct Measured {
    seconds: f64,
    /// Of the rank that took most, with its carrier and its mapped files.
    peak_bytes: u64,
    report: Value,
    values: Vec<u8>,
}

fn children(process: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let lists =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    let lists = Vec::from_iter(lists).join(" ");
    lists
        .split_whitespace()
        .filter_map(|number| number.parse().ok())
        .collect()
}

fn peak_with_children(process: u32) -> u64 {
    let own = kilobytes(&format!("/proc/{process}/status"), "VmHWM:").unwrap_or(0);
    own + children(process)
        .into_iter()
        .map(peak_with_children)
        .sum::<u64>()
}

fn measure(folder: &Path, ranks: usize, threads: usize) -> Result<Measured> {
    let started = Instant::now();
    let mut mpirun = Command::new("mpirun")
        .args("--allow-run-as-root --oversubscribe --bind-to none --mca btl self,vader".split(' '))
        .args(["--mca", "oob_tcp_if_include", "lo", "--mca", "pml", "ob1"])
        .args(["-n", &ranks.to_string()])
        .arg(std::env::current_exe()?)
        .args(["run", "request.json"])
        .env("RAYON_NUM_THREADS", threads.to_string())
        .current_dir(folder)
        .stdout(Stdio::null())
        .stderr(fs::File::create(folder.join("log"))?)
        .spawn()
        .map_err(|error| Problem::internal(format!("mpirun could not be started: {error}")))?;

    let mut peaks = BTreeMap::<u32, u64>::new();
    while mpirun.try_wait()?.is_none() {
        for rank in children(mpirun.id()) {
            let peak = peaks.entry(rank).or_default();
            *peak = peak_with_children(rank).max(*peak);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    if !mpirun.wait()?.success() {
        return Err(Problem::internal(fs::read_to_string(folder.join("log"))?));
    }

    let report = fs::read(folder.join("results/report.json"))?;
    Ok(Measured {
        seconds: started.elapsed().as_secs_f64(),
        peak_bytes: peaks.into_values().max().unwrap_or(0),
        report: serde_json::from_slice(&report).map_err(Problem::internal)?,
        values: fs::read(folder.join("results/breeding-values.csv"))?,
    })
}

impl Measured {
    fn solving_seconds(&self) -> f64 {
        let mut steps = self.report["steps"].as_array().into_iter().flatten();
        let solving = steps.find(|step| step["name"] == "solving");
        solving
            .and_then(|step| step["seconds"].as_f64())
            .unwrap_or(f64::NAN)
    }

    /// The megabytes of an iteration, and the share of it for which the leader works alone.
    fn traffic(&self) -> Option<String> {
        let solve = &self.report["ranks"]["solve"];
        let iterations = self.report["convergence"]["iterations"].as_f64()?;
        let megabytes = solve["bytes"].as_f64()? / iterations / 1e6;
        let alone = 1.0 - solve["shared_seconds"].as_f64()? / self.solving_seconds();
        Some(format!("{megabytes:.2} | {alone:.2}"))
    }
}

pub fn run(full: bool) -> Result<()> {
    let snps = if full { 30_000 } else { 3000 };
    for format in [GenotypeFormat::Bed, GenotypeFormat::Blupf90] {
        let folder = tempfile::tempdir()?;
        herd::write(dairy(150_000, 50_000, snps).run()?, folder.path(), format)?;

        // By turns, and the best of several, as the machine's speed drifts.
        let layouts = [(1, 2), (2, 1), (4, 1)];
        let mut runs = layouts.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for (runs, (ranks, threads)) in runs.iter_mut().zip(layouts) {
                runs.push(measure(folder.path(), ranks, threads)?);
            }
        }
        for runs in &mut runs {
            runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        }

        heading(
            &format!(
                "150000 animals, 50000 × {snps} SNPs in a .{}.",
                format.extensions()[0]
            ),
            "Ranks × threads | Seconds | Speed | Solving, s | Its speed | Largest rank, GB | Of one \
             rank's | MB an iteration | Leader alone | Same bytes",
        );
        let alone = &runs[0][0];
        for (runs, (ranks, threads)) in runs.iter().zip(layouts) {
            let best = &runs[0];
            row!(
                "{ranks} × {threads} | {:.1} | {:.2} | {:.1} | {:.2} | {:.2} | {:.2} | {} | {}",
                best.seconds,
                alone.seconds / best.seconds,
                best.solving_seconds(),
                alone.solving_seconds() / best.solving_seconds(),
                best.peak_bytes as f64 / 1e9,
                best.peak_bytes as f64 / alone.peak_bytes as f64,
                best.traffic().unwrap_or(" | ".into()),
                runs.iter().all(|run| run.values == alone.values)
            );
        }
    }
    Ok(())
}
