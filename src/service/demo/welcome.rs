//! What the demo prints: its best bulls, and what to try.

use std::net::SocketAddr;
use std::path::Path;

use super::herd::{INDEX_NAME, NEXT_MONTH};
use super::{NAME, setup};
use crate::formats::herd::CALF;
use crate::genetics::follow_ups::presentation::find_component;
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::Result;
use crate::service::Shared;
use crate::service::first_key::{KEY_FILE, given_admin_key};
use crate::service::store::Paging;
use crate::service::store::lookups::Animal;
use crate::service::store::rankings::RankingFilter;
use crate::terminal::say;

fn table_of(bulls: &[Animal], component: usize) -> String {
    let mut table =
        "  animal    name                    born        value  reliability\n".to_string();
    for Animal {
        identity, values, ..
    } in bulls
    {
        let name = identity.name.as_deref().unwrap_or_default();
        let born = identity.birth_date.as_deref().unwrap_or_default();
        let value = values[component].reading.shown;
        let reliability = values[component].reliability.unwrap_or(0.0);
        table += &format!(
            "  {:<9} {name:<23} {born:<10} {value:>6.0} {reliability:>12.2}\n",
            identity.animal
        );
    }
    table
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "'\\''"))
}

fn commands(folder: &Path, url: &str, bull: &str) -> Result<String> {
    let key = match given_admin_key() {
        Some(_) => "$HERDSTEP_ADMIN_KEY".into(),
        None => format!("$(cat {})", quoted(&folder.join(KEY_FILE))),
    };
    let curl = format!("  curl -H \"Authorization: Bearer $KEY\" {url}/v1/releases/{NAME}");
    let calf = quoted(&folder.join(NAME).join(CALF));
    let mut lines = vec![
        format!("  KEY={key}\n"),
        format!("{curl}/animals/{bull}\n"),
        format!("{curl}/breeding-values -H 'Accept: text/csv' -o breeding-values.csv\n"),
        format!("{curl}/predictions --data-binary @{calf}\n"),
    ];

    // An earlier version's demo had no routine.
    let files = folder.join(NAME).join(NEXT_MONTH);
    if files.exists() {
        let program = quoted(&std::env::current_exe()?);
        lines.push("\nIts routine is ready for the next month. Drop these files on it in the console, or:\n".into());
        lines.push(format!(
            "  HERDSTEP_KEY=$KEY {program} month {NAME} --url {url} {}/*\n",
            quoted(&files)
        ));
    }
    Ok(lines.concat())
}

async fn describe(app: &Shared, address: SocketAddr) -> Result<String> {
    if app.store.release_target(NAME, None).await.is_err() {
        say("Simulating and evaluating a demo herd ...");
        setup::create(app).await?;
    }

    let target = app.store.release_target(NAME, None).await?;
    let components = &target.evaluation.metadata.components;
    let filter = RankingFilter {
        component: find_component(components, Some(INDEX_NAME), None).unwrap_or(0),
        sex: Some(Sex::Male),
        ..RankingFilter::default()
    };
    let five = Paging {
        cursor: None,
        limit: 5,
    };
    let bulls = app.store.ranking(&target, &filter, five).await?;
    let bulls = app.shown(&target, bulls).await?.items;

    let folder = app.settings.data_dir.canonicalize()?;
    let url = format!("http://{address}");
    let best = bulls.first().map_or("", |bull| &bull.identity.animal);
    let mut text = format!(
        "\nThe demo herd's best bulls:\n{}",
        table_of(&bulls, filter.component)
    );
    text += "\nTry these in another terminal:\n";
    text += &commands(&folder, &url, best)?;

    let secret = given_admin_key().or_else(|| std::fs::read_to_string(folder.join(KEY_FILE)).ok());
    if let Some(admin) = app
        .store
        .authenticate(secret.unwrap_or_default().trim())
        .await?
    {
        let link = app.store.start_session(&admin, true).await?;
        text += "\nOpen it in the console (this link signs in once):\n";
        text += &format!("  {url}/sign-in/{link}?next=/releases/{NAME}\n");
    }
    Ok(text + &format!("\nThe API is described at {url}/docs. Ctrl-C stops the service."))
}

pub async fn show(app: Shared, address: SocketAddr) {
    match describe(&app, address).await {
        Ok(text) => say(&text),
        Err(problem) => tracing::error!(%problem, "the demo herd was not made"),
    }
}
