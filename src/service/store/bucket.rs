//! A file store in S3: transfers of any length, and failures told apart into those that last and
//! those that pass.

use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::prefix::PrefixStore;
use object_store::{
    ClientOptions, Error, GetOptions, GetRange, MultipartUpload, ObjectStore, ObjectStoreExt,
    RetryConfig,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::files::Entry;
use crate::problem::{Code, Problem, Result};

const PART_BYTES: u64 = 8 << 20;
const PARTS_AT_ONCE: usize = 4;
/// S3's limits: the parts of one upload, and the bytes of one copy.
const MOST_PARTS: u64 = 10_000;
const LARGEST_COPY: u64 = 5_000_000_000;
/// Of one request, within seconds. Longer faults are the job queue's to wait for.
const QUICK_RETRIES: usize = 5;

#[derive(Clone)]
pub struct Bucket {
    objects: Arc<dyn ObjectStore>,
    scratch: PathBuf,
}

impl Bucket {
    /// `address` is BUCKET/PREFIX. A request may take any time, as long as the server is never
    /// silent for `silence`.
    pub fn open(address: &str, silence: Duration, scratch: PathBuf) -> Result<Self> {
        crate::tls::install_provider();

        let (bucket, prefix) = address.split_once('/').unwrap_or((address, ""));
        let mut builder = AmazonS3Builder::new()
            .with_client_options(
                ClientOptions::new()
                    .with_timeout_disabled()
                    .with_read_timeout(silence),
            )
            .with_retry(RetryConfig {
                max_retries: QUICK_RETRIES,
                ..RetryConfig::default()
            });

        // The operator's own AWS_ variables come last, so that they can override the time-outs too.
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy();
            if let (true, Ok(key)) = (name.starts_with("AWS_"), name.to_ascii_lowercase().parse()) {
                builder = builder.with_config(key, value.to_string_lossy());
            }
        }

        let objects = builder.with_bucket_name(bucket).build().map_err(|error| {
            Problem::request("store", format!("the S3 settings cannot be used: {error}"))
        })?;
        Ok(Self {
            objects: Arc::new(PrefixStore::new(objects, prefix)),
            scratch,
        })
    }

    pub async fn upload(&self, mut file: File, path: &str) -> Result<()> {
        file.rewind()?;
        let length = file.metadata()?.len();
        let part_bytes = PART_BYTES.max(length.div_ceil(MOST_PARTS));
        let mut file = tokio::fs::File::from_std(file);

        if length <= part_bytes {
            let whole = read_part(&mut file, length).await?;
            return self
                .objects
                .put(&path.into(), whole.into())
                .await
                .map(drop)
                .map_err(failure);
        }

        let mut upload = self
            .objects
            .put_multipart(&path.into())
            .await
            .map_err(failure)?;
        let outcome = send_parts(&mut *upload, &mut file, part_bytes).await;
        // S3 keeps, and bills, the parts of an upload that is neither completed nor aborted.
        if outcome.is_err()
            && let Err(error) = upload.abort().await
        {
            tracing::warn!(%error, "an upload's parts were left in the bucket");
        }
        outcome
    }

    /// `None` where there is no such object. A download that breaks goes on from there, for as long
    /// as it gains.
    pub async fn download(&self, path: &str) -> Result<Option<File>> {
        let mut copy = tokio::fs::File::from_std(tempfile::tempfile_in(&self.scratch)?);
        let mut received = 0;
        loop {
            let before = received;
            let options = GetOptions {
                range: (before > 0).then_some(GetRange::Offset(before)),
                ..Default::default()
            };
            let object = match self.objects.get_opts(&path.into(), options).await {
                Ok(object) => object,
                Err(error) if is_absent(&error) => return Ok(None),
                Err(error) => return Err(failure(error)),
            };

            let length = object.meta.size;
            let mut parts = object.into_stream();
            let mut broken = None;
            while let Some(part) = parts.next().await {
                match part {
                    Ok(bytes) => {
                        copy.write_all(&bytes).await?;
                        received += bytes.len() as u64;
                    }
                    Err(error) => {
                        broken = Some(error);
                        break;
                    }
                }
            }

            match broken {
                Some(error) if received == before => return Err(failure(error)),
                Some(error) if received < length => {
                    tracing::warn!(%error, received, "resuming a download")
                }
                _ => break,
            }
        }

        copy.flush().await?;
        Ok(Some(copy.into_std().await))
    }

    async fn size(&self, path: &str) -> Result<Option<u64>> {
        match self.objects.head(&path.into()).await {
            Ok(object) => Ok(Some(object.size)),
            Err(error) if is_absent(&error) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    pub async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.size(path).await?.is_some())
    }

    pub async fn delete(&self, path: &str) -> Result<()> {
        match self.objects.delete(&path.into()).await {
            Err(error) if !is_absent(&error) => Err(failure(error)),
            _ => Ok(()),
        }
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let Some(size) = self.size(from).await? else {
            return Ok(());
        };
        if size <= LARGEST_COPY {
            self.objects
                .copy(&from.into(), &to.into())
                .await
                .map_err(failure)?;
        } else if let Some(file) = self.download(from).await? {
            self.upload(file, to).await?;
        }
        self.delete(from).await
    }

    pub async fn list(&self, within: &str) -> Result<Vec<Entry>> {
        let listing = self
            .objects
            .list_with_delimiter(Some(&within.into()))
            .await
            .map_err(failure)?;
        let entries = listing.objects.into_iter().map(|object| Entry {
            name: object.location.filename().unwrap_or_default().into(),
            modified: object.last_modified.into(),
        });
        Ok(entries.collect())
    }
}

/// Empty at the end of the file.
async fn read_part(file: &mut tokio::fs::File, most_bytes: u64) -> Result<Vec<u8>> {
    let mut part = Vec::with_capacity(most_bytes as usize);
    file.take(most_bytes).read_to_end(&mut part).await?;
    Ok(part)
}

async fn send_parts(
    upload: &mut dyn MultipartUpload,
    file: &mut tokio::fs::File,
    part_bytes: u64,
) -> Result<()> {
    let mut on_their_way = FuturesUnordered::new();
    loop {
        let part = read_part(file, part_bytes).await?;
        if part.is_empty() {
            break;
        }
        on_their_way.push(upload.put_part(part.into()));
        if on_their_way.len() == PARTS_AT_ONCE {
            on_their_way.try_next().await.map_err(failure)?;
        }
    }

    on_their_way.try_collect::<()>().await.map_err(failure)?;
    upload.complete().await.map(drop).map_err(failure)
}

/// A missing bucket is also a 404, but says nothing about the object.
fn is_absent(error: &Error) -> bool {
    matches!(error, Error::NotFound { .. }) && !error.to_string().contains("NoSuchBucket")
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(start)?;
    let (inside, _) = rest.split_once(end)?;
    Some(inside)
}

/// The whole error names the endpoint and the bucket, so it goes to the log, and only its gist to
/// users.
fn failure(error: Error) -> Problem {
    tracing::warn!(%error, "a request to S3 failed");
    judge(&error.to_string())
}

/// object_store keeps the type that holds the HTTP status to itself, so the status is taken from
/// the message.
fn judge(message: &str) -> Problem {
    let Some(status) = between(message, "status code: ", ":") else {
        if message.contains("Received redirect") {
            return Problem::new(
                Code::StoreRefused,
                "the file store redirects the request; check AWS_REGION",
            );
        }
        return Problem::new(
            Code::Unavailable,
            "the file store cannot be reached, or broke off its answer",
        );
    };

    let s3_code = between(message, "<Code>", "</Code>").unwrap_or_default();
    let answer = match s3_code {
        "" => format!("the file store answered {status}"),
        code => format!(
            "the file store answered {status} ({})",
            crate::problem::excerpt(code)
        ),
    };

    // S3 asks for a retry with these codes although their status is 400, 404 or 409.
    let passing_codes = [
        "RequestTimeout",
        "ExpiredToken",
        "IncompleteBody",
        "NoSuchUpload",
        "OperationAborted",
    ];

    if status.starts_with("507") || s3_code.contains("Quota") {
        Problem::new(
            Code::StorageFull,
            format!("{answer}; free some space and try again"),
        )
    } else if ["5", "408", "429"]
        .iter()
        .any(|start| status.starts_with(start))
        || passing_codes.contains(&s3_code)
    {
        Problem::new(Code::Unavailable, answer)
    } else {
        Problem::new(
            Code::StoreRefused,
            format!("{answer}; check the bucket, the credentials and their permissions"),
        )
    }
}
