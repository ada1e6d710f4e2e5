//! A real `herdstep` process on loopback, and a client for it. The benchmarks and the integration
//! tests share this file, so it uses nothing else of the crate; and as in a test, anything
//! unexpected is a panic.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const KEY: &str = "a-key-for-this-machine-only";

/// A command with none of the caller's settings, and its log in the data folder's parent.
pub fn command(binary: &Path, verb: &str, data_dir: &Path, settings: &[(&str, &str)]) -> Command {
    let mut command = Command::new(binary);
    let inherited = std::env::vars_os().map(|(name, _)| name).filter(|name| {
        ["HERDSTEP_", "DATABASE_URL", "AWS_"]
            .iter()
            .any(|start| name.to_string_lossy().starts_with(start))
    });
    for name in inherited {
        command.env_remove(name);
    }

    let log = std::fs::File::options()
        .create(true)
        .append(true)
        .open(data_dir.with_extension("log"))
        .expect("a log file");
    command
        .arg(verb)
        .arg("--data-dir")
        .arg(data_dir)
        .env("HERDSTEP_ADMIN_KEY", KEY)
        .envs(settings.iter().copied())
        .stderr(log);
    command
}

pub fn signal(process: u32, signal: Signal) {
    if let Some(process) = Pid::from_raw(process as i32) {
        let _ = kill_process(process, signal);
    }
}

/// Stops with SIGTERM when dropped.
pub struct Process {
    pub child: Child,
    pub client: Client,
    pub data_dir: PathBuf,
}

impl Process {
    /// `verb` is serve or worker. Returns once it listens.
    pub fn start(binary: &Path, verb: &str, data_dir: &Path, settings: &[(&str, &str)]) -> Self {
        let mut child = command(binary, verb, data_dir, settings)
            .args(["--listen", "127.0.0.1:0"])
            .stdout(Stdio::piped())
            .spawn()
            .expect("the binary starts");
        let mut lines = BufReader::new(child.stdout.take().expect("a pipe"))
            .lines()
            .map_while(Result::ok);

        let Some(url) = lines.find_map(|line| {
            line.strip_prefix("Herdstep is listening on ")
                .map(String::from)
        }) else {
            panic!(
                "{verb} ended with {:?}: {}",
                child.wait(),
                std::fs::read_to_string(data_dir.with_extension("log")).unwrap_or_default()
            );
        };

        Self {
            child,
            client: Client::new(&url, KEY),
            data_dir: data_dir.into(),
        }
    }

    /// For other processes to share this one's private database.
    pub fn database_url(&self) -> String {
        format!(
            "postgres://herdstep@localhost/postgres?host={}",
            self.data_dir.join("postgres").display()
        )
    }

    pub fn postmaster(&self) -> Option<u32> {
        std::fs::read_to_string(self.data_dir.join("postgres/data/postmaster.pid"))
            .ok()?
            .lines()
            .next()?
            .parse()
            .ok()
    }

    pub fn stop(&mut self, how: Signal) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            signal(self.child.id(), how);
            let _ = self.child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop(Signal::TERM);
    }
}

pub struct Answer {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub bytes: Vec<u8>,
}

impl Answer {
    /// Empty where there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes)
            .unwrap_or_else(|_| panic!("HTTP {} is not JSON: {}", self.status, self.text()))
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.status < 300, "HTTP {}: {}", self.status, self.text());
        self
    }
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    key: String,
    agent: ureq::Agent,
}

pub const FORM: (&str, &str) = (
    "content-type",
    "multipart/form-data; boundary=the-files-boundary",
);

/// The body of a form with these named files.
pub fn form(files: Vec<(String, Box<dyn Read>)>) -> Box<dyn Read> {
    let text = |text: String| std::io::Cursor::new(text.into_bytes());
    let part = |rest: Box<dyn Read>, (name, file): (String, Box<dyn Read>)| -> Box<dyn Read> {
        let head = format!(
            "--the-files-boundary\r\nContent-Disposition: form-data; name=\"file\"; \
             filename=\"{name}\"\r\n\r\n"
        );
        Box::new(
            text(head)
                .chain(file)
                .chain(text("\r\n".into()))
                .chain(rest),
        )
    };

    files
        .into_iter()
        .rev()
        .fold(Box::new(text("--the-files-boundary--\r\n".into())), part)
}

pub fn text_of(value: &Value) -> String {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
        .into()
}

impl Client {
    /// An empty key sends no Authorization header.
    pub fn new(url: &str, key: &str) -> Self {
        let settings = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_global(Some(Duration::from_secs(3700)));
        Self {
            url: url.into(),
            key: key.into(),
            agent: settings.build().into(),
        }
    }

    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl ureq::AsSendBody,
    ) -> Result<Answer, ureq::Error> {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url));
        let bearer = format!("Bearer {}", self.key);
        let headers = headers
            .iter()
            .copied()
            .chain((!self.key.is_empty()).then_some(("authorization", bearer.as_str())));

        let (parts, mut body) = self
            .agent
            .run(
                headers
                    .fold(request, |request, (name, value)| {
                        request.header(name, value)
                    })
                    .body(body)?,
            )?
            .into_parts();

        Ok(Answer {
            status: parts.status.as_u16(),
            headers: parts.headers,
            bytes: body.with_config().limit(u64::MAX).read_to_vec()?,
        })
    }

    #[track_caller]
    pub fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl ureq::AsSendBody,
    ) -> Answer {
        self.try_send(method, path, headers, body)
            .unwrap_or_else(|error| panic!("{method} {path}: {error}"))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.send("GET", path, &[], ())
    }

    #[track_caller]
    pub fn json(&self, method: &str, path: &str, body: &Value) -> Answer {
        self.send(
            method,
            path,
            &[("content-type", "application/json")],
            body.to_string(),
        )
    }

    #[track_caller]
    pub fn upload_files(&self, path: &str, files: &[PathBuf]) -> Answer {
        let open = |path: &PathBuf| {
            (
                path.file_name()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into(),
                Box::new(std::fs::File::open(path).expect("the file")) as Box<dyn Read>,
            )
        };
        self.send(
            "POST",
            path,
            &[FORM],
            ureq::SendBody::from_reader(&mut form(files.iter().map(open).collect())),
        )
    }

    /// Uploads what `herdstep simulate` wrote, and returns its request on those datasets.
    pub fn upload_herd(&self, folder: &Path) -> Value {
        let mut request: Value =
            serde_json::from_slice(&std::fs::read(folder.join("request.json")).expect("a request"))
                .expect("JSON");
        let upload = |kind: &str, names: &[&str]| {
            let files: Vec<PathBuf> = names
                .iter()
                .map(|name| folder.join(name))
                .filter(|path| path.exists())
                .collect();
            (!files.is_empty()).then(|| {
                self.upload_files(&format!("/v1/datasets?kind={kind}"), &files)
                    .ok()
                    .json()["id"]
                    .clone()
            })
        };

        request["pedigree"] = upload("pedigree", &["pedigree.csv"]).into();
        request["phenotypes"] = upload("phenotypes", &["phenotypes.csv"]).into();
        let batch = |stem: &str| {
            let names =
                ["txt", "map", "bed", "bim", "fam", "vcf"].map(|ending| format!("{stem}.{ending}"));
            upload("genotypes", &names.each_ref().map(String::as_str))
        };
        request["genotypes"] = ["genotypes", "sparse"]
            .into_iter()
            .filter_map(batch)
            .collect();
        request
    }

    /// The job, once it has ended.
    pub fn wait(&self, accepted: &Value) -> Value {
        // A national job can outlast the longest wait that the service allows.
        let path = format!("/v1/jobs/{}?wait=3600", text_of(&accepted["job"]));
        loop {
            let job = self.get(&path).ok().json();
            if job["state"] != "queued" && job["state"] != "running" {
                return job;
            }
        }
    }

    /// Submits work, waits until it has succeeded, and returns its result.
    #[track_caller]
    pub fn finish(&self, collection: &str, request: &Value) -> Value {
        let accepted = self
            .json("POST", &format!("/v1/{collection}"), request)
            .ok();
        let job = self.wait(&accepted.json());
        assert_eq!(job["state"], "succeeded", "{}", job["error"]);
        self.get(accepted.header("location")).ok().json()
    }

    /// The value of a metric without labels.
    pub fn metric(&self, name: &str) -> f64 {
        self.get("/metrics")
            .ok()
            .text()
            .lines()
            .find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
            .expect("the metric")
    }
}
