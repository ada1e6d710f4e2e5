//! The demo herd: simulated, evaluated and published through the service's own operations, once per data folder.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use serde_json::json;

use super::operations::publish::PublishRequest;
use super::operations::upload::{self, Received, Upload};
use super::runtime::{KEY_FILE, say};
use super::store::Paging;
use super::store::jobs::JobState;
use super::store::keys::Caller;
use super::store::lookups::RankingFilter;
use super::store::resources::{Accepted, Collection};
use super::{Shared, blocking};
use crate::formats::{DatasetKind, ReadOptions, herd};
use crate::genetics::pedigree::Sex;
use crate::genetics::simulation::Simulation;
use crate::problem::{Problem, Result};

const RELEASE: &str = "demo";

async fn finished(app: &Shared, accepted: Accepted) -> Result<String> {
    let job = app
        .wait_for(&accepted.job.unwrap_or_default(), tokio::time::Instant::now() + Duration::from_secs(3600))
        .await?;
    if job.state == JobState::Succeeded {
        Ok(accepted.id)
    } else {
        Err(Problem::internal(job.error.map_or("its job did not end".into(), |error| error.detail)))
    }
}

async fn create(app: &Shared) -> Result<()> {
    let (folder, caller) = (app.settings.data_dir.join(RELEASE), Caller::system());
    let target = folder.clone();
    let mut request = blocking(move || {
        herd::write(Simulation { traits: 2, ..Simulation::default() }.run()?, &target, herd::GenotypeFormat::Blupf90)
    })
    .await?;
    let mut ids = Vec::new();
    for (kind, name) in [
        (DatasetKind::Pedigree, request.pedigree.clone().unwrap_or_default()),
        (DatasetKind::Phenotypes, request.phenotypes.clone()),
        (DatasetKind::Genotypes, request.genotypes[0].clone()),
    ] {
        let mut received = Received::new(u64::MAX);
        for name in [name.as_str()].into_iter().chain((kind == DatasetKind::Genotypes).then_some(herd::MAP)) {
            received
                .add(app, name, futures_util::stream::iter([Ok(tokio::fs::read(folder.join(name)).await?.into())]))
                .await?;
        }
        ids.push(
            upload::add_dataset(
                app,
                Upload { kind, name: Some(format!("Demo {name}")), options: ReadOptions::default() },
                received,
                caller.clone(),
            )
            .await?,
        );
    }
    (request.name, request.pedigree, request.phenotypes, request.genotypes) =
        (Some("Demo herd".into()), Some(ids.remove(0)), ids.remove(0), ids);
    let evaluation = finished(app, app.submit_evaluation(Collection::Evaluations, request, &caller).await?).await?;
    let reliabilities = serde_json::from_value(json!({"evaluation": evaluation})).map_err(Problem::internal)?;
    finished(app, app.submit_reliabilities(reliabilities, &caller).await?).await?;
    app.publish(RELEASE, PublishRequest { evaluation, reliabilities: None, base: None, embargo_until: None }, &caller)
        .await
        .map(drop)
}

async fn describe(app: &Shared, address: SocketAddr) -> Result<String> {
    if app.store.release_target(RELEASE, None).await.is_err() {
        say("Simulating and evaluating a demo herd ...");
        create(app).await?;
    }
    let (target, folder) = (app.store.release_target(RELEASE, None).await?, app.settings.data_dir.canonicalize()?);
    let filter = RankingFilter {
        component: 0,
        lowest_first: false,
        sex: Some(Sex::Male),
        born: (None, None),
        min_reliability: None,
    };
    let best = app.store.ranking(&target, &filter, Paging { cursor: None, limit: 5 }).await?.items;
    let mut text = "\nThe demo herd's best bulls:\n  animal      born        value  reliability\n".to_string();
    for animal in &best {
        let (born, value) = (animal.identity.birth_date.as_deref().unwrap_or_default(), &animal.values[0]);
        let _ = writeln!(
            text,
            "  {:<11} {born:<10} {:>6.2} {:>12.2}",
            animal.identity.animal,
            value.ebv,
            value.reliability.unwrap_or(0.0)
        );
    }
    let quoted = |name: &str| format!("'{}'", folder.join(name).display().to_string().replace('\'', "'\\''"));
    let given = std::env::var("HERDSTEP_ADMIN_KEY").ok().filter(|secret| !secret.trim().is_empty());
    let key = if given.is_some() { "$HERDSTEP_ADMIN_KEY".into() } else { format!("$(cat {})", quoted(KEY_FILE)) };
    let (url, bull) = (format!("http://{address}"), best.first().map_or("", |animal| &animal.identity.animal));
    let curl = format!("  curl -H \"Authorization: Bearer $KEY\" {url}/v1/releases/{RELEASE}");
    let _ = writeln!(
        text,
        "\nTry these in another terminal:\n  KEY={key}\n{curl}/animals/{bull}\n{curl}/breeding-values -H 'Accept: text/csv' -o breeding-values.csv"
    );
    let _ = writeln!(text, "{curl}/predictions --data-binary @{}", quoted(&format!("{RELEASE}/{}", herd::CALF)));
    let secret = given.or_else(|| std::fs::read_to_string(folder.join(KEY_FILE)).ok()).unwrap_or_default();
    if let Some(admin) = app.store.authenticate(secret.trim()).await? {
        let link = app.store.start_session(&admin, true).await?;
        let _ = writeln!(
            text,
            "\nOpen it in the console (this link signs in once):\n  {url}/sign-in/{link}?next=/evaluations/{}",
            target.evaluation.id
        );
    }
    Ok(text + &format!("\nThe API is described at {url}/docs. Ctrl-C stops the service."))
}

pub async fn show(app: Shared, address: SocketAddr) {
    match describe(&app, address).await {
        Ok(text) => say(&text),
        Err(problem) => tracing::error!(%problem, "the demo herd was not made"),
    }
}
