//! Solvers and jobs beside each other, from data in memory to their answers.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use super::measure::{Solved, heading, routed, row, seconds_of, timed, true_error, with_peak};
use crate::genetics::data::Table;
use crate::genetics::deregression::{self, ProofsFor};
use crate::genetics::evaluation::{Control, Fit, Start};
use crate::genetics::request::{Estimation, EvaluationRequest, Traces};
use crate::genetics::simulation::{Herd, Simulation};
use crate::genetics::study::Study;
use crate::numerics::cg::State;
use crate::numerics::matrix::Matrix;
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

pub fn dairy(animals: usize, genotyped: usize, snps: usize) -> Simulation {
    Simulation { animals, genotyped, snps, sire_family: 100, ..Simulation::default() }
}

pub fn exact_values(herd: &Herd) -> Result<Matrix> {
    Ok(Solved::new(herd, &routed(herd, json!({}), json!({"tolerance": 1e-7}))?)?.solution.values)
}

pub fn methods(full: bool) -> Result<()> {
    let (animals, genotyped, snps) = if full { (100_000, 15_000, 40_000) } else { (20_000, 3000, 10_000) };
    let (herd, mut first) = (dairy(animals, genotyped, snps).run()?, None);
    let title = format!(
        "{animals} animals, {genotyped} × {snps} SNPs; Z as f64 would take {:.1} GB.",
        8e-9 * (genotyped * snps) as f64
    );
    heading(&title, "Method | Iterations | Seconds | Times auto's | Peak GB | Largest difference from auto, SD");
    for name in ["auto", "sssnpblup", "ssgblup"] {
        let (solved, peak) = with_peak(|| Solved::new(&herd, &routed(&herd, json!({"name": name}), json!({}))?));
        let solved = solved?;
        let (seconds, values) = first.get_or_insert_with(|| (solved.seconds, solved.solution.values.clone()));
        row!(
            "{name} | {} | {:.1} | {:.1} | {peak:.2} | {:.0e}",
            solved.iterations(),
            solved.seconds,
            solved.seconds / *seconds,
            true_error(&solved.solution.values, values)
        );
    }
    Ok(())
}

/// Iterations and seconds, set-up included, until every value is within 0.001 SD of `exact`. `None` where that takes
/// longer than `patience` seconds.
fn until_exact(
    herd: &Herd,
    request: &EvaluationRequest,
    exact: &Matrix,
    patience: f64,
) -> Result<Option<(usize, f64)>> {
    let (progress, reached, looking) = (Progress::default(), AtomicUsize::new(0), std::sync::Mutex::new(0.0));
    let elapsed = || seconds_of(&progress, |_| true) - looking.lock().map_or(0.0, |seconds| *seconds);
    // Looking at the values is timed apart and taken off, so one run gives both the count and the time.
    let observer = |state: &State, values: &mut dyn FnMut() -> Matrix| {
        let (is_exact, seconds) =
            timed(|| state.iteration.is_multiple_of(1 + state.iteration / 100) && true_error(&values(), exact) <= 1e-3);
        looking.lock().into_iter().for_each(|mut sum| *sum += seconds);
        reached.store(if is_exact { state.iteration } else { 0 }, Ordering::Relaxed);
        if is_exact || elapsed() > patience {
            progress.cancel();
        }
    };
    let (mut request, (end, ended)) = (request.clone(), std::sync::mpsc::channel::<()>());
    request.solver.tolerance = 1e-9;
    let outcome = std::thread::scope(|scope| {
        let (inputs, progress, _end) = (herd.inputs()?, &progress, end);
        scope.spawn(move || {
            while ended
                .recv_timeout(std::time::Duration::from_millis(200))
                .is_err_and(|error| error == std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                (progress.status().iteration.is_none() && seconds_of(progress, |_| true) > patience)
                    .then(|| progress.cancel());
            }
        });
        Study::prepare(&request, inputs, crate::machine::memory() * 8 / 10, progress)?
            .solve(Control { observer: Some(&observer), ..Control::new(progress, u64::MAX) })
    });
    match outcome {
        Err(problem) if !matches!(problem.code, Code::Canceled | Code::NotEnoughMemory) => Err(problem),
        _ => Ok(Some(reached.load(Ordering::Relaxed))
            .filter(|&iterations| iterations > 0)
            .map(|iterations| (iterations, elapsed()))),
    }
}

pub fn at_equal_error(full: bool) -> Result<()> {
    let (small, large) = if full {
        ((30_000, 6000, 20_000), (300_000, 20_000, 20_000))
    } else {
        ((6000, 1200, 4000), (20_000, 2000, 4000))
    };
    let columns =
        "Animals | Traits | Records each | auto | auto as shipped | ssgblup | apy | pcg2 | dpcg | Fastest other ÷ auto";
    heading(
        "Seconds (iterations) to a true error of 0.001 SD, set-up included; \"slower\" was stopped once it could not be the fastest.",
        columns,
    );
    for ((animals, genotyped, snps), traits, repeats) in
        [(small, 1, 1), (small, 4, 1), (small, 1, 3), (large, 1, 1), (large, 4, 1), (large, 1, 3)]
    {
        let herd = Simulation { traits, repeats, ..dairy(animals, genotyped, snps) }.run()?;
        let (exact, shipped) = (exact_values(&herd)?, Solved::new(&herd, &herd.request)?);
        let auto = until_exact(&herd, &herd.request, &exact, f64::INFINITY)?
            .ok_or_else(|| Problem::internal("auto did not get there"))?;
        let (mut fastest, show) = (f64::INFINITY, |found: Option<(usize, f64)>| {
            found.map_or("slower".into(), |(iterations, seconds)| format!("{seconds:.2} ({iterations})"))
        });
        let mut best = |method: &Value, solvers: Vec<Value>, exact: &Matrix| {
            let mut best = None;
            for solver in solvers {
                let found = until_exact(&herd, &routed(&herd, method.clone(), solver)?, exact, fastest)?
                    .filter(|(_, seconds)| *seconds < fastest);
                (best, fastest) = (found.or(best), found.map_or(fastest, |(_, seconds)| seconds));
            }
            Result::<_>::Ok(show(best))
        };
        let (markers, apy) = (json!({"name": "sssnpblup"}), json!({"name": "apy", "core": {"random": genotyped / 4}}));
        // APY is another model, so its error is that from its own exact solution.
        let own = Solved::new(&herd, &routed(&herd, apy.clone(), json!({"tolerance": 1e-6}))?)?.solution.values;
        let pcg2 =
            best(&markers, [100, 30, 300].map(|level| json!({"name": "pcg2", "second_level": level})).into(), &exact)?;
        let (apy, dense) = (
            best(&apy, vec![json!({"name": "pcg"})], &own)?,
            best(&json!({"name": "ssgblup"}), vec![json!({"name": "pcg"})], &exact)?,
        );
        let dpcg = best(&markers, [50, 10].map(|size| json!({"name": "dpcg", "subdomain_size": size})).into(), &exact)?;
        let shipped = format!(
            "{:.2} ({}), error {:.0e}",
            shipped.seconds,
            shipped.iterations(),
            true_error(&shipped.solution.values, &exact)
        );
        row!(
            "{animals} | {traits} | {repeats} | {} | {shipped} | {dense} | {apy} | {pcg2} | {dpcg} | {:.1}",
            show(Some(auto)),
            fastest / auto.1
        );
    }
    Ok(())
}

pub fn pedigree(full: bool) -> Result<()> {
    let (animals, folder) = (if full { 100_000 } else { 20_000 }, tempfile::tempdir()?);
    let herd = dairy(animals, 0, 1).run()?;
    let solved = Solved::new(&herd, &herd.request)?;
    let (model, progress) = (solved.study.model(), Progress::default());
    let assembly = crate::genetics::evaluation::direct::Assembly::new(model, u64::MAX, &progress)?;
    let lines = |lines: &mut dyn Iterator<Item = String>| lines.collect::<Vec<_>>().join("\n");
    std::fs::write(
        folder.path().join("lower.txt"),
        lines(&mut assembly.matrix(model).iter().map(|(value, (i, j))| format!("{i} {j} {value}"))),
    )?;
    std::fs::write(
        folder.path().join("right.txt"),
        lines(&mut assembly.right_hand_side(model, &model.design.y).iter().map(f64::to_string)),
    )?;
    let python = std::env::var("PYTHON").unwrap_or("python3".into());
    let output = std::process::Command::new(&python)
        .args(["-c", include_str!("cholmod.py")])
        .current_dir(folder.path())
        .output()?;
    let numbers: Vec<f64> =
        String::from_utf8_lossy(&output.stdout).split_whitespace().filter_map(|number| number.parse().ok()).collect();
    let Some((seconds, solution)) = numbers.split_first().filter(|_| output.status.success()) else {
        return Err(Problem::internal(format!(
            "{python} needs cvxopt, which brings CHOLMOD: {}",
            String::from_utf8_lossy(&output.stderr)
        )));
    };
    let difference =
        true_error(&solved.solution.values, &Matrix::from_slice(&solution[model.design.environment_size()..], 1));
    heading(
        &format!("Pedigree BLUP, {animals} animals."),
        "Ours, with inbreeding and set-up, s | CHOLMOD's factor and solve alone, s | Ratio | Largest difference, SD",
    );
    row!("{:.2} | {seconds:.2} | {:.1} | {difference:.0e}", solved.seconds, seconds / solved.seconds);
    Ok(())
}

/// The table without its last rows.
fn without_last(table: &Table, share: f64) -> Table {
    let kept = (table.rows() as f64 * (1.0 - share)) as usize;
    Table {
        columns: table.columns.iter().map(|column| column.iter().take(kept).collect()).collect(),
        lines: table.lines[..kept].to_vec(),
        ..table.clone()
    }
}

pub fn scaling(full: bool) -> Result<()> {
    let (animals, genotyped, snps) = if full { (60_000, 4000, 40_000) } else { (10_000, 1000, 10_000) };
    heading(
        &format!("From {animals} animals, {genotyped} × {snps} SNPs, to ten times the animals and genotyped."),
        "Comparison | One | The other | Ratio",
    );
    let measure = |scale: usize| {
        let herd = dairy(scale * animals, scale * genotyped, snps).run()?;
        let (solved, peak) = with_peak(|| Solved::new(&herd, &herd.request));
        solved.map(|solved| (herd, 1e3 * solved.solving_seconds / solved.iterations() as f64, peak, solved))
    };
    let (small_time, small_peak) = measure(1).map(|(_, time, peak, _)| (time, peak))?;
    let (mut herd, time, peak, cold) = measure(10)?;
    row!("Milliseconds per iteration, small and large | {small_time:.1} | {time:.1} | {:.1}", time / small_time);
    row!("Peak GB, small and large | {small_peak:.2} | {peak:.2} | {:.1}", peak / small_peak);

    let on = |threads: usize| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(Problem::internal)?
            .install(|| Solved::new(&herd, &herd.request))
    };
    let (one, two) = (on(1)?, on(2)?);
    let difference = true_error(&one.solution.values, &two.solution.values);
    row!(
        "Seconds on one thread and two; the values differ by {difference:.0e} SD | {:.2} | {:.2} | {:.2}",
        one.seconds,
        two.seconds,
        one.seconds / two.seconds
    );

    let (all, progress) = (std::mem::take(&mut herd.phenotypes), Progress::default());
    herd.phenotypes = without_last(&all, 0.02);
    let mut last = Solved::new(&herd, &herd.request)?;
    let start = Start::new(&last.study, &mut last.solution);
    progress.step("records")?;
    let records = crate::genetics::model::Records::read(&all, &herd.request.model)?;
    let study = Study::new(cold.study.plan.clone(), records, &last.study.relationships, &progress)?;
    let resume = start.and_then(|start| start.unknowns(&study)).map(|(unknowns, _)| unknowns);
    let iterations = study
        .solve(Control { resume, ..Control::new(&progress, u64::MAX) })?
        .convergence
        .map_or(0, |convergence| convergence.iterations);
    let (warm, cold_seconds) = (seconds_of(&progress, |_| true), cold.seconds.min(two.seconds));
    row!(
        "Seconds cold, and from the last run with 2% new records | {cold_seconds:.2} | {warm:.2} | {:.2}",
        cold_seconds / warm
    );
    row!(
        "Iterations of the same | {} | {iterations} | {:.2}",
        cold.iterations(),
        cold.iterations() as f64 / iterations as f64
    );
    Ok(())
}

pub fn deregression(full: bool) -> Result<()> {
    let (animals, genotyped, snps) = if full { (300_000, 20_000, 40_000) } else { (30_000, 2000, 10_000) };
    let herd = dairy(animals, genotyped, snps).run()?;
    let Solved { study, solution, seconds, .. } = Solved::new(&herd, &herd.request)?;
    let fit = Fit::new(&study, solution)?;
    heading(
        &format!("{animals} animals, {genotyped} × {snps} SNPs; the evaluation took {seconds:.2} s."),
        "For | Proofs | Iterations | Deregression, s | Self-check, s | Largest difference, SD",
    );
    for proofs_for in [ProofsFor::Recorded, ProofsFor::Sires] {
        let progress = Progress::default();
        let report = deregression::deregress(
            &study,
            &fit,
            &deregression::Options { proofs_for, ..Default::default() },
            &progress,
        )?
        .reports
        .remove(0);
        let [own, check] = [false, true].map(|check| seconds_of(&progress, |name| (name == "self-check") == check));
        row!(
            "{proofs_for:?} | {} | {} | {own:.2} | {check:.2} | {:.0e}",
            report.proofs,
            report.iterations,
            report.largest_difference
        );
    }
    Ok(())
}

pub fn reml(full: bool) -> Result<()> {
    heading(
        "REML for one trait with a heritability of 0.3, without selection.",
        "Animals | Genotyped | Traces | Iterations | Seconds | Peak GB | Heritability | Standard error | Sampling error",
    );
    for (animals, genotyped) in if full {
        vec![(10_000, 0), (10_000, 2000), (100_000, 0), (100_000, 5000)]
    } else {
        vec![(4000, 0), (4000, 500)]
    } {
        let herd = Simulation { unselected: true, ..dairy(animals, genotyped, 10_000) }.run()?;
        for traces in [Traces::MonteCarlo, Traces::Exact] {
            let mut request = EvaluationRequest {
                estimation: Some(Estimation { traces, ..Estimation::default() }),
                ..herd.request.clone()
            };
            (request.model.residual, request.model.random[0].covariance) = Default::default();
            let inputs = herd.inputs()?;
            let ((found, seconds), peak) =
                with_peak(|| timed(|| Study::estimate(&request, inputs, u64::MAX, &Progress::default())));
            let (found, _) = found?;
            let (own, show) =
                (&found.heritabilities[0], |error: Option<f64>| error.map_or("".into(), |error| format!("{error:.4}")));
            let errors = format!("{} | {}", show(own.standard_error), show(own.sampling_error));
            row!(
                "{animals} | {genotyped} | {:?} | {} | {seconds:.1} | {peak:.2} | {:.4} | {errors}",
                found.traces,
                found.iterations.len() - 1,
                own.estimate
            );
        }
    }
    Ok(())
}
