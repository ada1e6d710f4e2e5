//! The two promises: what a release stored still opens, and what it offered is still offered.
//!
//! Each folder of tests/releases has a release's OpenAPI file, a backup of a small store, and the
//! answers that the store gave, as `recording` writes them. None of them is ever changed.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::console::Browser;
use crate::database::Database;
use crate::support::*;
use herdstep::harness::{Client, KEY, Process, text_of};

const COLLECTIONS: [&str; 8] = [
    "datasets",
    "imputations",
    "evaluations",
    "dry-runs",
    "reliabilities",
    "deregressions",
    "variance-estimates",
    "validations",
];

fn releases() -> Vec<PathBuf> {
    let found = Vec::from_iter(
        std::fs::read_dir(project().join("tests/releases"))
            .unwrap()
            .map(|entry| entry.unwrap().path()),
    );
    assert!(!found.is_empty());
    found
}

/// Everything in the old answer is in the new one, which may have more fields.
#[track_caller]
fn assert_kept(old: &Value, new: &Value, tolerance: f64, place: &str) {
    match (old, new) {
        (Value::Object(old), _) => {
            for (name, old) in old.iter() {
                assert_kept(old, &new[name], tolerance, &format!("{place}.{name}"));
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (old, new) in old.iter().zip(new) {
                assert_kept(old, new, tolerance, place);
            }
        }
        (Value::Number(old), Value::Number(new)) => {
            assert!(
                (old.as_f64().unwrap() - new.as_f64().unwrap()).abs() <= tolerance,
                "{place}: {old}, {new}"
            )
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

pub fn ask(client: &Client, path: &str, body: &Value) -> Value {
    if body.is_null() {
        client.get(path)
    } else {
        client.json("POST", path, body)
    }
    .ok()
    .json()
}

#[track_caller]
fn assert_answers(client: &Client, recorded: &Value, tolerance: f64) {
    for entry in items(recorded) {
        let path = text_of(&entry["path"]);
        // Predictions are computed, partly in single precision; all else is read.
        let tolerance = if entry["body"].is_null() {
            tolerance
        } else {
            1e-5
        };
        assert_kept(
            &entry["answer"],
            &ask(client, &path, &entry["body"]),
            tolerance,
            &path,
        );
    }
}

/// An open job is computed today. Release 0.1.0 counted half-sisters' comparisons with each other
/// in their sire's EDC.
fn forget_corrected_results(answer: &mut Value) {
    match answer {
        Value::Array(entries) => {
            for entry in entries.iter_mut() {
                forget_corrected_results(entry);
            }
        }
        Value::Object(fields) => {
            fields.remove("edc");
            for entry in fields.values_mut() {
                forget_corrected_results(entry);
            }
        }
        _ => {}
    }
}

/// The store gives its recorded answers, its open jobs run, and its evaluations can be built on.
fn assert_whole(release: &Path, data_dir: &Path, settings: Settings) {
    let idle = [settings, &[("HERDSTEP_WORKERS", "0")]].concat();
    assert_answers(
        &Process::start(binary(), "serve", data_dir, &idle).client,
        &read_json(&release.join("answers.json")),
        0.0,
    );

    let service = Process::start(binary(), "serve", data_dir, settings);
    let client = &service.client;
    finish_open_jobs(client);
    let evaluations = client.get("/v1/evaluations").json();
    let describe = |listed: &Value| {
        client
            .get(&format!("/v1/evaluations/{}", text_of(&listed["id"])))
            .json()
    };
    let evaluations = Vec::from_iter(items(&evaluations["items"]).iter().map(describe));

    // The first recording has no open jobs.
    if !release.ends_with("0.1.0") {
        let mut recorded = read_json(&release.join("open-jobs.json"));
        forget_corrected_results(&mut recorded);
        assert_answers(client, &recorded, 1e-3);
        assert!(
            evaluations
                .iter()
                .any(|evaluation| evaluation["resumed"] == true)
        );
        assert!(
            evaluations
                .iter()
                .any(|evaluation| evaluation["records_started"].as_u64() > Some(0))
        );
    }

    // The console reads old results into today's types.
    let browser = Browser::sign_in(client, KEY);
    for collection in COLLECTIONS {
        for listed in items(&client.get(&format!("/v1/{collection}")).json()["items"]) {
            let page = browser.get(&format!("/{collection}/{}", text_of(&listed["id"])));
            assert_eq!(page.status, 200, "{}", page.text());
        }
    }

    for old in &evaluations {
        client.finish("reliabilities", &json!({"evaluation": old["id"]}));
        let mut request = old["request"].clone();
        request["start_from"] = if old["solved_by"]["solver"] == "record-cg" {
            old["id"].clone()
        } else {
            Value::Null
        };
        let again = client.finish("evaluations", &request);
        let percentiles = "/overview/0/values/percentiles";
        assert_kept(
            old.pointer(percentiles).unwrap(),
            again.pointer(percentiles).unwrap(),
            1e-3,
            "again",
        );
    }
}

#[test]
fn every_released_backup_is_restored_whole() {
    for release in releases() {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(release.join("store"), folder.path().join("store")).unwrap();
        succeeded(herdstep(folder.path(), "restore store --data-dir data"));
        assert_whole(&release, &folder.path().join("data"), &[]);
    }
}

#[test]
fn the_first_release_s_database_and_store_are_upgraded_where_they_lie() {
    let release = project().join("tests/releases/0.1.0-every-form");
    let farm = Farm::new(&[]);
    let database = Database::beside(&farm, "old", "UTF8");
    let store = farm.path("old-store");
    database.lay_out_first_release(&release.join("store"), &store);

    let settings = [
        ("DATABASE_URL", database.url.as_str()),
        ("HERDSTEP_STORE", store.to_str().unwrap()),
    ];
    database.execute("update jobs set lease_until = now()");
    assert_whole(&release, &farm.path("upgraded"), &settings);
}

/// The plain types among a schema's alternatives.
fn types_of(schema: &Value, description: &Value) -> Vec<Value> {
    if let Some(path) = schema["$ref"].as_str() {
        return types_of(description.pointer(&path[1..]).unwrap(), description);
    }
    match schema["oneOf"].as_array() {
        Some(alternatives) => alternatives
            .iter()
            .flat_map(|one| types_of(one, description))
            .collect(),
        None => vec![schema["type"].clone()],
    }
}

/// A field that takes more forms than it did still offers the old ones, as a list of types.
fn with_alternatives_as_types(old: &Value, mut current: Value) -> Value {
    let whole = current.clone();
    for (name, schema) in old["components"]["schemas"].as_object().unwrap() {
        for (field, old) in schema["properties"].as_object().into_iter().flatten() {
            let new = &mut current["components"]["schemas"][name]["properties"][field];
            if old["type"].is_array() && new["oneOf"].is_array() {
                *new = json!({"type": types_of(new, &whole)});
            }
        }
    }
    current
}

/// Nothing of the old description is gone or changed but its prose. Lists may grow, but not of what
/// must be sent.
fn assert_offered(old: &Value, new: &Value, place: &str) {
    match (old, new) {
        (Value::Object(old), _) => {
            let is_prose = |name: &str, value: &Value| {
                ["description", "summary", "version"].contains(&name) && value.is_string()
            };
            for (name, old) in old.iter().filter(|(name, value)| !is_prose(name, value)) {
                assert_offered(old, &new[name], &format!("{place}/{name}"));
            }
            let is_request = old.get("additionalProperties") == Some(&json!(false));
            assert!(
                !is_request || old.get("required") == new.get("required"),
                "{place} requires more"
            );
        }
        (Value::Array(old), Value::Array(new)) if old.iter().all(Value::is_string) => {
            assert!(old.iter().all(|entry| new.contains(entry)), "{place}")
        }
        (Value::Array(old), Value::Array(entries)) => {
            for (at, old) in old.iter().enumerate() {
                // Parameters go by their name and where they are sent.
                let namesake = entries.iter().find(|new| {
                    old["name"].is_string() && new["name"] == old["name"] && new["in"] == old["in"]
                });
                assert_offered(old, namesake.unwrap_or(&new[at]), &format!("{place}/{at}"));
            }
        }
        _ => assert_eq!(old, new, "{place}"),
    }
}

#[test]
fn the_openapi_file_is_current_and_offers_all_that_any_release_did() {
    let current: Value = serde_json::from_str(&succeeded(herdstep(project(), "openapi"))).unwrap();
    assert!(
        current == read_json(&project().join("api/openapi.json")),
        "run: make openapi"
    );
    for release in releases().iter() {
        let old = read_json(&release.join("openapi.json"));
        assert_offered(&old, &with_alternatives_as_types(&old, current.clone()), "");
    }
}
