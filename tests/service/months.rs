//! A year of an association's routine.

use std::collections::BTreeMap;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::database::Database;
use crate::support::*;
use herdstep::harness::{Answer, text_of};

const HERD: &str = "--animals 900 --genotyped 340 --snps 600 --traits 2 --sire-family 8 --sparse 30 --sparse-snps 200";
const SETTINGS: Settings = &[("HERDSTEP_LEASE_SECONDS", "2")];
/// The animals before the first month, and those that each month brings.
const FIRST: usize = 660;
const MONTHLY: usize = 20;
const KILLED_IN: [&str; 3] = ["updating the data", "evaluation", "reliabilities"];
/// A kill between writing a file and recording it leaves one, which is collected much later.
const ORPHANS: &str = "orphans";

/// A file's lines by the month in which they come; month 0 has the history.
struct Monthly {
    header: String,
    months: Vec<Vec<String>>,
}

fn id_of(line: &str) -> &str {
    line.split([',', ' ']).next().unwrap()
}

fn month_of_birth(line: &str) -> usize {
    let number: usize = id_of(line)[1..].parse().unwrap();
    number.saturating_sub(FIRST).div_ceil(MONTHLY)
}

impl Monthly {
    fn new(text: &str, has_header: bool) -> Self {
        let mut lines = text.lines();
        let header = has_header.then(|| format!("{}\n", lines.next().unwrap()));
        let mut months = vec![Vec::new(); 13];
        for line in lines {
            months[month_of_birth(line)].push(line.to_string());
        }
        Self {
            header: header.unwrap_or_default(),
            months,
        }
    }

    fn text<'a>(&self, lines: impl IntoIterator<Item = &'a String>) -> String {
        self.header.clone() + &String::from_iter(lines.into_iter().map(|line| format!("{line}\n")))
    }

    /// Makes a line of the history wrong, and has a month bring the right one. Returns its animal.
    fn corrected_in(&mut self, month: usize, at: usize, wrong: impl Fn(&str) -> String) -> String {
        let right = self.months[0][at].clone();
        self.months[0][at] = wrong(&right);
        self.months[month].insert(0, right.clone());
        id_of(&right).into()
    }
}

fn with_cell(line: &str, column: usize, cell: &str) -> String {
    let mut cells = Vec::from_iter(line.split(','));
    cells[column] = cell;
    cells.join(",")
}

struct Year {
    farm: Farm,
    pedigree: Monthly,
    records: Monthly,
    dense: Monthly,
    sparse: Monthly,
}

impl Year {
    fn genotypes(&self, stem: &str, text: &str) -> Value {
        let map = self.farm.herd_file(&format!("{stem}.map"));
        let parts = [("file", "calls.txt", text), ("file", "calls.map", &map)];
        post_form(&self.farm, "/v1/datasets?kind=genotypes", &[], &parts)
            .ok()
            .json()["id"]
            .clone()
    }

    fn send(&self, month: usize, records: &str) -> Answer {
        let [pedigree, dense, sparse] =
            [&self.pedigree, &self.dense, &self.sparse].map(|file| file.text(&file.months[month]));
        let maps = ["genotypes.map", "sparse.map"].map(|name| self.farm.herd_file(name));
        let mut parts = vec![("pedigree", "calves.csv", &*pedigree)];
        if records.lines().count() > 1 {
            parts.push(("phenotypes", "records.csv", records));
        }
        if !dense.is_empty() {
            parts.extend([
                ("genotypes", "lab.txt", &*dense),
                ("genotypes", "lab.map", &maps[0]),
            ]);
        }
        if !sparse.is_empty() {
            parts.extend([
                ("genotypes", "low.txt", &*sparse),
                ("genotypes", "low.map", &maps[1]),
            ]);
        }
        post_form(&self.farm, "/v1/routines/dairy/runs", &[], &parts)
    }

    fn causes(&self, animal: &str) -> Vec<String> {
        let path = format!("/v1/releases/dairy/animals/{animal}/changes");
        let mut causes = texts(&self.farm.get(&path).ok().json()["causes"], "cause");
        causes.retain(|cause| !["base", "parent_values", "progeny"].contains(&cause.as_str()));
        causes
    }

    /// The history's records come again, with the first trait's column sorted by itself.
    fn spoil(&self, month: usize) {
        let history = &self.records.months[0];
        let mut values = Vec::from_iter(history.iter().map(|line| line.split(',').nth(5).unwrap()));
        values.sort_unstable();
        let lines = history.iter().zip(values);
        let spoilt = Vec::from_iter(lines.map(|(line, value)| with_cell(line, 5, value)));
        let routine = self.farm.get("/v1/routines/dairy").json();
        let run = self
            .farm
            .ended(self.send(month, &self.records.text(&spoilt)));
        assert_eq!(run["outcome"], "held");
        assert_eq!(texts(&run["reasons"], "code"), ["min_correlation"]);
        assert_eq!(self.farm.get("/v1/releases/dairy").json()["version"], month);

        let path = format!("/v1/routines/dairy/runs/{}/discard", text_of(&run["id"]));
        assert_eq!(
            self.farm.send("POST", &path, &[], ()).ok().json()["outcome"],
            "discarded"
        );
        assert_eq!(self.farm.get("/v1/routines/dairy").json(), routine);
        let evaluation = format!("/v1/evaluations/{}", text_of(&run["evaluation"]));
        assert_eq!(self.farm.get(&evaluation).status, 404);
    }

    /// Kills the service as soon as the run is seen in each of its steps, or past it.
    fn kill_during(&mut self, accepted: &Value) {
        for step in KILLED_IN {
            eventually(|| {
                let job = self.farm.job(accepted);
                let progress = job["progress"].to_string();
                job["state"] == "succeeded" || progress.contains(&format!("\"{step}\""))
            });
            self.farm.restart(Signal::KILL, SETTINGS);
        }
    }

    /// The bytes of the stored files of each kind. Those that the database does not know are `ORPHANS`,
    /// but for shards.
    fn stored(&self) -> BTreeMap<String, Vec<usize>> {
        let database = Database::of(&self.farm);
        let mut sizes = BTreeMap::from([(ORPHANS.to_string(), Vec::new())]);
        for name in stored_files(&self.farm.path("data/files")) {
            if let Some(bytes) = std::fs::read(self.farm.path("data/files").join(&name))
                .ok()
                .filter(|_| !name.starts_with("draft"))
            {
                let mut kind = String::from_utf8_lossy(&bytes[8..12]).to_string();
                let owners = format!("select from files where name = '{name}'");
                if kind != "CALL" && database.execute(&owners) == 0 {
                    kind = ORPHANS.into();
                }
                sizes.entry(kind).or_default().push(bytes.len());
            }
        }
        sizes
    }
}

#[test]
fn twelve_months_end_with_the_values_of_one_run_on_the_final_files() {
    let farm = Farm::with_herd(HERD, SETTINGS);
    let mut year = Year {
        pedigree: Monthly::new(&farm.herd_file("pedigree.csv"), true),
        records: Monthly::new(&farm.herd_file("phenotypes.csv"), true),
        dense: Monthly::new(&farm.herd_file("genotypes.txt"), false),
        sparse: Monthly::new(&farm.herd_file("sparse.txt"), false),
        farm,
    };
    let wrong_sire = year
        .pedigree
        .corrected_in(3, 650, |line| with_cell(line, 1, "A0000001"));
    let wrong_age = year
        .records
        .corrected_in(2, 100, |line| with_cell(line, 4, "99"));
    let stranger = year.dense.months[0][0][8..].to_string();
    let wrong_sample = year
        .dense
        .corrected_in(4, 100, |line| id_of(line).to_string() + &stranger);
    assert!(year.sparse.months[..10].iter().all(Vec::is_empty));

    let upload = |kind, file: &Monthly| {
        year.farm
            .upload(kind, &file.text(&file.months[0]))
            .ok()
            .json()["id"]
            .clone()
    };
    let history = year.farm.changed(json!({
        "pedigree": upload("pedigree", &year.pedigree),
        "phenotypes": upload("phenotypes", &year.records),
        "genotypes": [year.genotypes("genotypes", &year.dense.text(&year.dense.months[0]))],
        "impute": false,
    }));
    let base = json!({"born_from": 2020, "born_to": 2020});
    let settings = json!({
        "request": history,
        "release": {"name": "dairy", "base": base},
        "gates": {"min_correlation": 0.9, "max_animal_fall": 0, "max_record_fall": 0},
        "keep": 2,
    });
    year.farm.save_routine("dairy", settings).ok();
    let first = year.farm.ended(
        year.farm
            .json("POST", "/v1/routines/dairy/runs", &json!({})),
    );
    assert_eq!(first["outcome"], "published", "{first}");

    let mut attempts = 0;
    for month in 1..=12 {
        if month == 6 {
            year.spoil(month);
        }
        let accepted = year
            .send(month, &year.records.text(&year.records.months[month]))
            .ok();
        if month == 8 {
            year.kill_during(&accepted.json());
        }
        let job = year.farm.wait(&accepted.json());
        attempts += job["attempt"].as_u64().unwrap();
        let run = year.farm.ended(accepted);
        assert_eq!(
            (&run["outcome"], &run["version"]),
            (&json!("published"), &json!(month + 1)),
            "{job} {}",
            run["reasons"]
        );

        let evaluation = year
            .farm
            .get(&format!("/v1/evaluations/{}", text_of(&run["evaluation"])))
            .json();
        assert!(evaluation["records_started"].as_u64() > Some(100));
        let has_two_chips = year.sparse.months[..=month]
            .iter()
            .any(|lines| !lines.is_empty());
        assert_eq!(evaluation["imputation"].is_object(), has_two_chips);
        for (animal, cause, when) in [
            (&wrong_age, "records", 2),
            (&wrong_sire, "parents", 3),
            (&wrong_sample, "genotype", 4),
        ] {
            assert_eq!(
                year.causes(animal),
                Vec::from_iter((month == when).then_some(cause)),
                "{month}"
            );
        }
    }
    assert!(attempts > 12, "no kill broke a run off");

    // Each sample is stored once, beside the uploads for comparison, and two runs keep their matrices.
    eventually(|| year.stored()["PEVM"].len() == 2);
    eventually(|| year.stored()[ORPHANS].len() <= KILLED_IN.len());
    let stored = year.stored();
    assert_eq!(stored["GENO"].len(), 4);
    assert!(
        stored["CALL"].len() <= 4 + stored["GUPD"].len() + 2,
        "{stored:?}"
    );
    assert_eq!(stored["RELA"].len(), 13 + 2);
    assert_eq!(
        year.farm.get("/v1/evaluations").json()["items"]
            .as_array()
            .unwrap()
            .len(),
        13
    );

    // The order of the samples seeds the imputation.
    year.dense.months[0].retain(|line| id_of(line) != wrong_sample);
    let dense = year.genotypes(
        "genotypes",
        &year.dense.text(year.dense.months.iter().flatten()),
    );
    let genotypes = json!([dense, year.farm.request["genotypes"][1]]);
    let whole = year.farm.evaluate(json!({"genotypes": genotypes}));
    year.farm
        .finish("reliabilities", &json!({"evaluation": whole}));
    year.farm
        .publish("whole", json!({"evaluation": whole, "base": base}));
    for (table, column) in [("breeding-values", "ebv"), ("reliabilities", "reliability")] {
        let [monthly, at_once] =
            ["dairy", "whole"].map(|name| year.farm.table(&format!("releases/{name}/{table}")));
        assert_eq!(monthly.len(), 1800);
        let difference = difference(&monthly, &at_once, column);
        assert!(difference < 5e-4, "{column} {difference}");
    }

    // An old evaluation is still compared and exported, and says why it predicts no more.
    let old = format!("/v1/evaluations/{}", text_of(&first["evaluation"]));
    year.farm
        .get(&format!("/v1/evaluations/{whole}/comparison/dairy@1"))
        .ok();
    year.farm
        .json(
            "POST",
            &format!("{old}/exports"),
            &json!({"files": ["csv"]}),
        )
        .ok();
    refused(
        year.farm
            .json("POST", &format!("{old}/predictions"), &year.farm.calf()),
        409,
        "not_ready",
    );
    let reliabilities = json!({"evaluation": first["evaluation"]});
    refused(
        year.farm.json("POST", "/v1/reliabilities", &reliabilities),
        409,
        "not_ready",
    );
    year.farm
        .json("POST", "/v1/releases/dairy/predictions", &year.farm.calf())
        .ok();
}
