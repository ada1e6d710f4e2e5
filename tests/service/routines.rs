//! Routines: who may publish, turns, repeats, failures, and what is cleared.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::{Answer, Client, KEY, Process, text_of};

const RUNS: &str = "/v1/routines/r/runs";

fn calf(client: &Client, id: &str, headers: &[(&str, &str)]) -> Answer {
    let rows = format!("animal,sire,dam\n{id},A0000501,A0000502\n");
    post_form(client, RUNS, headers, &[("pedigree", "calf.csv", &rows)])
}

fn decide(farm: &Farm, run: &Value, decision: &str) -> Answer {
    farm.send(
        "POST",
        &format!("{RUNS}/{}/{decision}", text_of(&run["id"])),
        &[],
        (),
    )
}

fn again(farm: &Farm, run: &Value) -> Value {
    farm.get(&format!("{RUNS}/{}", text_of(&run["id"])))
        .ok()
        .json()
}

fn is_published(farm: &Farm, animal: &str) -> bool {
    farm.get(&format!("/v1/releases/r/animals/{animal}")).status == 200
}

fn count(farm: &Farm, collection: &str) -> usize {
    items(&farm.get(&format!("/v1/{collection}")).json()["items"]).len()
}

#[test]
fn an_analyst_s_runs_wait_in_turn_for_an_admin_and_the_older_are_cleared() {
    let farm = Farm::new(&[]);
    let analyst = Client::new(&farm.url, &farm.key("analyst"));
    farm.save_routine("r", json!({"keep": 2, "reliabilities": null}))
        .ok();

    let once = [("idempotency-key", "march")];
    let accepted = [
        calf(&analyst, "one", &once),
        calf(&analyst, "two", &[]),
        calf(&analyst, "three", &[]),
    ];
    assert_eq!(calf(&analyst, "one", &once).json(), accepted[0].json());
    refused(calf(&analyst, "other", &once), 409, "conflict");
    let [one, two, three] = accepted.map(|accepted| farm.ended(accepted));
    assert_eq!(texts(&three["reasons"], "code"), ["approval"]);
    assert_eq!(three["builds_on"], json!([one["id"], two["id"]]));
    assert_eq!(farm.get("/v1/releases/r").status, 404);
    assert_eq!(calf(&analyst, "one", &once).json()["id"], one["id"]);

    eventually(|| again(&farm, &one)["cleared"] == true);
    refused(decide(&farm, &one, "publish"), 409, "not_ready");
    refused(decide(&farm, &two, "discard"), 409, "in_use");
    for path in [
        format!("routine-runs/{}", text_of(&two["id"])),
        "routines/r".into(),
        format!("evaluations/{}", text_of(&two["evaluation"])),
    ] {
        refused(
            farm.send("DELETE", &format!("/v1/{path}"), &[], ()),
            409,
            "in_use",
        );
    }

    decide(&farm, &three, "discard").ok();
    for _ in 0..2 {
        assert_eq!(decide(&farm, &two, "publish").ok().json()["version"], 1);
    }
    refused(decide(&farm, &two, "discard"), 409, "conflict");
    assert_eq!(
        ["one", "two", "three"].map(|id| is_published(&farm, id)),
        [true, true, false]
    );
    assert_eq!(
        texts(&farm.get(RUNS).json()["items"], "outcome"),
        ["discarded", "published", "superseded"]
    );
    assert_eq!(
        [count(&farm, "evaluations"), count(&farm, "datasets")],
        [1, 4]
    );

    // An analyst cannot publish through an admin's run by changing the routine either.
    let mut settings = farm.get("/v1/routines/r").json()["settings"].clone();
    assert_eq!(
        analyst.json("PUT", "/v1/routines/r", &settings).ok().json()["approved"],
        true
    );
    settings["release"]["withheld"] = json!([]);
    assert_eq!(
        analyst.json("PUT", "/v1/routines/r", &settings).ok().json()["approved"],
        false
    );
    let four = farm.ended(calf(&farm, "four", &[]));
    assert_eq!(four["outcome"], "held");
    decide(&farm, &four, "publish").ok();
    assert_eq!(farm.ended(calf(&farm, "five", &[]))["outcome"], "published");

    // The script that saved the routine at first does not take it back to its first data.
    let saved = farm.save_routine("r", json!({})).ok().json();
    assert_eq!(texts(&saved["warnings"], "code"), ["current_data_kept"]);
    farm.ended(farm.json("POST", RUNS, &json!({})));
    assert!(is_published(&farm, "five"));

    farm.send("DELETE", "/v1/routines/r", &[], ()).ok();
    assert!(count(&farm, "routine-runs") == 0 && is_published(&farm, "five"));
}

#[test]
fn a_run_that_fails_or_is_canceled_leaves_nothing_and_the_next_goes_on() {
    let mut farm = Farm::new(&[]);
    for (changes, path) in [
        (json!({"record_key": ["nothing"]}), "record_key"),
        (
            json!({"gates": {"min_correlation": 98}}),
            "gates.min_correlation",
        ),
        (
            json!({"release": {"name": "r", "traits": [{"trait": "milk"}]}}),
            "release.traits[0].trait",
        ),
        (
            json!({"exports": [{"files": ["csv"], "profile": "none"}]}),
            "exports[0].profile",
        ),
        (
            json!({"request": farm.changed(json!({"phenotypes": "none"}))}),
            "request.phenotypes",
        ),
    ] {
        assert_eq!(farm.save_routine("r", changes).json()["path"], path);
    }
    let routine = farm.save_routine("r", json!({})).ok().json();
    let files = stored_files(&farm.path("data/files"));

    let renamed = farm.herd_file("phenotypes.csv").replace("trait2", "weight");
    refused(
        post_form(&farm, RUNS, &[], &[("phenotypes", "m.csv", &renamed)]),
        422,
        "invalid_file",
    );
    refused(
        post_form(&farm, RUNS, &[], &[("pedigrees", "m.csv", "a,b,c")]),
        422,
        "invalid_request",
    );

    // The pedigree is updated, and only the evaluation's check finds the records' fault.
    let records = "animal,year,herd_year,season,age,trait1,trait2\nA0000300,2030,h,1,2,12kg,1\n";
    let parts = [
        ("file", "a.csv", "id,sire,dam\nnew,0,0\n"),
        ("file", "b.csv", records),
    ];
    let job = farm.wait(&post_form(&farm, RUNS, &[], &parts).ok().json());
    assert_eq!(
        (&job["state"], &job["error"]["value"]),
        (&json!("failed"), &json!("12kg"))
    );
    eventually(|| count(&farm, "datasets") == 3);

    let slow =
        json!({"method": {"name": "sssnpblup"}, "solver": {"name": "pcg", "tolerance": 1e-8}});
    farm.save_routine("r", json!({"request": farm.changed(slow)}))
        .ok();
    let accepted = calf(&farm, "late", &[]).ok().json();
    eventually(|| count(&farm, "evaluations") == 1);
    let canceled = farm.send(
        "POST",
        &format!("/v1/jobs/{}/cancel", text_of(&accepted["job"])),
        &[],
        (),
    );
    assert_eq!(canceled.json()["state"], "canceled");
    eventually(|| {
        count(&farm, "evaluations") == 0 && stored_files(&farm.path("data/files")) == files
    });
    assert_eq!(farm.save_routine("r", json!({})).json(), routine);

    // A run that was still queued goes on in a restored backup, with its files.
    farm.restart(Signal::TERM, &[("HERDSTEP_WORKERS", "0")]);
    let accepted = calf(&farm, "restored", &[]).ok().json();
    succeeded(herdstep(farm.folder.path(), "backup copy --data-dir data"));
    succeeded(herdstep(
        farm.folder.path(),
        "restore copy --data-dir other",
    ));
    farm.service = Process::start(binary(), "serve", &farm.path("other"), &[]);
    assert_eq!(farm.wait(&accepted)["state"], "succeeded");
    assert_eq!(
        ["restored", "late", "new"].map(|id| is_published(&farm, id)),
        [true, false, false]
    );
}

#[test]
fn the_command_sends_a_month_and_its_status_tells_cron_the_outcome() {
    let farm = Farm::new(&[]);
    let settings = json!({
        "release": {"name": "r", "base": {"born_from": 2020}},
        "gates": {"max_record_fall": 0.05, "max_new_parent_conflicts": 0},
        "deregression": {"for": "sires"},
        "exports": [{"files": ["csv"]}, {"files": ["csv"], "deregression": "routine"}],
    });
    farm.save_routine("r", settings).ok();
    let month = |arguments: &str| {
        let output = Command::new(binary())
            .args(["month", "r", "--url", &farm.url])
            .args(arguments.split_whitespace())
            .envs([("HERDSTEP_KEY", KEY), ("no_proxy", "*")])
            .current_dir(farm.folder.path())
            .output()
            .unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), said)
    };
    let ends_with = |arguments: &str, status: i32, words: &str| {
        let found = month(arguments);
        assert!(found.0 == status && found.1.contains(words), "{found:?}");
    };

    // The whole history again, which changes nothing.
    let all = "herd/genotypes.map herd/phenotypes.csv herd/genotypes.txt herd/pedigree.csv --idempotency-key jan";
    ends_with(
        all,
        0,
        "genotypes: 0 added, 0 replaced, 0 removed, 200 unchanged",
    );
    ends_with(all, 0, "Published as version 1 of r");

    let run = &farm.get(RUNS).json()["items"][0];
    let [values, proofs] = [1, 2].map(|number| {
        farm.get(&format!("{RUNS}/{}/exports/{number}", text_of(&run["id"])))
            .ok()
            .bytes
    });
    assert_eq!(
        values,
        farm.json("POST", "/v1/releases/r/exports", &json!({"files": ["csv"]}))
            .bytes
    );
    assert!((2..rows(&values).len()).contains(&rows(&proofs).len()));

    let write = |name: &str, text: &str| std::fs::write(farm.path(name), text).unwrap();
    let records = farm.herd_file("phenotypes.csv");
    write(
        "gone.csv",
        &Vec::from_iter(records.lines().take(40)).join("\n"),
    );
    let genotyped = Vec::from_iter(
        farm.herd_file("genotypes.txt")
            .lines()
            .map(|line| line[..8].to_string()),
    );
    let sire = genotyped
        .iter()
        .find(|id| id.ends_with(['1', '3', '5', '7', '9']))
        .unwrap();
    write(
        "sire.csv",
        &format!("animal,sire\n{},{sire}\n", genotyped[199]),
    );
    let spoilt = "--remove-phenotypes gone.csv --pedigree sire.csv";
    ends_with(
        spoilt,
        3,
        &format!("contradict a parent of {}", genotyped[199]),
    );
    assert_eq!(
        texts(
            &again(&farm, &farm.get(RUNS).json()["items"][0])["reasons"],
            "code"
        ),
        ["max_record_fall", "max_new_parent_conflicts"]
    );

    write(
        "loop.csv",
        &format!("animal,sire,dam\nx,0,0\n{sire},{sire},0\n"),
    );
    ends_with("loop.csv", 1, "loop.csv, line 3");
    ends_with("absent.csv", 1, "absent.csv: it cannot be opened");
}
