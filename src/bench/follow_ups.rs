//! Deregression and REML.

use super::herds::dairy;
use super::measure::{Solved, heading, row, seconds_of, timed, with_peak};
use crate::genetics::follow_ups::deregression::{self, ProofsFor};
use crate::genetics::follow_ups::variance::estimate_from;
use crate::genetics::inputs::request::{Estimation, EvaluationRequest, Traces};
use crate::genetics::simulation::Simulation;
use crate::genetics::solving::Fit;
use crate::problem::Result;
use crate::progress::Progress;

pub fn deregression(full: bool) -> Result<()> {
    let (animals, genotyped, snps) = if full {
        (300_000, 20_000, 40_000)
    } else {
        (30_000, 2000, 10_000)
    };
    let herd = dairy(animals, genotyped, snps).run()?;
    let Solved {
        study,
        solution,
        seconds,
        ..
    } = Solved::new(&herd, &herd.request)?;

    let fit = Fit::new(&study, solution)?;
    heading(
        &format!(
            "{animals} animals, {genotyped} × {snps} SNPs; the evaluation took {seconds:.2} s."
        ),
        "For | Proofs | Iterations | Deregression, s | Self-check, s | Largest difference, SD",
    );

    for proofs_for in [ProofsFor::Recorded, ProofsFor::Sires] {
        let progress = Progress::default();
        let report = deregression::deregress(
            &study,
            &fit,
            &deregression::Options {
                proofs_for,
                ..Default::default()
            },
            &progress,
        )?
        .reports
        .remove(0);

        let [deregressing, check] = [false, true]
            .map(|check| seconds_of(&progress, |name| (name == "self-check") == check));
        row!(
            "{proofs_for:?} | {} | {} | {deregressing:.2} | {check:.2} | {:.0e}",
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
        "Animals | Genotyped | Traces | Iterations | Seconds | Peak GB | Heritability | Standard \
         error | Sampling error",
    );
    for (animals, genotyped) in if full {
        vec![(10_000, 0), (10_000, 2000), (100_000, 0), (100_000, 5000)]
    } else {
        vec![(4000, 0), (4000, 500)]
    } {
        let herd = Simulation {
            unselected: true,
            ..dairy(animals, genotyped, 10_000)
        }
        .run()?;
        for traces in [Traces::MonteCarlo, Traces::Exact] {
            let mut request = EvaluationRequest {
                estimation: Some(Estimation {
                    traces,
                    ..Estimation::default()
                }),
                ..herd.request.clone()
            };
            request.model.residual.clear();
            request.model.random[0].covariance.clear();

            let inputs = herd.inputs()?;
            let ((found, seconds), peak) = with_peak(|| {
                timed(|| estimate_from(&request, inputs, u64::MAX, &Progress::default()))
            });
            let found = found?.estimates;
            let heritability = &found.heritabilities[0];
            let show = |error: Option<f64>| error.map_or("".into(), |error| format!("{error:.4}"));
            let errors = format!(
                "{} | {}",
                show(heritability.standard_error),
                show(heritability.sampling_error)
            );

            row!(
                "{animals} | {genotyped} | {:?} | {} | {seconds:.1} | {peak:.2} | {:.4} | {errors}",
                found.traces,
                found.iterations.len() - 1,
                heritability.estimate
            );
        }
    }

    Ok(())
}
