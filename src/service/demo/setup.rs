//! The demo's routine and its first run, made through the service's own operations.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use super::{NAME, herd};
use crate::formats::{DatasetKind, ReadOptions};
use crate::problem::{Problem, Result};
use crate::service::Shared;
use crate::service::operations::upload::{self, Received, Upload};
use crate::service::routines::{RoutineSettings, RunOptions, submit_run};
use crate::service::store::jobs::JobState;
use crate::service::store::keys::Caller;
use crate::service::threads::blocking;

/// The dataset is called after the first file.
async fn upload(app: &Shared, kind: DatasetKind, folder: &Path, files: &[&str]) -> Result<String> {
    let mut received = Received::new(u64::MAX);
    for name in files {
        let content = tokio::fs::read(folder.join(name)).await?;
        received
            .add(app, name, futures_util::stream::iter([Ok(content.into())]))
            .await?;
    }
    let upload = Upload {
        kind,
        name: Some(format!("Demo {}", files[0])),
        options: ReadOptions::default(),
    };
    upload::add_dataset(app, upload, received, Caller::system()).await
}

async fn save_routine(app: &Shared) -> Result<()> {
    let folder = app.settings.data_dir.join(NAME);
    let target = folder.clone();
    let mut request = blocking(move || herd::write(&target)).await?;

    if let Some(pedigree) = &mut request.pedigree {
        *pedigree = upload(app, DatasetKind::Pedigree, &folder, &[pedigree]).await?;
    }
    request.phenotypes = upload(
        app,
        DatasetKind::Phenotypes,
        &folder,
        &[&request.phenotypes],
    )
    .await?;
    for calls in &mut request.genotypes {
        let map = calls.replace(".txt", ".map");
        *calls = upload(app, DatasetKind::Genotypes, &folder, &[calls, &map]).await?;
    }

    let settings = RoutineSettings::from_stored(&herd::routine(&request))?;
    app.save_routine(NAME, settings, &Caller::system())
        .await
        .map(drop)
}

pub async fn create(app: &Shared) -> Result<()> {
    if app.store.find_routine(NAME).await?.is_none() {
        save_routine(app).await?;
    }

    let options = RunOptions {
        name: Some("Demo herd".into()),
        embargo_until: None,
    };
    let no_files = (Received::new(0), ReadOptions::default());
    let run = submit_run(app, NAME, options, no_files, &Caller::system()).await?;
    let deadline = Instant::now() + Duration::from_secs(3600);
    let job = app.wait_for(&run.job.unwrap_or_default(), deadline).await?;
    if job.state == JobState::Succeeded {
        return Ok(());
    }
    Err(job
        .error
        .map_or(Problem::internal("its job did not end"), Problem::from))
}
