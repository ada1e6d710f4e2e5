//! Result tables: written by binary COPY in the commit that makes their resource ready, and read by
//! position.

use serde_json::Value;
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, PgConnection, Row as _};

use super::Store;
use super::jobs::Lease;
use super::keys::{Caller, audit};
use super::metadata::Metadata;
use super::queries::{announce, bound, json, run};
use super::releases::offer_reliabilities;
use super::resources::role::{CHECKPOINT, DATA, SENT, UPDATE};
use super::runs::{RunEnding, end_run};
use super::submission::{Inserted, NewResource, insert};
use crate::formats::csv_output::Cell;
use crate::formats::results::{Kind, Layout, Row, Rows};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

fn encode(cell: &Cell, kind: Kind, out: &mut Vec<u8>) {
    let mut field = |bytes: &[u8]| {
        out.extend((bytes.len() as i32).to_be_bytes());
        out.extend_from_slice(bytes);
    };

    // One dimension, no nulls, the element's type, the length, and a first index of 1.
    let array = |element: i32, length: usize| {
        [1, 0, element, length as i32, 1]
            .into_iter()
            .flat_map(i32::to_be_bytes)
    };
    const INT4: i32 = 23;
    const FLOAT8: i32 = 701;

    match cell {
        Cell::Empty => out.extend((-1i32).to_be_bytes()),
        Cell::Text(text) => field(text.as_bytes()),
        Cell::Number(value) => field(&value.to_be_bytes()),
        Cell::Integer(value) if kind == Kind::Long => field(&value.to_be_bytes()),
        Cell::Integer(value) => field(&(*value as i32).to_be_bytes()),
        Cell::Flag(value) => field(&[u8::from(*value)]),
        Cell::Numbers(values) => {
            field(
                &array(FLOAT8, values.len())
                    .chain(values.iter().flat_map(|value| {
                        8i32.to_be_bytes().into_iter().chain(value.to_be_bytes())
                    }))
                    .collect::<Vec<u8>>(),
            )
        }
        Cell::Integers(values) => field(
            &array(INT4, values.len())
                .chain(
                    values
                        .iter()
                        .flat_map(|value| [4, *value])
                        .flat_map(i32::to_be_bytes),
                )
                .collect::<Vec<u8>>(),
        ),
    }
}

fn decode(row: &PgRow, at: usize, kind: Kind) -> Result<Cell, sqlx::Error> {
    Ok(match kind {
        Kind::Text => row.try_get::<Option<String>, _>(at)?.into(),
        Kind::Number => row.try_get::<Option<f64>, _>(at)?.into(),
        Kind::Integer | Kind::HiddenInteger => row.try_get::<Option<i32>, _>(at)?.into(),
        Kind::Long => row.try_get::<Option<i64>, _>(at)?.into(),
        Kind::Flag => row.try_get::<Option<bool>, _>(at)?.into(),
        Kind::Numbers => row
            .try_get::<Option<Vec<f64>>, _>(at)?
            .map(Cell::Numbers)
            .into(),
        Kind::Integers | Kind::Positions => row
            .try_get::<Option<Vec<i32>>, _>(at)?
            .map(Cell::Integers)
            .into(),
    })
}

fn column_list(layout: &Layout) -> String {
    layout
        .columns
        .iter()
        .map(|(name, _)| *name)
        .collect::<Vec<_>>()
        .join(", ")
}

/// Writes the tables under a new batch number, and returns it.
async fn write(on: &mut PgConnection, tables: Vec<Rows<'_>>, progress: &Progress) -> Result<i64> {
    let batch: i64 = sqlx::query_scalar("select nextval('batches')")
        .fetch_one(&mut *on)
        .await?;
    for Rows { layout, rows } in tables {
        let mut copy = on
            .copy_in_raw(&format!(
                "copy {} (batch, position, {}) from stdin (format binary)",
                layout.name,
                column_list(layout)
            ))
            .await?;
        let mut buffer = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0".to_vec();

        for (position, row) in (0..).zip(rows) {
            buffer.extend((2 + row.len() as i16).to_be_bytes());
            encode(&Cell::Integer(batch), Kind::Long, &mut buffer);
            encode(&Cell::Integer(position), Kind::Integer, &mut buffer);
            for (cell, (_, kind)) in row.iter().zip(layout.columns) {
                encode(cell, *kind, &mut buffer);
            }
            if buffer.len() > 1 << 18 {
                progress.check()?;
                copy.send(std::mem::take(&mut buffer)).await?;
            }
        }

        buffer.extend((-1i16).to_be_bytes());
        copy.send(buffer).await?;
        copy.finish().await?;
    }

    Ok(batch)
}

async fn make_ready(
    on: &mut PgConnection,
    resource: i64,
    batch: i64,
    metadata: &Metadata,
    result: &Value,
) -> Result<()> {
    let sql = "update resources set batch = $2, brief = $3::json, result = $4::json where key = $1";
    run(
        on,
        sql,
        bound![resource, batch, json(metadata)?, json(result)?],
    )
    .await
    .map(drop)
}

/// A dataset that is read or made, with its files already in the store.
pub struct NewDataset<'a> {
    pub resource: NewResource,
    pub result: Value,
    pub tables: Vec<Rows<'a>>,
}

/// A new dataset's file, which is in the store.
pub enum DatasetFile<'a> {
    Whole(&'a str),
    /// It follows the files of the dataset with this key, which the new one shares.
    Update(&'a str, i64),
}

async fn add_files(on: &mut PgConnection, dataset: i64, file: DatasetFile<'_>) -> Result<()> {
    let (name, role) = match file {
        DatasetFile::Whole(name) => (name, DATA.into()),
        DatasetFile::Update(name, earlier) => {
            // The lock keeps the files' last owner from being deleted before this commits.
            let sql = "insert into files select $1, role, name from files where resource = $2 for
                share";
            let shared = run(&mut *on, sql, bound![dataset, earlier]).await?;
            if shared == 0 {
                return Err(Problem::new(Code::NotFound, "the dataset was just deleted"));
            }
            (name, format!("{UPDATE}{shared:08}"))
        }
    };
    let sql = "insert into files values ($1, $2, $3)";
    run(on, sql, bound![dataset, role, name]).await.map(drop)
}

/// What a job leaves in the database.
pub struct Completion<'a> {
    pub metadata: Metadata,
    pub tables: Vec<Rows<'a>>,
    pub sequel: Sequel<'a>,
}

/// What else happens in the commit that ends a job.
pub enum Sequel<'a> {
    None,
    /// It shares the job's files, and its id becomes the result's field `dataset`.
    Dataset(Box<NewDataset<'a>>),
    Run(Box<RunEnding<'a>>),
}

/// Returns its id.
async fn add_made_dataset(
    on: &mut PgConnection,
    dataset: NewDataset<'_>,
    maker: i64,
    progress: &Progress,
) -> Result<String> {
    let Inserted::New(key, id) = insert(on, &dataset.resource, None).await? else {
        return Err(Problem::internal(
            "a dataset without an idempotency key was there before",
        ));
    };
    let batch = write(on, dataset.tables, progress).await?;
    make_ready(on, key, batch, &dataset.resource.metadata, &dataset.result).await?;

    let sql = "insert into files select $2, role, name, fingerprint from files where resource = $1";
    run(&mut *on, sql, bound![maker, key]).await?;
    run(on, "insert into needs values ($1, $2)", bound![maker, key]).await?;
    Ok(id)
}

impl Store {
    /// Returns the dataset's id, which is an earlier one's on a repeated request.
    pub async fn add_dataset(
        &self,
        dataset: NewDataset<'_>,
        file: DatasetFile<'_>,
        caller: &Caller,
    ) -> Result<String> {
        let mut transaction = self.pool.begin().await?;
        let (key, id) = match insert(
            &mut transaction,
            &dataset.resource,
            caller.idempotency_key.as_deref(),
        )
        .await?
        {
            Inserted::New(key, id) => (key, id),
            Inserted::Before(accepted) => return Ok(accepted.id),
        };
        let batch = write(&mut transaction, dataset.tables, &Progress::default()).await?;
        make_ready(
            &mut transaction,
            key,
            batch,
            &dataset.resource.metadata,
            &dataset.result,
        )
        .await?;

        add_files(&mut transaction, key, file).await?;
        audit(
            &mut transaction,
            caller,
            "upload",
            &id,
            dataset.result["files"].clone(),
        )
        .await?;
        transaction.commit().await?;
        Ok(id)
    }

    /// The rows, the result and the job's success become visible together, and only under a lease
    /// that is still held. `result` is asked for last, so that it can count the time that writing
    /// took.
    pub async fn finish(
        &self,
        lease: &Lease,
        Completion {
            metadata,
            tables,
            sequel,
        }: Completion<'_>,
        result: impl FnOnce() -> Value,
        progress: &Progress,
    ) -> Result<()> {
        let mut connection = self.pool.acquire().await?;
        // A COPY that is broken off leaves the connection in no state to be used again.
        connection.close_on_drop();
        let mut transaction = sqlx::Connection::begin(&mut *connection).await?;
        let batch = write(&mut transaction, tables, progress).await?;
        lease.hold(&mut transaction).await?;
        let mut result = result();
        match sequel {
            Sequel::None => {}
            Sequel::Dataset(dataset) => {
                let made = add_made_dataset(&mut transaction, *dataset, lease.resource, progress);
                result["dataset"] = made.await?.into();
            }
            Sequel::Run(ending) => end_run(&mut transaction, lease.resource, *ending).await?,
        }
        make_ready(&mut transaction, lease.resource, batch, &metadata, &result).await?;
        offer_reliabilities(&mut transaction, lease.resource).await?;

        let status = crate::progress::Status {
            step: "done".into(),
            fraction: Some(1.0),
            steps: progress.steps(),
            ..Default::default()
        };
        let sql = "update jobs set state = 'succeeded', finished_at = now(), progress = $2::json,
            peak_memory_bytes = $3 where id = $1";
        let peak =
            crate::machine::kilobytes("/proc/self/status", "VmHWM:").map(|bytes| bytes as i64);

        run(
            &mut *transaction,
            sql,
            bound![&lease.id, json(&status)?, peak],
        )
        .await?;

        let sql = "delete from files where resource = $1 and (role = $2 or starts_with(role, $3))
            returning name";
        let used_up = sqlx::query_scalar(sql)
            .bind(lease.resource)
            .bind(CHECKPOINT)
            .bind(SENT)
            .fetch_all(&mut *transaction)
            .await?;
        announce(&mut transaction).await?;
        transaction.commit().await?;
        drop(connection);
        self.discard(used_up).await;
        Ok(())
    }

    /// Up to `count` stored rows from position `first`.
    pub async fn read(
        &self,
        layout: &Layout,
        batch: i64,
        first: i64,
        count: i64,
    ) -> Result<Vec<Row>> {
        // A sire's progeny may be many, and only look-ups need them.
        let columns = column_list(layout).replace("some_progeny", "null::integer[]");
        let sql = format!(
            "select {columns} from {} where batch = $1 and position >= $2 and position < $2 + $3
            order by position",
            layout.name
        );
        let found = sqlx::query(AssertSqlSafe(sql))
            .bind(batch)
            .bind(first)
            .bind(count)
            .fetch_all(&self.pool)
            .await?;

        let cells = |row: &PgRow| {
            layout
                .columns
                .iter()
                .enumerate()
                .map(|(at, (_, kind))| decode(row, at, *kind))
                .collect()
        };

        Ok(found
            .iter()
            .map(cells)
            .collect::<Result<_, sqlx::Error>>()?)
    }
}
