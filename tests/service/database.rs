//! SQL on a test's PostgreSQL, for the states of a database that the service itself would not make.

use std::path::Path;

use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqlStr};

use crate::support::{Farm, items, read_json};

pub struct Database {
    pub url: String,
}

impl Database {
    /// The farm's own.
    pub fn of(farm: &Farm) -> Self {
        Self {
            url: farm.service.database_url(),
        }
    }

    /// An empty one on the same server.
    pub fn beside(farm: &Farm, name: &str, encoding: &str) -> Self {
        let private = Self::of(farm);
        private.execute(&format!(
            "create database {name} encoding '{encoding}' template template0"
        ));
        Self {
            url: private.url.replace("/postgres?", &format!("/{name}?")),
        }
    }

    fn with_connection<T>(&self, work: impl AsyncFnOnce(&mut PgConnection) -> T) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        runtime.block_on(async { work(&mut PgConnection::connect(&self.url).await.unwrap()).await })
    }

    /// Returns the number of rows that it found or touched.
    pub fn execute(&self, sql: &str) -> u64 {
        self.with_connection(async |connection| {
            sqlx::raw_sql(AssertSqlSafe(sql.to_string()))
                .execute(connection)
                .await
                .unwrap()
                .rows_affected()
        })
    }

    /// Turns a backup by 0.1.0 back into the database and the store as that release left them:
    /// unmigrated, unmarked.
    pub fn lay_out_first_release(&self, backup: &Path, store: &Path) {
        let manifest = read_json(&backup.join("manifest.json"));
        let names = |list: &str| {
            Vec::from_iter(
                items(&manifest[list])
                    .iter()
                    .map(|name| name.as_str().unwrap()),
            )
        };

        std::fs::create_dir(store).unwrap();
        for file in names("files") {
            std::fs::copy(backup.join(file), store.join(file)).unwrap();
        }

        self.with_connection(async |connection| {
            let sql = SqlStr::from_static(include_str!("../../migrations/0001_initial.sql"));
            let initial = Migration::new(1, "initial".into(), MigrationType::Simple, sql, false);
            Migrator::with_migrations(vec![initial])
                .run(&mut *connection)
                .await
                .unwrap();

            for table in names("tables") {
                let mut copy = connection
                    .copy_in_raw(&format!("copy {table} from stdin"))
                    .await
                    .unwrap();
                copy.send(std::fs::read(backup.join(table)).unwrap())
                    .await
                    .unwrap();
                copy.finish().await.unwrap();
            }
        });

        for table in [
            "resources",
            "jobs",
            "releases",
            "export_profiles",
            "keys",
            "audit",
        ] {
            self.execute(&format!(
                "select setval(pg_get_serial_sequence('{table}', 'key'), max(key)) from {table}"
            ));
        }

        self.execute("select setval('batches', max(batch)) from resources");
    }
}
