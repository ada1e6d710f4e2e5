//! Kills, stalls, damage and full disks.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;
use herdstep::harness::{Process, command, signal, text_of};

/// A herd whose slow job takes some seconds.
pub const SLOW: &str = "--animals 30000 --genotyped 4000 --snps 6000 --traits 2";

const QUICK_LEASE: (&str, &str) = ("HERDSTEP_LEASE_SECONDS", "1");
const NO_WORKERS: (&str, &str) = ("HERDSTEP_WORKERS", "0");

#[test]
fn jobs_end_once_and_right_through_random_kills() {
    let report = succeeded(herdstep(project(), "bench faults"));
    let row = report
        .lines()
        .find(|line| line.starts_with("| 24 |"))
        .unwrap_or_else(|| panic!("{report}"));
    let cells = Vec::from_iter(row.split('|').map(str::trim));
    let [retried, lost, repeated, wrong, partial] =
        [3, 4, 5, 6, 7].map(|at| cells[at].parse::<usize>().unwrap());
    assert!(
        retried > 0 && [lost, repeated, wrong, partial] == [0; 4],
        "{report}"
    );
}

#[test]
fn a_solve_resumes_from_its_checkpoint_and_sigterm_lets_it_finish() {
    let settings = [
        QUICK_LEASE,
        ("HERDSTEP_CHECKPOINT_SECONDS", "0.05"),
        ("HERDSTEP_DRAIN_SECONDS", "600"),
    ];
    let mut farm = Farm::with_herd(SLOW, &settings);
    let accepted = farm.slow_job();
    eventually(|| farm.job(&accepted)["progress"]["iteration"].as_u64() > Some(150));
    farm.restart(Signal::KILL, &settings);
    eventually(|| farm.job(&accepted)["attempt"] == 2);
    farm.restart(Signal::TERM, &[NO_WORKERS]);

    let job = farm.job(&accepted);
    let path = format!("evaluations/{}", text_of(&accepted["id"]));
    assert_eq!(
        (&job["state"], &job["attempt"]),
        (&json!("succeeded"), &json!(2))
    );
    assert_eq!(farm.get(&format!("/v1/{path}")).json()["resumed"], true);

    let _worker = farm.join("worker", &[]);
    let fresh = farm.table(&format!(
        "evaluations/{}/breeding-values",
        farm.evaluate(json!({}))
    ));
    assert!(
        difference(
            &farm.table(&format!("{path}/breeding-values")),
            &fresh,
            "ebv"
        ) < 5e-4
    );
}

#[test]
fn a_stalled_worker_cannot_write_and_a_job_that_keeps_losing_workers_fails() {
    let settings = [QUICK_LEASE, ("HERDSTEP_MAX_ATTEMPTS", "2")];
    let farm = Farm::with_herd(SLOW, &[settings[0], settings[1], NO_WORKERS]);
    let mut stalled = farm.join("worker", &settings);
    let accepted = farm.slow_job();
    signal(stalled.child.id(), Signal::STOP);

    let mut second = farm.join("worker", &settings);
    eventually(|| farm.job(&accepted)["attempt"] == 2);
    second.stop(Signal::KILL);
    assert_eq!(farm.wait(&accepted)["error"]["code"], "worker_lost");
    signal(stalled.child.id(), Signal::CONT);
    stalled.stop(Signal::TERM);
    assert_eq!(farm.job(&accepted)["state"], "failed");

    assert_eq!(
        farm.get(&format!(
            "/v1/evaluations/{}/breeding-values",
            text_of(&accepted["id"])
        ))
        .status,
        409
    );
}

#[test]
fn jobs_wait_for_the_memory_that_they_need() {
    let mut farm = Farm::with_herd(SLOW, &[NO_WORKERS]);
    let submit = |farm: &Farm| {
        farm.json("POST", "/v1/evaluations", &farm.request)
            .ok()
            .json()
    };
    let accepted = [submit(&farm), submit(&farm)];
    let room = 1.5e-9 * farm.job(&accepted[0])["memory_bytes"].as_f64().unwrap();
    farm.restart(Signal::TERM, &[("HERDSTEP_MEMORY_GB", &room.to_string())]);

    let [first, second] = accepted.map(|job| farm.wait(&job));
    let time =
        |value: &serde_json::Value| chrono::DateTime::parse_from_rfc3339(&text_of(value)).unwrap();
    assert!(
        second["state"] == "succeeded"
            && time(&first["finished_at"]) <= time(&second["started_at"])
    );
}

#[test]
fn a_backup_brings_back_what_damage_took_and_a_second_service_is_refused() {
    let mut farm = Farm::new(&[]);
    farm.publish("r", json!({"evaluation": farm.evaluate(json!({}))}));
    let predict = |farm: &Farm| farm.json("POST", "/v1/releases/r/predictions", &farm.calf());
    let before = (
        predict(&farm).ok().json(),
        farm.table("releases/r/breeding-values"),
    );

    assert!(
        !command(binary(), "serve", &farm.path("data"), &[])
            .status()
            .unwrap()
            .success()
    );
    assert!(
        farm.log()
            .contains("another Herdstep is using the data folder")
    );
    succeeded(herdstep(farm.folder.path(), "backup copy --data-dir data"));

    for entry in std::fs::read_dir(farm.path("data/files"))
        .unwrap()
        .flatten()
    {
        let mut bytes = std::fs::read(entry.path()).unwrap();
        bytes[40] ^= 1;
        std::fs::write(entry.path(), bytes).unwrap();
    }
    farm.restart(Signal::TERM, &[]);
    refused(predict(&farm), 500, "damaged_file");
    assert_eq!(farm.table("releases/r/breeding-values"), before.1);

    assert!(
        !herdstep(farm.folder.path(), "restore copy --data-dir data")
            .status
            .success()
    );
    succeeded(herdstep(farm.folder.path(), "restore copy --data-dir new"));
    farm.service = Process::start(binary(), "serve", &farm.path("new"), &[]);
    assert_eq!(
        (
            predict(&farm).ok().json(),
            farm.table("releases/r/breeding-values")
        ),
        before
    );
    farm.evaluate(json!({}));
}

#[test]
fn a_full_disk_is_named_on_the_command_line() {
    let folder = tempfile::tempdir().unwrap();
    succeeded(herdstep(folder.path(), &format!("simulate {SMALL}")));
    std::fs::create_dir(folder.path().join("results")).unwrap();
    std::os::unix::fs::symlink(
        "/dev/full",
        folder.path().join("results/breeding-values.csv"),
    )
    .unwrap();
    let output = herdstep(folder.path(), "run herd/request.json");
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("free some space")
    );
}

#[test]
fn requests_fail_clearly_while_the_database_is_away_and_nothing_is_lost() {
    let farm = Farm::new(&[]);
    let replica = farm.join("serve", &[NO_WORKERS]);
    let before = farm.get("/v1/datasets").json();
    // With its keeper stopped, nothing starts PostgreSQL again.
    signal(farm.service.child.id(), Signal::STOP);
    signal(farm.service.postmaster().unwrap(), Signal::INT);
    eventually(|| farm.service.postmaster().is_none());

    let answers = [
        replica.client.get("/readyz"),
        replica.client.get("/v1/datasets"),
    ];
    signal(farm.service.child.id(), Signal::CONT);
    for answer in answers {
        refused(answer, 503, "unavailable");
    }
    eventually(|| replica.client.get("/v1/datasets").json() == before);
}
