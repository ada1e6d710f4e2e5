//! A service with a small herd, and ways to look at its answers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use herdstep::harness::{Answer, Client, FORM, Process, text_of};

pub type Settings<'a> = &'a [(&'a str, &'a str)];
pub type Row = BTreeMap<String, String>;

pub const SMALL: &str = "--animals 600 --genotyped 200 --snps 400 --traits 2 --sire-family 8";

/// `TESTED_BINARY` puts another build under test, such as a release's.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
        std::env::var_os("TESTED_BINARY")
            .unwrap_or(env!("CARGO_BIN_EXE_herdstep").into())
            .into()
    });
    &BINARY
}

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn herdstep(folder: &Path, arguments: &str) -> Output {
    let mut command = Command::new(binary());
    command
        .args(arguments.split(' '))
        .current_dir(folder)
        .env_remove("DATABASE_URL")
        .output()
        .unwrap()
}

#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into()
}

pub struct Farm {
    pub service: Process,
    /// For an evaluation of the uploaded herd.
    pub request: Value,
    pub folder: tempfile::TempDir,
}

impl std::ops::Deref for Farm {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.service.client
    }
}

impl Farm {
    pub fn new(settings: Settings) -> Self {
        Self::with_herd(SMALL, settings)
    }

    pub fn with_herd(herd: &str, settings: Settings) -> Self {
        let folder = tempfile::tempdir().unwrap();
        succeeded(herdstep(folder.path(), &format!("simulate {herd}")));
        let service = Process::start(binary(), "serve", &folder.path().join("data"), settings);
        Self {
            request: service.client.upload_herd(&folder.path().join("herd")),
            service,
            folder,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn herd_file(&self, name: &str) -> String {
        std::fs::read_to_string(self.path("herd").join(name)).unwrap()
    }

    /// Saves a routine on the uploaded herd, with a release of its name.
    pub fn save_routine(&self, name: &str, changes: Value) -> Answer {
        let mut settings = json!({
            "request": self.request,
            "record_key": ["animal", "year"],
            "release": {"name": name},
        });
        for (field, value) in changes.as_object().unwrap() {
            settings[field] = value.clone();
        }
        self.json("PUT", &format!("/v1/routines/{name}"), &settings)
    }

    /// The run, once its job has ended.
    pub fn ended(&self, accepted: Answer) -> Value {
        let accepted = accepted.ok();
        self.wait(&accepted.json());
        self.get(accepted.header("location")).ok().json()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("data.log")).unwrap()
    }

    pub fn restart(&mut self, how: rustix::process::Signal, settings: Settings) {
        self.service.stop(how);
        self.service = Process::start(binary(), "serve", &self.path("data"), settings);
    }

    /// Another process on this one's database and files.
    pub fn join(&self, verb: &str, settings: Settings) -> Process {
        self.join_with(binary(), verb, settings)
    }

    pub fn join_with(&self, program: &Path, verb: &str, settings: Settings) -> Process {
        let url = self.service.database_url();
        let files = self.path("data/files").display().to_string();
        let shared = [("DATABASE_URL", url.as_str()), ("HERDSTEP_STORE", &files)];
        Process::start(
            program,
            verb,
            &self.path(verb),
            &[settings, &shared].concat(),
        )
    }

    /// The request with some fields replaced.
    pub fn changed(&self, changes: Value) -> Value {
        let mut request = self.request.clone();
        for (name, value) in changes.as_object().unwrap().iter() {
            request[name] = value.clone();
        }
        request
    }

    pub fn evaluate(&self, changes: Value) -> String {
        text_of(&self.finish("evaluations", &self.changed(changes))["id"])
    }

    /// A job of many iterations, once it has done some.
    pub fn slow_job(&self) -> Value {
        let slow =
            json!({"method": {"name": "sssnpblup"}, "solver": {"name": "pcg", "tolerance": 1e-8}});
        let accepted = self
            .json("POST", "/v1/evaluations", &self.changed(slow))
            .ok()
            .json();
        eventually(|| self.job(&accepted)["progress"]["iteration"].as_u64() > Some(40));
        accepted
    }

    pub fn job(&self, accepted: &Value) -> Value {
        self.get(&format!("/v1/jobs/{}", text_of(&accepted["job"])))
            .json()
    }

    pub fn calf(&self) -> Value {
        read_json(&self.path("herd/calf.json"))
    }

    pub fn upload(&self, kind: &str, file: &str) -> Answer {
        self.send("POST", &format!("/v1/datasets?kind={kind}"), &[], file)
    }

    pub fn key(&self, role: &str) -> String {
        text_of(
            &self
                .json("POST", "/v1/keys", &json!({"name": role, "role": role}))
                .ok()
                .json()["secret"],
        )
    }

    pub fn publish(&self, name: &str, request: Value) {
        self.json("PUT", &format!("/v1/releases/{name}"), &request)
            .ok();
    }

    pub fn table(&self, path: &str) -> Vec<Row> {
        rows(&self.get(&format!("/v1/{path}?format=csv")).ok().bytes)
    }
}

/// A form's field, a file's name, and its text.
pub type Part<'a> = (&'a str, &'a str, &'a str);

pub fn post_form(client: &Client, path: &str, headers: &[(&str, &str)], parts: &[Part]) -> Answer {
    let mut body = String::new();
    for (field, name, text) in parts {
        body += &format!(
            "--the-files-boundary\r\nContent-Disposition: form-data; name=\"{field}\"; \
             filename=\"{name}\"\r\n\r\n{text}\r\n"
        );
    }
    body += "--the-files-boundary--\r\n";
    client.send("POST", path, &[headers, &[FORM]].concat(), body)
}

/// Each item's text in one field.
pub fn texts(list: &Value, field: &str) -> Vec<String> {
    items(list)
        .iter()
        .map(|item| text_of(&item[field]))
        .collect()
}

/// Waits until every job has succeeded.
pub fn finish_open_jobs(client: &Client) {
    for job in items(&client.get("/v1/jobs?limit=10000").ok().json()["items"]) {
        let ended = client.wait(&json!({"job": job["id"]}));
        assert_eq!(ended["state"], "succeeded", "{ended}");
    }
}

pub fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// The names of Herdstep's files and drafts in a folder, in order.
pub fn stored_files(folder: &Path) -> Vec<String> {
    let names = std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().file_name());
    let mut names: Vec<String> = names.map(|name| name.into_string().unwrap()).collect();
    names.retain(|name| name.ends_with(".herdstep"));
    names.sort();
    names
}

pub fn rows(csv: &[u8]) -> Vec<Row> {
    csv::Reader::from_reader(csv)
        .deserialize()
        .collect::<Result<_, _>>()
        .unwrap()
}

pub fn number(row: &Row, column: &str) -> f64 {
    row[column].parse().unwrap()
}

/// The largest difference in one column of two tables of the same animals.
#[track_caller]
pub fn difference(a: &[Row], b: &[Row], column: &str) -> f64 {
    assert!(
        !a.is_empty()
            && a.iter()
                .map(|row| &row["animal"])
                .eq(b.iter().map(|row| &row["animal"]))
    );
    a.iter()
        .zip(b)
        .map(|(a, b)| (number(a, column) - number(b, column)).abs())
        .fold(0.0, f64::max)
}

pub fn items(value: &Value) -> &[Value] {
    value
        .as_array()
        .unwrap_or_else(|| panic!("{value} is not a list"))
}

#[track_caller]
pub fn refused(answer: Answer, status: u16, code: &str) -> Value {
    let problem = answer.json();
    assert_eq!(
        (answer.status, problem["code"].as_str()),
        (status, Some(code)),
        "{problem}"
    );
    assert_eq!(answer.header("content-type"), "application/problem+json");
    problem
}

/// Waits for a state of affairs; the limit only keeps a broken test from hanging.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(90),
            "it never came about"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}
