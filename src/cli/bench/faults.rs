//! Jobs through random kills. Every process is this command's own, on loopback, and the whole is bounded in time.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rand::RngExt;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::harness::{Answer, Client, Process, signal, text_of};
use super::measure::{heading, row};
use super::serving::Stage;
use super::solvers::dairy;
use crate::numerics::seeded;
use crate::numerics::statistics::largest_error;
use crate::problem::{Problem, Result};

const VARIANTS: usize = 3;

/// A client that repeats a request until the service is back, as a careful one would.
fn persist(deadline: Instant, request: impl Fn() -> Result<Answer, ureq::Error>) -> Result<Answer> {
    while Instant::now() < deadline {
        match request() {
            Ok(answer) if answer.status != 503 => return Ok(answer),
            _ => std::thread::sleep(Duration::from_millis(50)),
        }
    }
    Err(Problem::internal("the service did not come back in time"))
}

fn jobs_in(client: &Client, state: &str) -> usize {
    client.get(&format!("/v1/jobs?state={state}")).json()["items"].as_array().map_or(0, Vec::len)
}

fn values(csv: &str) -> Vec<f64> {
    csv.lines().skip(1).filter_map(|line| line.split(',').nth(3)?.parse().ok()).collect()
}

fn table(client: &Client, id: &Value, deadline: Instant) -> Result<Answer> {
    persist(deadline, || {
        client.try_send("GET", &format!("/v1/evaluations/{}/breeding-values?format=csv", text_of(id)), &[], ())
    })
}

pub fn run(full: bool) -> Result<()> {
    let (jobs, kills) = if full { (200, 50) } else { (24, 6) };
    let settings = [
        ("HERDSTEP_LEASE_SECONDS", "1"),
        ("HERDSTEP_MAX_ATTEMPTS", "60"),
        ("HERDSTEP_CHECKPOINT_SECONDS", "0.1"),
        ("HERDSTEP_WORKERS", "1"),
    ];
    let (mut stage, binary, mut random) =
        (Stage::new(&dairy(8000, 1500, 3000), &settings)?, std::env::current_exe()?, seeded(1));
    let (url, files, started) =
        (stage.service.database_url(), stage.service.data_dir.join("files").display().to_string(), Instant::now());
    let shared = [&settings[..], &[("DATABASE_URL", &url), ("HERDSTEP_STORE", &files)]].concat();
    let (start_worker, deadline) = (
        || Process::start(&binary, "worker", &stage.folder.path().join("worker"), &shared),
        started + Duration::from_secs(6 * jobs as u64 + 120),
    );
    let variant = |number: usize| {
        let mut request = stage.request.clone();
        request["method"] = json!({"name": "sssnpblup", "polygenic_weight": 0.1 * (1 + number % VARIANTS) as f64});
        request
    };
    let undisturbed = |number: usize| {
        Ok(values(
            &table(
                &stage.service.client,
                &stage.service.client.finish("evaluations", &variant(number))["id"],
                deadline,
            )?
            .text(),
        ))
    };
    let expected = (0..VARIANTS).map(undisturbed).collect::<Result<Vec<_>>>()?;
    let is_right = |number: usize, answer: &Answer| {
        let (found, expected) = (values(&answer.text()), &expected[number % VARIANTS]);
        found.len() == expected.len() && largest_error(&found, expected) <= 2e-3
    };
    let submit = |client: &Client, number: usize| {
        client.try_send(
            "POST",
            "/v1/evaluations",
            &[("idempotency-key", &number.to_string())],
            variant(number).to_string(),
        )
    };

    let (mut worker, mut accepted, mut killed, mut partial) = (start_worker(), Vec::<Value>::new(), [0; 3], 0);
    for round in 1..=kills {
        // Submissions are still on their way when the kill comes, and are repeated afterwards.
        let (numbers, client, victim) = (
            accepted.len()..jobs * round / kills,
            stage.service.client.clone(),
            if round <= 3 { round - 1 } else { random.random_range(0..3) },
        );
        let early: Vec<Option<Value>> = std::thread::scope(|scope| {
            let sending = scope.spawn(|| {
                numbers
                    .clone()
                    .map(|number| {
                        submit(&client, number).ok().filter(|answer| answer.status == 202).map(|answer| answer.json())
                    })
                    .collect()
            });
            // The first two kills wait until both workers are busy, so that each surely breaks a job off.
            while round <= 2
                && jobs_in(&client, "running") < 2
                && (!sending.is_finished() || jobs_in(&client, "queued") > 0)
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            if round > 2 {
                std::thread::sleep(Duration::from_secs_f64(0.8 * random.random::<f64>().powi(2)));
            }
            match victim {
                0 => stage.service.stop(Signal::KILL),
                1 => worker.stop(Signal::KILL),
                _ => stage.service.postmaster().into_iter().for_each(|postmaster| signal(postmaster, Signal::KILL)),
            }
            sending.join().unwrap_or_default()
        });
        killed[victim] += 1;
        match victim {
            0 => stage.service = Process::start(&binary, "serve", &stage.service.data_dir.clone(), &settings),
            1 => worker = start_worker(),
            _ => std::thread::sleep(Duration::from_millis(100)),
        }
        for (number, early) in numbers.zip(early) {
            let answer = persist(deadline, || submit(&stage.service.client, number))?.ok().json();
            accepted.push(early.unwrap_or(answer));
        }
        for (number, own) in accepted.iter().enumerate().rev().take(12) {
            partial += usize::from(
                table(&stage.service.client, &own["id"], deadline)
                    .map(|answer| answer.status != 409 && !is_right(number, &answer))?,
            );
        }
    }

    let (client, mut lost, mut wrong, mut retried) = (&stage.service.client, 0, 0, 0);
    for (number, own) in accepted.iter().enumerate() {
        let path = format!(
            "/v1/jobs/{}?wait={}",
            text_of(&own["job"]),
            deadline.saturating_duration_since(Instant::now()).as_secs()
        );
        let job = persist(deadline, || client.try_send("GET", &path, &[], ()))?.json();
        lost += usize::from(job["state"] != "succeeded");
        retried += usize::from(job["attempt"] != 1);
        wrong += usize::from(!is_right(number, &table(client, &own["id"], deadline)?));
    }
    let listed = client.get("/v1/evaluations?limit=10000").ok().json()["items"].as_array().map_or(0, Vec::len);
    let repeated = (listed - VARIANTS)
        .abs_diff(BTreeSet::from_iter(accepted.iter().map(|own| text_of(&own["id"]))).len())
        + jobs.abs_diff(accepted.len());
    drop(worker);
    heading(
        "Jobs through kill -9.",
        "Jobs | Kills of the service, a worker, PostgreSQL | Taken up again | Lost | Repeated | Wrong | Seen in part | Seconds",
    );
    row!(
        "{jobs} | {}, {}, {} | {retried} | {lost} | {repeated} | {wrong} | {partial} | {:.0}",
        killed[0],
        killed[1],
        killed[2],
        started.elapsed().as_secs_f64()
    );
    if lost + repeated + wrong + partial > 0 {
        return Err(Problem::internal("jobs were lost, repeated, wrong or seen in part"));
    }
    if retried == 0 {
        return Err(Problem::internal("no kill broke a job off, so nothing was shown"));
    }
    Ok(())
}
