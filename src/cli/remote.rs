//! A running service, as a command reaches it.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Body, Client, RequestBuilder};
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::problem::{Code, Details, Problem, Result, excerpt};

const PAUSE: Duration = Duration::from_secs(1);
/// Longer than any wait that a request asks for, and than reading a large upload takes.
const SILENCE: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[command(next_help_heading = "The service")]
pub struct Remote {
    #[arg(long, env = "HERDSTEP_URL", default_value = "http://127.0.0.1:8080")]
    url: String,
    /// A file with the key; without it the key is taken from HERDSTEP_KEY
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// For how many seconds to try again while the service cannot be reached
    #[arg(long, default_value_t = 300)]
    patience: u32,
}

pub struct Connection {
    client: Client,
    pub url: String,
    key: String,
    patience: Duration,
}

pub struct FormFile {
    pub field: &'static str,
    pub path: PathBuf,
}

type Parts = BoxStream<'static, std::io::Result<Bytes>>;

fn text(text: String) -> Parts {
    stream::iter([Ok(text.into())]).boxed()
}

impl FormFile {
    fn parts(&self, boundary: &str) -> Result<Parts> {
        let file =
            std::fs::File::open(&self.path).and_then(|file| match file.metadata()?.is_dir() {
                true => Err(std::io::ErrorKind::IsADirectory.into()),
                false => Ok(file),
            });
        let file = file.map_err(|error| {
            Problem::file(format!("it cannot be opened: {error}"))
                .in_file(&self.path.display().to_string())
        })?;
        let content = stream::try_unfold(tokio::fs::File::from_std(file), |mut file| async move {
            let mut part = Vec::with_capacity(1 << 18);
            let count = file.read_buf(&mut part).await?;
            Ok((count > 0).then_some((part.into(), file)))
        });

        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"{}\"; filename=\"{}\"\r\n\r\n",
            self.field,
            name.replace(['"', '\\', '\r', '\n'], "_")
        );
        Ok(text(head).chain(content).chain(text("\r\n".into())).boxed())
    }
}

/// Makes the files the request's body. They are read as they are sent.
pub fn with_form(request: RequestBuilder, files: &[FormFile]) -> Result<RequestBuilder> {
    let boundary = hex::encode(rand::random::<[u8; 16]>());
    let mut parts = Vec::new();
    for file in files {
        parts.push(file.parts(&boundary)?);
    }
    parts.push(text(format!("--{boundary}--\r\n")));
    Ok(request
        .header(
            CONTENT_TYPE,
            format!("multipart/form-data; boundary={boundary}"),
        )
        .body(Body::wrap_stream(stream::iter(parts).flatten())))
}

impl Remote {
    pub fn connect(self) -> Result<Connection> {
        let key = match &self.key_file {
            Some(path) => std::fs::read_to_string(path).map_err(|error| {
                Problem::file(format!("it cannot be read: {error}"))
                    .in_file(&path.display().to_string())
            })?,
            None => std::env::var("HERDSTEP_KEY")
                .map_err(|_| Problem::request("--key-file", "give this, or set HERDSTEP_KEY"))?,
        };
        if !["http://", "https://"]
            .iter()
            .any(|start| self.url.starts_with(start))
        {
            return Err(Problem::request(
                "--url",
                "this starts with http:// or https://",
            ));
        }

        crate::tls::install_provider();
        let client = Client::builder().read_timeout(SILENCE).build();
        Ok(Connection {
            client: client.map_err(Problem::internal)?,
            url: self.url.trim_end_matches('/').into(),
            key: key.trim().into(),
            patience: Duration::from_secs(self.patience.into()),
        })
    }
}

impl Connection {
    pub fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}/v1{path}", self.url))
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("{}/v1{path}", self.url))
    }

    async fn once<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        let unreachable = |error: reqwest::Error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
                error.source()
            });
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            let code = if error.is_builder() {
                Code::InvalidRequest
            } else {
                Code::Unavailable
            };
            Problem::new(code, format!("{} cannot be reached: {cause}", self.url))
        };
        let response = request
            .bearer_auth(&self.key)
            .send()
            .await
            .map_err(unreachable)?;
        let status = response.status();
        let body = response.bytes().await.map_err(unreachable)?;

        // A proxy answers in its own words while the service is away.
        let foreign = |_| {
            let code = if status.is_server_error() {
                Code::Unavailable
            } else {
                Code::MalformedRequest
            };
            let body = excerpt(String::from_utf8_lossy(&body).trim());
            Problem::new(code, format!("{} answered {status}: {body}", self.url))
        };
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(foreign);
        }
        Err(serde_json::from_slice::<Details>(&body)
            .map_err(foreign)?
            .into())
    }

    /// The request must be safe to repeat.
    pub async fn send<T: DeserializeOwned>(
        &self,
        request: impl Fn() -> Result<RequestBuilder>,
    ) -> Result<T> {
        let mut away_since = None;
        loop {
            let outcome = self.once(request()?).await;
            let is_passing =
                |problem: &Problem| matches!(problem.code, Code::Unavailable | Code::RateLimited);
            if !outcome.as_ref().is_err_and(is_passing)
                || away_since.get_or_insert_with(Instant::now).elapsed() >= self.patience
            {
                return outcome;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}
