//! Releases: a name, and the history of the evaluations published under it.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use utoipa::ToSchema;

use super::decoding::{FromRow, as_json, from_row};
use super::keys::{Caller, Role, audit};
use super::queries::{announce, bound, json, not_found, row, rows, run};
use super::resources::{RESOURCE, Resource};
use super::{Page, Paging, Store};
use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::follow_ups::presentation::{ShownTrait, TraitDescription};
use crate::problem::{Code, Problem, Result};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Withheld {
    /// The table, and the overview's peaks.
    SnpEffects,
    /// Of herds, and of the other effects that are not genetic.
    Solutions,
}

/// How a version shows its evaluation.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Presentation {
    pub traits: Vec<TraitDescription>,
    pub cohort: Cohort,
    /// From portal keys.
    pub withheld: Vec<Withheld>,
}

/// One version of a release.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Publication {
    pub name: String,
    pub version: i32,
    pub evaluation: String,
    /// The reliabilities that it shows; null without any.
    pub reliabilities: Option<String>,
    pub base: Option<Base>,
    /// What is subtracted from each component's values.
    pub base_values: Vec<f64>,
    #[serde(flatten)]
    pub presentation: Presentation,
    pub created_at: DateTime<Utc>,
    /// When it shows, or first showed.
    pub publish_at: DateTime<Utc>,
    /// `current`, `embargoed`, `superseded` or `rolled_back`.
    pub state: String,
}

as_json!(Base, Presentation);
from_row!(
    Publication: name, version, evaluation, reliabilities, base, base_values, presentation, created_at,
    publish_at, state
);

const SHOWN: &str = "rolled_back_at is null and publish_at <= now()";

fn publications() -> String {
    format!(
        "select l.key as release, l.name, p.version, r.id as evaluation, p.base, p.base_values,
        p.presentation, p.created_at, p.publish_at, (select id from resources where key = p.reliabilities) as
        reliabilities, case when p.rolled_back_at is not null then 'rolled_back' when
        p.publish_at > now() then 'embargoed' when p.version = (select max(version) from
        publications where release = l.key and {SHOWN}) then 'current' else 'superseded' end as
        state from releases l join publications p on p.release = l.key join resources r on r.key
        = p.evaluation"
    )
}

/// A portal never learns of a version that is embargoed or was withdrawn.
const VISIBLE: &str = "($1 or state in ('current', 'superseded'))";

/// An evaluation to read from, itself or through a release.
#[derive(Clone)]
pub struct Target {
    pub evaluation: Resource,
    pub base_values: Option<Vec<f64>>,
    pub presentation: Presentation,
    /// An evaluation's newest reliabilities, or those that a release shows.
    pub reliabilities: Option<ReadyResult>,
}

/// A result whose job has succeeded.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ReadyResult {
    pub key: i64,
    /// What the rows of its tables are found by.
    pub batch: i64,
}

impl FromRow for Target {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let reliabilities: Option<[i64; 2]> = row.try_get("reliabilities")?;
        Ok(Self {
            evaluation: Resource::from_row(row)?,
            base_values: row.try_get("base_values")?,
            presentation: row.try_get("presentation")?,
            reliabilities: reliabilities.map(|[key, batch]| ReadyResult { key, batch }),
        })
    }
}

impl Target {
    pub fn reliability_batch(&self) -> Option<i64> {
        self.reliabilities.map(|reliabilities| reliabilities.batch)
    }

    pub fn shown_traits(&self) -> Vec<ShownTrait> {
        let components = &self.evaluation.metadata.components;
        ShownTrait::all(components, &self.presentation.traits)
    }

    pub fn withholds(&self, what: Withheld, role: Role) -> bool {
        role == Role::Portal && self.presentation.withheld.contains(&what)
    }

    pub fn base(&self) -> Vec<f64> {
        self.base_values
            .clone()
            .unwrap_or_else(|| vec![0.0; self.evaluation.metadata.components.len()])
    }
}

const NEWEST: &str = "(select array[key, batch] from resources where evaluation = e.key and
    collection = 'reliabilities' and batch is not null order by batch desc limit 1) as
    reliabilities";

/// Those of the publication `p`.
const PUBLISHED: &str =
    "p.base_values, p.presentation, (select array[key, batch] from resources where key =
    p.reliabilities) as reliabilities";

/// A version on its way to being published.
pub struct NewVersion {
    /// With the base, the reliabilities and the presentation that it will have. Without
    /// reliabilities, it takes the evaluation's newest.
    pub target: Target,
    pub base: Option<Base>,
    pub embargo_until: Option<DateTime<Utc>>,
}

/// Publishing and a reliability job's end wait for each other, so that neither misses what the
/// other commits.
async fn lock_evaluation(on: &mut PgConnection, evaluation: i64) -> Result<()> {
    run(
        on,
        "select from resources where key = $1 for no key update",
        bound![evaluation],
    )
    .await
    .map(drop)
}

/// If the result is reliabilities: the published versions of its evaluation take them where they
/// have none, or where an admin submitted the job. Any other change of what a portal sees would be
/// publishing without the right to.
pub(super) async fn offer_reliabilities(on: &mut PgConnection, result: i64) -> Result<()> {
    struct Offer {
        id: String,
        evaluation: i64,
        submitter: Option<Caller>,
    }
    from_row!(Offer: id, evaluation, submitter);
    struct Changed {
        name: String,
        version: i32,
        before: Option<String>,
    }
    from_row!(Changed: name, version, before);

    let sql =
        "select r.id, r.evaluation, j.submitter from resources r join jobs j on j.resource = r.key
        where r.key = $1 and r.collection = 'reliabilities'";
    let Some(offer) = row::<Offer>(&mut *on, sql, bound![result]).await? else {
        return Ok(());
    };
    let by_admin = offer
        .submitter
        .as_ref()
        .is_some_and(|submitter| submitter.role == Role::Admin);
    lock_evaluation(on, offer.evaluation).await?;

    let sql = "update publications p set reliabilities = $1 from publications old join releases l
        on l.key = old.release where (p.release, p.version) = (old.release, old.version) and
        p.evaluation = $2 and ($3 or p.reliabilities is null) returning l.name, p.version,
        (select id from resources where key = old.reliabilities) as before";
    let changed: Vec<Changed> =
        rows(&mut *on, sql, bound![result, offer.evaluation, by_admin]).await?;

    let actor = offer.submitter.unwrap_or_else(Caller::system);
    for Changed {
        name,
        version,
        before,
    } in changed
    {
        let detail = json!({"version": version, "reliabilities": offer.id, "before": before});
        audit(on, &actor, "show_reliabilities", &name, detail).await?;
    }
    Ok(())
}

/// Repeating the latest version changes nothing, as befits a PUT. Returns the latest's number.
pub(super) async fn add_version(
    on: &mut PgConnection,
    name: &str,
    new: &NewVersion,
    caller: &Caller,
) -> Result<i32> {
    // Updating the row makes publications under one name wait for each other.
    let sql = "insert into releases (name) values ($1) on conflict (name) do update set name =
        excluded.name returning key";
    let release: i64 = sqlx::query_scalar(sql)
        .bind(name)
        .fetch_one(&mut *on)
        .await?;

    let target = &new.target;
    let named = target.reliabilities.map(|reliabilities| reliabilities.key);
    lock_evaluation(on, target.evaluation.key).await?;
    let sql = "select key, id from resources where evaluation = $1 and collection =
        'reliabilities' and batch is not null and ($2::bigint is null or key = $2) order by batch
        desc limit 1";
    let reliabilities: Option<(i64, String)> = sqlx::query_as(sql)
        .bind(target.evaluation.key)
        .bind(named)
        .fetch_optional(&mut *on)
        .await?;
    let (reliabilities_key, reliabilities_id) = reliabilities.unzip();

    let sql = "insert into publications (release, version, evaluation, base, base_values,
        publish_at, reliabilities, presentation) select $1, coalesce((select max(version) from
        publications where release = $1), 0) + 1, $2, $3::json, $4, coalesce($5, now()), $6,
        $7::json where not exists (select from (select * from publications where release = $1
        and rolled_back_at is null order by version desc limit 1) p where evaluation = $2 and
        base_values = $4 and coalesce(publish_at = $5, publish_at <= now()) and reliabilities is
        not distinct from $6 and $8::jsonb || presentation::jsonb = $7::json::jsonb)";
    let values = bound![
        release,
        target.evaluation.key,
        new.base.as_ref().map(json).transpose()?,
        target.base(),
        new.embargo_until,
        named.or(reliabilities_key),
        json(&target.presentation)?,
        json(&Presentation::default())?
    ];

    if run(&mut *on, sql, values).await? > 0 {
        // A new version replaces any that is still waiting, or postponing an embargo would not
        // hold it back.
        let sql = "update publications set rolled_back_at = now() where release = $1 and
            rolled_back_at is null and publish_at > now() and version < (select max(version)
            from publications where release = $1)";
        run(&mut *on, sql, bound![release]).await?;

        let detail = json!({
            "evaluation": target.evaluation.id,
            "embargo_until": new.embargo_until,
            "reliabilities": reliabilities_id,
        });
        audit(on, caller, "publish", name, detail).await?;
        announce(on).await?;
    }

    let sql = "select max(version) from publications where release = $1 and rolled_back_at is null";
    Ok(sqlx::query_scalar(sql).bind(release).fetch_one(on).await?)
}

impl Store {
    pub async fn evaluation_target(&self, id: &str) -> Result<Target> {
        let sql = format!(
            "select e.*, null::float8[] as base_values, '{{}}'::json as presentation, {NEWEST} from
            ({RESOURCE}) e where id = $1 and collection = 'evaluations'"
        );
        let target: Target = row(&self.pool, &sql, bound![id])
            .await?
            .ok_or_else(|| not_found("evaluation", id))?;
        target.evaluation.ready().map(|_| target)
    }

    /// The current version, or an earlier one that was shown.
    pub async fn release_target(&self, name: &str, version: Option<i32>) -> Result<Target> {
        let sql = format!(
            "select e.*, {PUBLISHED} from releases l join publications p on
            p.release = l.key join ({RESOURCE}) e on e.key = p.evaluation where l.name = $1 and
            {SHOWN} and ($2::integer is null or version = $2) order by version desc limit 1"
        );
        row(&self.pool, &sql, bound![name, version])
            .await?
            .ok_or_else(|| not_found("published release", name))
    }

    /// Everything that is shown now, or will be when its embargo ends.
    pub async fn published_targets(&self) -> Result<Vec<Target>> {
        let sql = format!(
            "select e.*, {PUBLISHED} from publications p join ({RESOURCE}) e on
            e.key = p.evaluation where (p.release, p.version) in (select release, version from
            ({}) listed where state in ('current', 'embargoed'))",
            publications()
        );
        rows(&self.pool, &sql, bound![]).await
    }

    /// Newest first.
    pub async fn history(&self, name: &str, role: Role) -> Result<Vec<Publication>> {
        let sql = format!(
            "select * from ({}) p where {VISIBLE} and name = $2 order by version desc",
            publications()
        );
        Some(rows(&self.pool, &sql, bound![role > Role::Portal, name]).await?)
            .filter(|found| !found.is_empty())
            .ok_or_else(|| not_found("published release", name))
    }

    /// Each release's current version, or its latest where it has none.
    pub async fn releases(&self, role: Role, paging: Paging) -> Result<Page<Publication>> {
        let sql = format!(
            "select distinct on (release) release as key, * from ({}) p where {VISIBLE} order by
            release, state = 'current' desc, version desc",
            publications()
        );
        self.page(&sql, bound![role > Role::Portal], paging).await
    }

    /// The latest version that has not been rolled back, whether or not it shows yet.
    pub async fn standing_version(&self, name: &str) -> Result<Option<Publication>> {
        let sql = format!(
            "select * from ({}) p where name = $1 and state <> 'rolled_back' order by version
            desc limit 1",
            publications()
        );
        row(&self.pool, &sql, bound![name]).await
    }

    pub async fn publish(&self, name: &str, new: &NewVersion, caller: &Caller) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        add_version(&mut transaction, name, new, caller).await?;
        Ok(transaction.commit().await?)
    }

    /// Withdraws the latest version, so that the one before shows again.
    pub async fn roll_back(&self, name: &str, caller: &Caller) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let release: Option<i64> =
            sqlx::query_scalar("select key from releases where name = $1 for update")
                .bind(name)
                .fetch_optional(&mut *transaction)
                .await?;
        let release = release.ok_or_else(|| not_found("release", name))?;
        let key = &caller.idempotency_key;

        if run(
            &mut *transaction,
            "select from publications where release = $1 and rollback_key = $2",
            bound![release, key],
        )
        .await?
            > 0
        {
            return Ok(());
        }

        let sql = "update publications set rolled_back_at = now(), rollback_key = $2 where
            release = $1 and version = (select max(version) from publications where release = $1
            and rolled_back_at is null) returning version";
        let version: Option<i32> = sqlx::query_scalar(sql)
            .bind(release)
            .bind(key)
            .fetch_optional(&mut *transaction)
            .await?;

        let version = version.ok_or_else(|| {
            Problem::new(
                Code::Conflict,
                "every version of this release has been rolled back already",
            )
        })?;
        audit(
            &mut transaction,
            caller,
            "roll_back",
            name,
            json!({"version": version}),
        )
        .await?;
        announce(&mut transaction).await?;
        Ok(transaction.commit().await?)
    }

    pub(super) async fn delete_named(
        &self,
        table: &str,
        what: &str,
        name: &str,
        caller: &Caller,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        if run(
            &mut *transaction,
            &format!("delete from {table} where name = $1"),
            bound![name],
        )
        .await?
            == 0
        {
            return Err(not_found(what, name));
        }

        audit(
            &mut transaction,
            caller,
            "delete",
            name,
            json!({"kind": what}),
        )
        .await?;
        Ok(transaction.commit().await?)
    }

    pub async fn delete_release(&self, name: &str, caller: &Caller) -> Result<()> {
        self.delete_named("releases", "release", name, caller).await
    }
}
