//! Latency and throughput over HTTP on loopback.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::harness::{Client, KEY, Process, text_of};
use super::herds::dairy;
use super::measure::{best_of, heading, row, timed};
use crate::formats::genotypes::GenotypeFormat;
use crate::formats::herd;
use crate::genetics::simulation::{Herd, Simulation};
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::quantile;
use crate::problem::{Problem, Result};

/// A service of its own, with a simulated herd uploaded.
pub struct Stage {
    pub service: Process,
    pub request: Value,
    /// A request to predict one animal.
    pub calf: Value,
    pub upload_seconds: f64,
    pub folder: tempfile::TempDir,
}

impl Stage {
    pub fn new(simulation: &Simulation, settings: &[(&str, &str)]) -> Result<Self> {
        Self::of(simulation.run()?, settings)
    }

    pub fn of(simulated: Herd, settings: &[(&str, &str)]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let files = folder.path().join("herd");
        herd::write(simulated, &files, GenotypeFormat::Bed)?;
        let service = Process::start(
            &std::env::current_exe()?,
            "serve",
            &folder.path().join("data"),
            settings,
        );

        let (request, upload_seconds) = timed(|| service.client.upload_herd(&files));
        let calf = serde_json::from_slice(&std::fs::read(files.join(herd::CALF))?)
            .map_err(Problem::internal)?;
        std::fs::remove_dir_all(files)?;
        Ok(Self {
            service,
            request,
            calf,
            upload_seconds,
            folder,
        })
    }

    /// Evaluates, computes reliabilities, and publishes as "bench". Returns the reliabilities.
    pub fn publish(&self, evaluation: &Value) -> Value {
        let found = self.service.client.finish(
            "reliabilities",
            &json!({"evaluation": evaluation["id"], "method": "blended"}),
        );
        self.service
            .client
            .json(
                "PUT",
                "/v1/releases/bench",
                &json!({"evaluation": evaluation["id"]}),
            )
            .ok();
        found
    }

    /// The milliseconds of single predictions: median and 99th percentile.
    pub fn latency(&self, count: usize) -> [f64; 2] {
        let body = self.calf.to_string();
        let times: Vec<f64> = (0..count + 5)
            .map(|_| {
                1e3 * timed(|| {
                    self.service
                        .client
                        .send("POST", PREDICTIONS, &[], &body)
                        .ok()
                })
                .1
            })
            .skip(5)
            .collect();
        [0.5, 0.99].map(|level| quantile(&times, level))
    }

    /// Runs `work` while evaluations keep every core busy.
    fn while_evaluating<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        let client = &self.service.client;
        let mut request = self.request.clone();
        request["method"] = json!({"name": "sssnpblup"});
        request["solver"] = json!({"name": "pcg", "tolerance": 1e-12});

        let jobs: Vec<String> = (0..40)
            .map(|_| text_of(&client.json("POST", "/v1/evaluations", &request).ok().json()["job"]))
            .collect();
        std::thread::sleep(Duration::from_secs(1));

        let outcome = work();
        let state = client
            .get(&format!("/v1/jobs/{}", jobs[jobs.len() - 1]))
            .json()["state"]
            .clone();
        for job in jobs.iter() {
            client
                .json("POST", &format!("/v1/jobs/{job}/cancel"), &json!({}))
                .ok();
        }

        if state == "queued" || state == "running" {
            Ok(outcome)
        } else {
            Err(Problem::internal(
                "the evaluations ended before the measurement did",
            ))
        }
    }
}

const PREDICTIONS: &str = "/v1/releases/bench/predictions";

pub fn predictions(full: bool) -> Result<()> {
    let (animals, genotyped, snps) = if full {
        (60_000, 20_000, 10_000)
    } else {
        (15_000, 6000, 3000)
    };
    let stage = Stage::new(&dairy(animals, genotyped, snps), &[])?;
    let among =
        stage.publish(&stage.service.client.finish("evaluations", &stage.request))["genomic_step_among"][0].clone();
    let matrix = Matrix::from_fn(snps, snps, |i, j| (i ^ j) as f64);
    let vector = Matrix::ones(snps);
    let plain = 1e3 * best_of(9, || matrix.times(&vector));

    heading(
        &format!(
            "One animal at {snps} SNPs, with step 3 among {among}. One f64 product with the full \
             PEV matrix took {plain:.1} ms."
        ),
        "Case | Milliseconds | Times that product",
    );

    let show = |case: &str, time: f64| row!("{case} | {time:.2} | {:.2}", time / plain);
    for (case, time) in ["p50", "p99"].into_iter().zip(stage.latency(1000)) {
        show(case, time);
    }

    let batch = json!({"animals": vec![&stage.calf["animals"][0]; 1000]}).to_string();
    show(
        "Each of a batch of 1,000",
        best_of(3, || {
            stage
                .service
                .client
                .send("POST", PREDICTIONS, &[], &batch)
                .ok()
        }),
    );

    let busy = stage.while_evaluating(|| stage.latency(1000))?;
    for (case, time) in ["p50 during an evaluation", "p99 during an evaluation"]
        .into_iter()
        .zip(busy)
    {
        show(case, time);
    }
    Ok(())
}

pub fn load(full: bool) -> Result<()> {
    const CLIENTS: usize = 64;
    let (animals, seconds) = if full { (100_000, 10.0) } else { (20_000, 2.0) };
    let stage = Stage::new(
        &dairy(animals, animals / 20, 10_000),
        &[("HERDSTEP_REQUESTS_PER_SECOND", "0")],
    )?;
    stage.publish(&stage.service.client.finish("evaluations", &stage.request));

    let url = &stage.service.client.url;
    let calf = &stage.calf.to_string();
    heading(
        &format!(
            "{CLIENTS} clients for {seconds} s each; {animals} animals, {} × 10000 SNPs.",
            animals / 20
        ),
        "Requests | Service | A second | p50, ms | p99, ms | Errors | Memory before and after, MB",
    );

    let measure = |state: &str, predicts: bool| {
        let memory = || stage.service.client.metric("process_resident_memory_bytes") / 1e6;
        let started = Instant::now();
        let before = memory();
        let client = |number: usize| {
            let client = Client::new(url, KEY);
            let lookup = |turn: usize| {
                client.try_send(
                    "GET",
                    &format!(
                        "/v1/releases/bench/animals/A{:07}",
                        1 + (7919 * turn + 104_729 * number) % animals
                    ),
                    &[],
                    (),
                )
            };

            let turns = (0..).take_while(|_| started.elapsed().as_secs_f64() < seconds);
            turns
                .map(|turn| {
                    timed(|| {
                        if predicts {
                            client.try_send("POST", PREDICTIONS, &[], calf)
                        } else {
                            lookup(turn)
                        }
                        .is_ok_and(|answer| answer.status == 200)
                    })
                })
                .collect::<Vec<_>>()
        };

        let found: Vec<(bool, f64)> = std::thread::scope(|scope| {
            Vec::from_iter((0..CLIENTS).map(|number| scope.spawn(move || client(number))))
                .into_iter()
                .flat_map(|thread| thread.join().unwrap_or(vec![(false, 0.0)]))
                .collect()
        });
        let times = Vec::from_iter(found.iter().map(|(_, seconds)| 1e3 * seconds));
        let errors = found.iter().filter(|(is_good, _)| !is_good).count();
        let kind = if predicts { "Predictions" } else { "Look-ups" };
        let rate = found.len() as f64 / started.elapsed().as_secs_f64();

        row!(
            "{kind} | {state} | {rate:.0} | {:.1} | {:.1} | {errors} | {before:.0}, {:.0}",
            quantile(&times, 0.5),
            quantile(&times, 0.99),
            memory()
        );
        errors
    };

    let both = |state: &str| measure(state, false) + measure(state, true);
    let errors = both("idle") + stage.while_evaluating(|| both("evaluating"))?;
    if errors == 0 {
        Ok(())
    } else {
        Err(Problem::internal(format!("{errors} requests failed")))
    }
}
