//! Jobs through random kills. Every process is this command's own, on loopback, and the whole is
//! bounded in time.

use std::collections::BTreeSet;
use std::env::current_exe;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::harness::{Answer, Client, Process, signal, text_of};
use super::herds::dairy;
use super::measure::{heading, row};
use super::serving::Stage;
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
    client.get(&format!("/v1/jobs?state={state}")).json()["items"]
        .as_array()
        .map_or(0, Vec::len)
}

fn values(csv: &str) -> Vec<f64> {
    csv.lines()
        .skip(1)
        .filter_map(|line| line.split(',').nth(3)?.parse().ok())
        .collect()
}

fn table(client: &Client, id: &Value, deadline: Instant) -> Result<Answer> {
    persist(deadline, || {
        client.try_send(
            "GET",
            &format!("/v1/evaluations/{}/breeding-values?format=csv", text_of(id)),
            &[],
            (),
        )
    })
}

const SETTINGS: [(&str, &str); 4] = [
    ("HERDSTEP_LEASE_SECONDS", "1"),
    ("HERDSTEP_MAX_ATTEMPTS", "60"),
    ("HERDSTEP_CHECKPOINT_SECONDS", "0.1"),
    ("HERDSTEP_WORKERS", "1"),
];

#[derive(Clone, Copy, PartialEq)]
enum Victim {
    Service,
    Worker,
    Database,
}

const VICTIMS: [Victim; 3] = [Victim::Service, Victim::Worker, Victim::Database];

/// What became of the jobs.
#[derive(Default)]
struct Outcome {
    retried: usize,
    lost: usize,
    repeated: usize,
    wrong: usize,
}

struct Trial {
    /// Before the stage, so that it stops before its database does.
    worker: Process,
    stage: Stage,
    deadline: Instant,
    /// Each variant's values, from a run that nothing disturbed.
    expected: Vec<Vec<f64>>,
    /// The service's answer to each submission so far.
    accepted: Vec<Value>,
}

fn variant(request: &Value, number: usize) -> Value {
    let weight = 0.1 * (1 + number % VARIANTS) as f64;
    let mut request = request.clone();
    request["method"] = json!({"name": "sssnpblup", "polygenic_weight": weight});
    request
}

fn submit(client: &Client, request: &Value, number: usize) -> Result<Answer, ureq::Error> {
    let key = number.to_string();
    client.try_send(
        "POST",
        "/v1/evaluations",
        &[("idempotency-key", &key)],
        variant(request, number).to_string(),
    )
}

fn start_worker(stage: &Stage) -> Result<Process> {
    let url = stage.service.database_url();
    let files = stage.service.data_dir.join("files").display().to_string();
    let settings = [
        &SETTINGS[..],
        &[("DATABASE_URL", &url), ("HERDSTEP_STORE", &files)],
    ]
    .concat();
    Ok(Process::start(
        &current_exe()?,
        "worker",
        &stage.folder.path().join("worker"),
        &settings,
    ))
}

impl Trial {
    fn new(stage: Stage, deadline: Instant) -> Result<Self> {
        let client = &stage.service.client;
        let mut expected = Vec::new();
        for number in 0..VARIANTS {
            let evaluation = client.finish("evaluations", &variant(&stage.request, number));
            expected.push(values(&table(client, &evaluation["id"], deadline)?.text()));
        }
        Ok(Self {
            worker: start_worker(&stage)?,
            stage,
            deadline,
            expected,
            accepted: Vec::new(),
        })
    }

    fn is_right(&self, number: usize, answer: &Answer) -> bool {
        let found = values(&answer.text());
        let expected = &self.expected[number % VARIANTS];
        found.len() == expected.len() && largest_error(&found, expected) <= 2e-3
    }

    fn kill(&mut self, victim: Victim) {
        match victim {
            Victim::Service => self.stage.service.stop(Signal::KILL),
            Victim::Worker => self.worker.stop(Signal::KILL),
            Victim::Database => {
                if let Some(postmaster) = self.stage.service.postmaster() {
                    signal(postmaster, Signal::KILL);
                }
            }
        }
    }

    fn revive(&mut self, victim: Victim) -> Result<()> {
        let data_dir = self.stage.service.data_dir.clone();
        match victim {
            Victim::Service => {
                self.stage.service = Process::start(&current_exe()?, "serve", &data_dir, &SETTINGS)
            }
            Victim::Worker => self.worker = start_worker(&self.stage)?,
            Victim::Database => sleep(Duration::from_millis(100)),
        }
        Ok(())
    }

    /// Submits jobs up to a number, with a kill while they are on their way, and repeats the
    /// submissions afterwards. Without a delay the kill waits until both workers are busy, so that
    /// it surely breaks a job off.
    fn round(&mut self, up_to: usize, victim: Victim, delay: Option<Duration>) -> Result<()> {
        let numbers = self.accepted.len()..up_to;
        let client = self.stage.service.client.clone();
        let request = self.stage.request.clone();
        let try_once = |number: usize| {
            let answer = submit(&client, &request, number).ok()?;
            (answer.status == 202).then(|| answer.json())
        };

        let early: Vec<Option<Value>> = std::thread::scope(|scope| {
            let sending = scope.spawn(|| numbers.clone().map(try_once).collect());
            let has_more = || !sending.is_finished() || jobs_in(&client, "queued") > 0;
            while delay.is_none() && jobs_in(&client, "running") < 2 && has_more() {
                sleep(Duration::from_millis(5));
            }
            sleep(delay.unwrap_or_default());
            self.kill(victim);
            sending.join().unwrap_or_default()
        });

        self.revive(victim)?;
        for (number, early) in numbers.zip(early) {
            let answer = persist(self.deadline, || {
                submit(&self.stage.service.client, &request, number)
            })?;
            self.accepted.push(early.unwrap_or(answer.ok().json()));
        }
        Ok(())
    }

    /// Of the latest evaluations, those that show values which are not their whole, right ones.
    fn seen_in_part(&self) -> Result<usize> {
        let mut count = 0;
        for (number, accepted) in self.accepted.iter().enumerate().rev().take(12) {
            let answer = table(&self.stage.service.client, &accepted["id"], self.deadline)?;
            count += usize::from(answer.status != 409 && !self.is_right(number, &answer));
        }
        Ok(count)
    }

    fn outcome(&self, jobs: usize) -> Result<Outcome> {
        let client = &self.stage.service.client;
        let mut outcome = Outcome::default();
        for (number, accepted) in self.accepted.iter().enumerate() {
            let seconds = self
                .deadline
                .saturating_duration_since(Instant::now())
                .as_secs();
            let path = format!("/v1/jobs/{}?wait={seconds}", text_of(&accepted["job"]));
            let job = persist(self.deadline, || client.try_send("GET", &path, &[], ()))?.json();
            outcome.lost += usize::from(job["state"] != "succeeded");
            outcome.retried += usize::from(job["attempt"] != 1);
            let answer = table(client, &accepted["id"], self.deadline)?;
            outcome.wrong += usize::from(!self.is_right(number, &answer));
        }

        let listed = client.get("/v1/evaluations?limit=10000").ok().json();
        let listed = listed["items"].as_array().map_or(0, Vec::len) - VARIANTS;
        let ids = BTreeSet::from_iter(
            self.accepted
                .iter()
                .map(|accepted| text_of(&accepted["id"])),
        );
        outcome.repeated = listed.abs_diff(ids.len()) + jobs.abs_diff(self.accepted.len());
        Ok(outcome)
    }
}

pub fn run(full: bool) -> Result<()> {
    let (jobs, kills) = if full { (200, 50) } else { (24, 6) };
    let stage = Stage::new(&dairy(8000, 1500, 3000), &SETTINGS)?;
    let started = Instant::now();
    let mut trial = Trial::new(stage, started + Duration::from_secs(6 * jobs as u64 + 120))?;

    let mut random = seeded(1);
    let mut victims = Vec::new();
    let mut partial = 0;
    for round in 0..kills {
        let victim = VICTIMS
            .get(round)
            .copied()
            .unwrap_or_else(|| VICTIMS[random.random_range(0..3)]);
        let delay =
            (round >= 2).then(|| Duration::from_secs_f64(0.8 * random.random::<f64>().powi(2)));
        trial.round(jobs * (round + 1) / kills, victim, delay)?;
        victims.push(victim);
        partial += trial.seen_in_part()?;
    }

    let Outcome {
        retried,
        lost,
        repeated,
        wrong,
    } = trial.outcome(jobs)?;
    let killed = VICTIMS
        .map(|kind| {
            victims
                .iter()
                .filter(|&&victim| victim == kind)
                .count()
                .to_string()
        })
        .join(", ");

    heading(
        "Jobs through kill -9.",
        "Jobs | Kills of the service, a worker, PostgreSQL | Taken up again | Lost | Repeated | \
         Wrong | Seen in part | Seconds",
    );

    let seconds = started.elapsed().as_secs_f64();
    row!(
        "{jobs} | {killed} | {retried} | {lost} | {repeated} | {wrong} | {partial} | {seconds:.0}"
    );

    if lost + repeated + wrong + partial > 0 {
        return Err(Problem::internal(
            "jobs were lost, repeated, wrong or seen in part",
        ));
    }
    if retried == 0 {
        return Err(Problem::internal(
            "no kill broke a job off, so nothing was shown",
        ));
    }
    Ok(())
}
