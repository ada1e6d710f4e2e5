//! Records a release under tests/releases: a backup of a small store with every stored form, the
//! answers that the store gave, and what its open jobs came to.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::compatibility::ask;
use crate::database::Database;
use crate::support::*;
use herdstep::harness::{Answer, text_of};

const FEW_ANIMALS: &str = "--animals 90 --years 4 --genotyped 45 --sire-family 5 --recorded 1";
const RUNS: &str = "/v1/routines/monthly/runs";

struct Recorder {
    farm: Farm,
    /// Paths to ask again, each with its body, or null for a GET.
    questions: Vec<(String, Value)>,
}

impl Recorder {
    fn keep(&mut self, collection: &str, id: &Value, tables: &[&str]) {
        let path = format!("/v1/{collection}/{}", text_of(id));
        self.questions.push((path.clone(), Value::Null));
        for table in tables {
            let body = if *table == "predictions" {
                self.farm.calf()
            } else {
                Value::Null
            };
            self.questions.push((format!("{path}/{table}"), body));
        }
    }

    fn finish(&mut self, collection: &str, request: &Value, tables: &[&str]) -> Value {
        let id = self.farm.finish(collection, request)["id"].clone();
        self.keep(collection, &id, tables);
        id
    }

    fn upload(&mut self, kind: &str, file: &str) -> Value {
        let id = self.farm.upload(kind, file).ok().json()["id"].clone();
        self.keep("datasets", &id, &["findings"]);
        id
    }

    /// An evaluation with its reliabilities, which between them keep all that a prediction needs.
    fn evaluate(&mut self, request: &Value) -> Value {
        let has_genotypes = request["method"]["name"] != "pblup";
        let tables = ["overview", "animals/A0000050", "predictions"];
        let id = self.finish(
            "evaluations",
            request,
            &tables[..if has_genotypes { 3 } else { 2 }],
        );
        self.finish(
            "reliabilities",
            &json!({"evaluation": id}),
            &["values?limit=5"],
        );
        id
    }

    fn each_method(&mut self) {
        for name in [
            "pblup",
            "ssgblup",
            "apy",
            "ssgtblup",
            "sssnpblup",
            "sspcblup",
            "meblup",
        ] {
            self.evaluate(&self.farm.changed(json!({"method": {"name": name}})));
        }
    }

    fn each_group_model(&mut self) {
        for model in ["fixed", "random", "encapsulated", "metafounders"] {
            let mut request = self.farm.request.clone();
            request["model"]["unknown_parents"] = json!({"model": model, "rule": {"by": "parent"}});
            if model == "metafounders" {
                request["model"]["unknown_parents"]["covariance"] = json!([[0.6, 0.4], [0.4, 0.7]]);
            }
            self.evaluate(&request);
        }
    }

    /// Fewer genotyped animals than SNPs, whose error variances are kept among animals; a pedigree
    /// with another column; records with decimal commas and an animal without a row; and uploaded
    /// frequencies.
    fn other_datasets(&mut self) {
        let genotypes: String = self
            .farm
            .herd_file("genotypes.txt")
            .split_inclusive('\n')
            .take(9)
            .collect();
        let pedigree = self
            .farm
            .herd_file("pedigree.csv")
            .replace('\n', ",Angus\n")
            .replacen("Angus", "breed", 1);

        let records = self
            .farm
            .herd_file("phenotypes.csv")
            .replace(',', ";")
            .replace('.', ",");
        let frequencies: String = (1..=12)
            .map(|snp| format!("{snp},0.{}\n", 30 + 3 * snp))
            .collect();

        let changes = json!({
            "genotypes": [self.upload("genotypes", &genotypes)],
            "pedigree": self.upload("pedigree", &pedigree),
            "phenotypes": self.upload("phenotypes", &records.replacen("A00000", "B00000", 1)),
            "method": {
                "tuning": "none",
                "allele_frequencies": {
                    "dataset": self.upload("frequencies", &format!("snp,frequency\n{frequencies}")),
                },
            },
        });
        self.evaluate(&self.farm.changed(changes));
    }

    /// Evaluates a herd of its own, and predicts its calf. Returns the request.
    fn other_herd(&mut self, name: &str, flags: &str) -> Value {
        let simulate = format!("simulate --out {name} {FEW_ANIMALS} {flags}");
        succeeded(herdstep(self.farm.folder.path(), &simulate));
        let request = self.farm.upload_herd(&self.farm.path(name));
        let id = self.finish("evaluations", &request, &["overview", "animals/A0000050"]);
        self.finish("reliabilities", &json!({"evaluation": id}), &[]);

        let calf = read_json(&self.farm.path(name).join("calf.json"));
        let path = format!("/v1/evaluations/{}/predictions", text_of(&id));
        self.questions.push((path, calf));
        request
    }

    /// Curves with their indexes, thresholds among crossbreds, and two chips. Returns the request
    /// of an imputation.
    fn other_herds(&mut self) -> Value {
        self.other_herd("dairy", "--snps 12 --model test-day --repeats 4");
        self.other_herd("beef", "--snps 12 --model beef --traits 2 --categories 3");
        let chips = self.other_herd("chips", "--snps 480 --sparse 10 --sparse-snps 360");
        let imputation = json!({"genotypes": chips["genotypes"], "pedigree": chips["pedigree"]});
        self.finish("imputations", &imputation, &["animals?limit=5"]);
        imputation
    }

    /// A release with every setting, and a later version under an embargo.
    fn described_release(&mut self, evaluation: &Value) {
        let mut release = json!({
            "evaluation": evaluation,
            "base": {"born_from": 2023},
            "cohort": {"sex": "female"},
            "withheld": ["snp_effects"],
            "traits": [
                {"trait": "trait1", "label": "Milk", "scale": {"mean": 100, "sd": 12}, "decimals": 0},
            ],
        });
        self.farm.publish("described", release.clone());
        release["embargo_until"] = json!("2999-01-01T00:00:00Z");
        self.farm.publish("described", release);

        let tables = ["overview", "animals/A0000050", "ranking?limit=5"];
        self.keep("releases", &json!("described"), &tables);
    }

    /// A month that adds a calf with the calls of the first sample, and a record of it.
    fn send_month(&self, calf: &str) -> Answer {
        let renamed = |name: &str, line: usize, separator: char| {
            let text = self.farm.herd_file(name);
            let (_, rest) = text
                .lines()
                .nth(line)
                .unwrap()
                .split_once(separator)
                .unwrap();
            format!("{calf}{separator}{rest}\n")
        };
        let records = self.farm.herd_file("phenotypes.csv");
        let header = records.split_inclusive('\n').next().unwrap();

        let pedigree = format!("animal,sire,dam\n{calf},0,0\n");
        let records = header.to_string() + &renamed("phenotypes.csv", 1, ',');
        let genotypes = renamed("genotypes.txt", 0, ' ');
        let parts = [
            ("pedigree", "calf.csv", pedigree.as_str()),
            ("phenotypes", "records.csv", records.as_str()),
            ("genotypes", "calls.txt", genotypes.as_str()),
        ];
        post_form(&self.farm, RUNS, &[], &parts)
    }

    /// A routine with two runs, which update each kind of dataset and keep their exports.
    fn routine(&mut self) {
        let settings = json!({
            "gates": {"min_correlation": 0.5, "max_record_fall": 0.05},
            "deregression": {"for": "sires"},
            "exports": [{"files": ["csv"], "deregression": "routine"}],
        });
        self.farm.save_routine("monthly", settings).ok();
        for calf in ["B1", "B2"] {
            let run = self.farm.ended(self.send_month(calf));
            assert_eq!(run["outcome"], "published", "{run}");
            self.keep("routine-runs", &run["id"], &["findings"]);
        }

        let routine = self.farm.get("/v1/routines/monthly").ok().json();
        let current = &routine["settings"]["request"];
        let datasets = [
            &current["pedigree"],
            &current["phenotypes"],
            &current["genotypes"][0],
        ];
        for dataset in datasets {
            self.keep("datasets", dataset, &["changes"]);
        }
        self.keep("routines", &json!("monthly"), &["runs"]);
        let tables = ["animals/B1/history", "animals/A0000050/changes"];
        self.keep("releases", &json!("monthly"), &tables);
    }

    fn follow_ups(&self, evaluation: &Value) -> [(&'static str, Value); 4] {
        [
            ("deregressions", json!({"evaluation": evaluation})),
            (
                "validations",
                json!({"evaluation": evaluation, "cutoff": {"column": "year", "after": 2023}}),
            ),
            ("dry-runs", self.farm.request.clone()),
            ("variance-estimates", self.farm.request.clone()),
        ]
    }

    /// Leaves a job that was killed after a checkpoint, and a queued job of every kind. Returns
    /// where their results will be.
    fn open_jobs(&mut self, evaluation: &Value, imputation: &Value) -> Vec<String> {
        let long_lease = ("HERDSTEP_LEASE_SECONDS", "3600");
        self.farm.restart(
            Signal::TERM,
            &[long_lease, ("HERDSTEP_CHECKPOINT_SECONDS", "0")],
        );
        let slow =
            json!({"method": {"name": "sssnpblup"}, "solver": {"name": "pcg", "tolerance": 1e-8}});
        let submit = |farm: &Farm, collection: &str, request: &Value| {
            let accepted = farm
                .json("POST", &format!("/v1/{collection}"), request)
                .ok();
            accepted.header("location").to_string()
        };
        let mut results =
            vec![submit(&self.farm, "evaluations", &self.farm.changed(slow)) + "/breeding-values"];

        let database = Database::of(&self.farm);
        let has_checkpoint =
            || database.execute("select from files where role = 'checkpoint'") == 1;
        eventually(has_checkpoint);
        self.farm
            .restart(Signal::KILL, &[long_lease, ("HERDSTEP_WORKERS", "0")]);
        assert!(has_checkpoint());

        let warm = self.farm.changed(json!({"start_from": evaluation}));
        results.push(submit(&self.farm, "evaluations", &warm) + "/breeding-values");
        results.push(
            submit(
                &self.farm,
                "reliabilities",
                &json!({"evaluation": evaluation}),
            ) + "/values",
        );

        for (collection, request) in self.follow_ups(evaluation) {
            let result = submit(&self.farm, collection, &request);
            if collection == "deregressions" {
                results.push(result + "/proofs");
            }
        }

        submit(&self.farm, "imputations", imputation);
        self.send_month("B3").ok();
        results.push("/v1/releases/monthly/breeding-values".into());
        results
    }

    fn write_answers(&self, questions: &[(String, Value)], file: &Path) {
        let entry = |(path, body): &(String, Value)| {
            json!({"path": path, "body": body, "answer": ask(&self.farm, path, body)}).to_string()
        };
        let entries = Vec::from_iter(questions.iter().map(entry));
        fs::write(file, format!("[\n{}\n]\n", entries.join(",\n"))).unwrap();
    }
}

#[test]
#[ignore = "records the program under test in tests/releases/$RECORD_AS; run it once for each release"]
fn record_this_release() {
    let folder = project()
        .join("tests/releases")
        .join(std::env::var("RECORD_AS").expect("RECORD_AS names the folder"));
    fs::create_dir(&folder).expect("a release that has not been recorded");
    let mut recorder = Recorder {
        farm: Farm::with_herd(
            &format!("{FEW_ANIMALS} --snps 12 --unknown-parents 0.2"),
            &[],
        ),
        questions: Vec::new(),
    };
    let request = recorder.farm.request.clone();

    recorder.keep("datasets", &request["pedigree"], &["findings"]);
    recorder.keep("datasets", &request["genotypes"][0], &["snps", "samples"]);
    let first = recorder.evaluate(&request);
    recorder.keep(
        "evaluations",
        &first,
        &["breeding-values", "solutions", "snp-effects"],
    );
    recorder.each_method();
    recorder.each_group_model();
    recorder.other_datasets();
    for (collection, request) in recorder.follow_ups(&first) {
        recorder.finish(collection, &request, &[]);
    }

    recorder.farm.publish(
        "first",
        json!({"evaluation": first, "base": {"born_from": 2023}}),
    );
    recorder
        .farm
        .json("PUT", "/v1/export-profiles/usual", &json!({"breed": "HOL"}))
        .ok();

    recorder.keep(
        "releases",
        &json!("first"),
        &["ranking?limit=5", "reliabilities?limit=5", "predictions"],
    );

    recorder.described_release(&first);
    let imputation = recorder.other_herds();
    recorder.routine();

    let results = recorder.open_jobs(&first, &imputation);
    for list in ["export-profiles", "keys", "audit", "jobs?limit=6"] {
        recorder
            .questions
            .push((format!("/v1/{list}"), Value::Null));
    }

    recorder.write_answers(&recorder.questions, &folder.join("answers.json"));
    fs::write(
        folder.join("openapi.json"),
        recorder.farm.get("/openapi.json").bytes,
    )
    .unwrap();
    std::os::unix::fs::symlink(&folder, recorder.farm.path("release")).unwrap();
    succeeded(herdstep(
        recorder.farm.folder.path(),
        "backup release/store --data-dir data",
    ));

    Database::of(&recorder.farm).execute("update jobs set lease_until = now()");
    recorder.farm.restart(Signal::TERM, &[]);
    finish_open_jobs(&recorder.farm);
    let results = Vec::from_iter(results.into_iter().map(|path| (path, Value::Null)));
    recorder.write_answers(&results, &folder.join("open-jobs.json"));
}
