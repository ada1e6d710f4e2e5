//! No job and no batch can hold or stop the service: cancels, SIGTERM, memory, and predictions.

use std::fmt::Write as _;
use std::io::Write as _;
use std::net::TcpStream;

use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::database::Database;
use crate::faults::SLOW;
use crate::support::*;
use herdstep::harness::{KEY, Process, signal, text_of};

const ONE_WORKER: (&str, &str) = ("HERDSTEP_WORKERS", "1");

/// The processes that the service has started for its work.
fn job_processes(service: &Process) -> Vec<u32> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", service.child.id())).unwrap();
    let children = threads
        .flatten()
        .filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok());
    let children = Vec::from_iter(children).join(" ");
    let is_job = |id: &&str| {
        std::fs::read(format!("/proc/{id}/cmdline")).is_ok_and(|line| line == b"herdstep\0child\0")
    };
    children
        .split_whitespace()
        .filter(is_job)
        .map(|id| id.parse().unwrap())
        .collect()
}

fn is_alive(process: u32) -> bool {
    std::fs::read(format!("/proc/{process}/cmdline")).is_ok_and(|line| !line.is_empty())
}

/// Records of the herd's first 300 animals: two classes with so many levels, crossed at random, and
/// some traits.
fn random_records(farm: &Farm, records: usize, levels: usize, traits: usize) -> Value {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let trait_names = Vec::from_iter((0..traits).map(|number| format!("y{number}")));
    let mut table = format!("animal,a,b,{}\n", trait_names.join(","));
    for record in 0..records {
        let [a, b] = [(); 2].map(|()| random.random_range(0..levels));
        let values = Vec::from_iter((0..traits).map(|_| format!("{:.3}", random.random::<f64>())));
        writeln!(
            table,
            "A{:07},a{a},b{b},{}",
            1 + record % 300,
            values.join(",")
        )
        .unwrap();
    }

    let identity =
        Vec::from_iter((0..traits).map(|i| Vec::from_iter((0..traits).map(|j| f64::from(i == j)))));
    json!({
        "pedigree": farm.request["pedigree"],
        "phenotypes": farm.upload("phenotypes", &table).ok().json()["id"],
        "model": {
            "traits": trait_names,
            "fixed": [{"class": "a"}, {"class": "b"}],
            "random": [
                {"name": "animal", "genetic": true, "column": "animal", "covariance": identity},
            ],
            "residual": identity,
        },
    })
}

/// REML for 64 traits, which computes for many minutes without a pause. Returns once it does.
fn start_endless_job(farm: &Farm) -> Value {
    let request = random_records(farm, 300, 2, 64);
    let accepted = farm
        .json("POST", "/v1/variance-estimates", &request)
        .ok()
        .json();
    eventually(|| farm.job(&accepted)["progress"]["step"] == "REML");
    accepted
}

#[test]
fn a_canceled_job_frees_its_worker_and_its_memory() {
    let farm = Farm::new(&[ONE_WORKER]);
    let endless = start_endless_job(&farm);
    let next = farm
        .json("POST", "/v1/evaluations", &farm.request)
        .ok()
        .json();

    farm.json(
        "POST",
        &format!("/v1/jobs/{}/cancel", text_of(&endless["job"])),
        &json!({}),
    )
    .ok();
    eventually(|| farm.job(&next)["state"] == "succeeded");
    eventually(|| {
        job_processes(&farm.service).is_empty() && farm.metric("herdstep_job_processes") == 0.0
    });
    assert_eq!(farm.job(&endless)["state"], "canceled");
    assert_eq!(farm.metric("herdstep_job_memory_bytes"), 0.0);
}

#[test]
fn a_job_that_never_pauses_ends_with_its_service_however_that_ends() {
    let settings = [
        ("HERDSTEP_DRAIN_SECONDS", "0"),
        ("HERDSTEP_LEASE_SECONDS", "1"),
    ];
    let mut farm = Farm::new(&settings);
    let endless = start_endless_job(&farm);

    for (attempt, how) in [(1, Signal::TERM), (2, Signal::KILL)] {
        eventually(|| {
            farm.job(&endless)["attempt"] == attempt
                && farm.metric("herdstep_job_memory_bytes") > 5e7
        });
        let processes = job_processes(&farm.service);
        assert_eq!(processes.len(), 1);

        signal(farm.service.child.id(), how);
        eventually(|| farm.service.child.try_wait().unwrap().is_some() && !is_alive(processes[0]));
        farm.restart(how, &settings);
    }
}

#[test]
fn a_job_whose_process_is_killed_is_tried_again_and_the_service_lives() {
    let farm = Farm::new(&[("HERDSTEP_MAX_ATTEMPTS", "2")]);
    let endless = start_endless_job(&farm);

    signal(job_processes(&farm.service)[0], Signal::KILL);
    eventually(|| farm.job(&endless)["attempt"] == 2 && job_processes(&farm.service).len() == 1);
    assert!(text_of(&farm.job(&endless)["last_error"]["detail"]).contains("SIGKILL"));

    signal(job_processes(&farm.service)[0], Signal::KILL);
    assert_eq!(farm.wait(&endless)["error"]["code"], "worker_lost");
    farm.evaluate(json!({}));
}

#[track_caller]
fn assert_estimate_is_near_peak(job: &Value) {
    let [estimate, peak] =
        ["memory_bytes", "peak_memory_bytes"].map(|name| job[name].as_f64().unwrap());
    assert!(
        peak > 2e8 && (0.7..1.5).contains(&(estimate / peak)),
        "{estimate} for {peak}"
    );
}

#[test]
fn the_estimate_covers_the_factor_of_crossed_classes() {
    let farm = Farm::new(&[]);
    let result = farm.finish("evaluations", &random_records(&farm, 60_000, 6000, 1));
    assert_estimate_is_near_peak(&farm.job(&result));
}

#[test]
fn the_estimate_covers_the_blocks_of_test_day_reliabilities() {
    let herd = "--animals 50000 --genotyped 100 --snps 200 --model test-day --traits 3";
    let farm = Farm::with_herd(herd, &[]);
    let evaluation = farm.evaluate(json!({}));
    let request = json!({"evaluation": evaluation, "method": "blended", "calibrate": false});
    let result = farm.finish("reliabilities", &request);

    assert_estimate_is_near_peak(&farm.job(&result));
}

/// A service on the farm's database and store, in an address space of 4 GB.
fn start_under_prlimit(farm: &Farm, settings: Settings) -> Process {
    let script = farm.path("limited");
    std::fs::write(
        &script,
        format!(
            "#!/bin/sh\nexec prlimit --as=4000000000 '{}' \"$@\"\n",
            binary().display()
        ),
    )
    .unwrap();

    succeeded(
        std::process::Command::new("chmod")
            .arg("+x")
            .arg(&script)
            .output()
            .unwrap(),
    );
    farm.join_with(&script, "serve", settings)
}

#[test]
fn under_a_limit_on_memory_wild_models_are_refused() {
    let farm = Farm::new(&[("HERDSTEP_WORKERS", "0")]);
    let limited = start_under_prlimit(&farm, &[]);
    let submit = |request: &Value| limited.client.json("POST", "/v1/evaluations", request);
    let crossed = random_records(&farm, 300_000, 30_000, 1);
    let with_classes = |count: usize| {
        let mut request = crossed.clone();
        request["model"]["fixed"] = json!(vec![json!({"class": "a"}); count]);
        request
    };

    let problem = refused(submit(&with_classes(3000)), 422, "invalid_request");
    assert!(
        problem["path"] == "model.fixed" && text_of(&problem["detail"]).contains("limit is 1000"),
        "{problem}"
    );
    assert_eq!(
        refused(submit(&with_classes(60)), 422, "not_enough_memory")["path"],
        "model.fixed"
    );
    assert_eq!(
        refused(submit(&crossed), 422, "not_enough_memory")["path"],
        "model.fixed"
    );
    limited.client.finish("evaluations", &farm.request);
}

#[test]
fn a_job_that_overruns_its_estimate_fails_alone() {
    let farm = Farm::new(&[("HERDSTEP_WORKERS", "0")]);
    let crossed = random_records(&farm, 300_000, 30_000, 1);
    let heavy = random_records(&farm, 100_000, 10_000, 1);
    // Queued with the estimate that 0.1.0 gave such a model.
    let queue_underestimated = |request: &Value| {
        let accepted = farm.json("POST", "/v1/evaluations", request).ok().json();
        Database::of(&farm).execute("update jobs set memory_bytes = 27000000");
        accepted
    };

    let accepted = queue_underestimated(&crossed);
    let limited = start_under_prlimit(&farm, &[]);
    assert_eq!(farm.wait(&accepted)["error"]["code"], "not_enough_memory");
    limited.client.finish("evaluations", &farm.request);
    drop(limited);

    let accepted = queue_underestimated(&heavy);
    let _worker = farm.join("worker", &[("HERDSTEP_MEMORY_GB", "0.1")]);
    let error = farm.wait(&accepted)["error"].clone();
    assert!(
        error["code"] == "not_enough_memory"
            && text_of(&error["detail"]).contains("was stopped at"),
        "{error}"
    );
    farm.evaluate(json!({}));
}

#[test]
fn a_batch_has_a_limit_however_it_is_sent() {
    let farm = Farm::new(&[("HERDSTEP_MAX_BATCH_ANIMALS", "199")]);
    let path = format!("/v1/evaluations/{}/predictions", farm.evaluate(json!({})));
    let empty = |count: usize| json!({"animals": vec![json!({"id": "x", "genotype": ""}); count]});

    let answer = farm.json("POST", &path, &empty(199)).ok().json();
    assert!(
        items(&answer["predictions"])
            .iter()
            .all(|one| one["error"]["code"] == "invalid_data")
    );

    let too_many = [
        farm.json("POST", &path, &empty(200)),
        farm.json(
            "POST",
            &path,
            &json!({"dataset": farm.request["genotypes"][0]}),
        ),
        farm.upload_files(&path, &[farm.path("herd/genotypes.txt")]),
    ];
    for answer in too_many {
        assert!(
            text_of(&refused(answer, 413, "too_large")["detail"]).contains("max_batch_animals")
        );
    }
}

#[test]
fn a_calf_goes_ahead_of_batches_and_a_batch_stops_when_its_client_leaves() {
    const BATCHES: usize = 60;
    let farm = Farm::with_herd(SLOW, &[]);
    let id = farm.evaluate(json!({}));
    let path = format!("/v1/evaluations/{id}/predictions");
    farm.json("POST", &path, &farm.calf()).ok();

    let body = json!({"dataset": farm.request["genotypes"][0]}).to_string();
    let send_batch = |_| {
        let mut socket = TcpStream::connect(&farm.url["http://".len()..]).unwrap();
        let head = format!("POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n");
        write!(socket, "{head}Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        socket
    };
    let batches_in_hand = || farm.metric("herdstep_predictions_in_hand{lane=\"batch\"}") as usize;
    let clients = Vec::from_iter((0..BATCHES).map(send_batch));
    eventually(|| batches_in_hand() > BATCHES / 2);

    farm.json("POST", &path, &farm.calf()).ok();
    assert!(batches_in_hand() > BATCHES / 4);

    drop(clients);
    eventually(|| batches_in_hand() == 0);
    assert!(farm.metric("herdstep_predictions_total") < (4000 * BATCHES * 3 / 4) as f64);
}
