//! The two promises: what a release stored still opens, and what it offered is still offered.
//!
//! Each folder of tests/releases has a release's OpenAPI file, a backup of a small store, and the answers that the
//! store gave. None of them is ever changed.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::{Client, Process, text_of};
use crate::support::*;

fn read(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn releases() -> Vec<PathBuf> {
    let found =
        Vec::from_iter(std::fs::read_dir(project().join("tests/releases")).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!found.is_empty());
    found
}

/// Everything in the old answer is in the new one, which may have more fields.
#[track_caller]
fn assert_kept(old: &Value, new: &Value, tolerance: f64, place: &str) {
    match (old, new) {
        (Value::Object(old), _) => {
            old.iter().for_each(|(name, old)| assert_kept(old, &new[name], tolerance, &format!("{place}.{name}")))
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).for_each(|(old, new)| assert_kept(old, new, tolerance, place))
        }
        (Value::Number(old), Value::Number(new)) => {
            assert!((old.as_f64().unwrap() - new.as_f64().unwrap()).abs() <= tolerance, "{place}: {old}, {new}")
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

fn ask(client: &Client, path: &str, body: &Value) -> Value {
    if body.is_null() { client.get(path) } else { client.json("POST", path, body) }.ok().json()
}

#[test]
fn every_released_store_gives_back_its_results_and_can_be_built_on() {
    for release in releases() {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(release.join("store"), folder.path().join("store")).unwrap();
        succeeded(herdstep(folder.path(), "restore store --data-dir data"));
        let service = Process::start(binary(), "serve", &folder.path().join("data"), &[]);
        for entry in items(&read(&release.join("answers.json"))) {
            // Predictions are computed, partly in single precision; all else is read.
            let (path, tolerance) = (text_of(&entry["path"]), if entry["body"].is_null() { 0.0 } else { 1e-5 });
            assert_kept(&entry["answer"], &ask(&service.client, &path, &entry["body"]), tolerance, &path);
        }
        for evaluation in items(&service.client.get("/v1/evaluations").json()["items"]) {
            let old = service.client.get(&format!("/v1/evaluations/{}", text_of(&evaluation["id"]))).json();
            service.client.finish("reliabilities", &json!({"evaluation": old["id"]}));
            let mut request = old["request"].clone();
            request["start_from"] =
                if old["solved_by"]["solver"] == "record-cg" { old["id"].clone() } else { Value::Null };
            assert_kept(
                &old["overview"][0]["values"]["percentiles"],
                &service.client.finish("evaluations", &request)["overview"][0]["values"]["percentiles"],
                1e-3,
                "again",
            );
        }
    }
}

/// Nothing of the old description is gone or changed but its prose. Lists may grow, but not of what must be sent.
fn assert_offered(old: &Value, new: &Value, place: &str) {
    match (old, new) {
        (Value::Object(old), _) => {
            let is_prose =
                |name: &str, value: &Value| ["description", "summary", "version"].contains(&name) && value.is_string();
            old.iter()
                .filter(|(name, value)| !is_prose(name, value))
                .for_each(|(name, old)| assert_offered(old, &new[name], &format!("{place}/{name}")));
            let is_request = old.get("additionalProperties") == Some(&json!(false));
            assert!(!is_request || old.get("required") == new.get("required"), "{place} requires more");
        }
        (Value::Array(old), Value::Array(new)) if old.iter().all(Value::is_string) => {
            assert!(old.iter().all(|entry| new.contains(entry)), "{place}")
        }
        (Value::Array(old), Value::Array(_)) => {
            old.iter().enumerate().for_each(|(at, old)| assert_offered(old, &new[at], &format!("{place}/{at}")))
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

#[test]
fn the_openapi_file_is_current_and_offers_all_that_any_release_did() {
    let current: Value = serde_json::from_str(&succeeded(herdstep(project(), "openapi"))).unwrap();
    assert!(current == read(&project().join("api/openapi.json")), "run: make openapi");
    releases().iter().for_each(|release| assert_offered(&read(&release.join("openapi.json")), &current, ""));
}

#[test]
#[ignore = "records this version in tests/releases; run it once for each release"]
fn record_this_release() {
    let farm = Farm::with_herd("--animals 90 --years 4 --genotyped 45 --snps 12 --sire-family 5 --recorded 1", &[]);
    let mut asked = vec![
        ("/v1/releases/first".to_string(), Value::Null),
        ("/v1/releases/first/ranking?limit=5".into(), Value::Null),
    ];
    let mut keep =
        |collection: &str, id: &Value, tables: &[&str]| {
            let path = format!("/v1/{collection}/{}", text_of(id));
            asked.extend([""].iter().chain(tables).map(|table| {
                (format!("{path}{table}"), if *table == "/predictions" { farm.calf() } else { Value::Null })
            }));
        };
    keep("datasets", &farm.request["pedigree"], &["/findings"]);
    keep("datasets", &farm.request["genotypes"][0], &["/snps", "/samples"]);
    let mut first = None;
    // Between them, these store every form of relationships, and error variances among animals and among SNPs.
    for method in ["auto", "ssgblup", "apy", "ssgtblup", "sspcblup", "meblup"] {
        let mut request = farm.changed(json!({"method": {"name": method}}));
        if method == "ssgblup" {
            let few: String = std::fs::read_to_string(farm.path("herd/genotypes.txt"))
                .unwrap()
                .split_inclusive('\n')
                .take(9)
                .collect();
            request["genotypes"] = json!([farm.upload("genotypes", &few).ok().json()["id"]]);
        }
        let id = farm.finish("evaluations", &request)["id"].clone();
        keep("reliabilities", &farm.finish("reliabilities", &json!({"evaluation": id}))["id"], &["/values?limit=10"]);
        let tables =
            ["/predictions", "/breeding-values", "/solutions", "/snp-effects", "/animals/A0000050", "/overview"];
        keep("evaluations", &id, &tables[..if first.is_none() { 6 } else { 1 }]);
        first.get_or_insert(id);
    }
    keep("deregressions", &farm.finish("deregressions", &json!({"evaluation": first}))["id"], &["/proofs"]);
    keep(
        "validations",
        &farm.finish("validations", &json!({"evaluation": first, "cutoff": {"column": "year", "after": 2023}}))["id"],
        &[],
    );
    ["dry-runs", "variance-estimates"]
        .iter()
        .for_each(|collection| keep(collection, &farm.finish(collection, &farm.request)["id"], &[]));
    farm.publish("first", json!({"evaluation": first, "base": {"born_from": 2023}}));
    farm.json("PUT", "/v1/export-profiles/usual", &json!({"breed": "HOL"})).ok();
    asked.extend(
        ["/v1/export-profiles", "/v1/keys", "/v1/audit", "/v1/jobs?limit=3"].map(|path| (path.into(), Value::Null)),
    );

    let folder = project().join("tests/releases").join(env!("CARGO_PKG_VERSION"));
    std::fs::create_dir_all(project().join("tests/releases")).unwrap();
    std::fs::create_dir(&folder).expect("a version that has not been recorded");
    let answers = asked
        .iter()
        .map(|(path, body)| json!({"path": path, "body": body, "answer": ask(&farm, path, body)}).to_string());
    std::fs::write(folder.join("answers.json"), format!("[\n{}\n]\n", Vec::from_iter(answers).join(",\n"))).unwrap();
    std::fs::write(folder.join("openapi.json"), farm.get("/openapi.json").bytes).unwrap();
    std::os::unix::fs::symlink(&folder, farm.path("release")).unwrap();
    succeeded(herdstep(farm.folder.path(), "backup release/store --data-dir data"));
}
