//! What an animal's value rests on in an evaluation, as far as the tables tell.

use super::Store;
use super::decoding::from_row;
use super::queries::{bound, row, rows};
use super::resources::Resource;
use crate::problem::Result;

/// The options are `None` in an evaluation of release 0.1.0.
pub struct Grounds {
    pub records_digest: Option<i32>,
    pub progeny_digest: Option<i32>,
    pub progeny_records: Option<i32>,
}

from_row!(Grounds: records_digest, progeny_digest, progeny_records);

/// A sample as it was uploaded. No two are alike in both figures.
pub struct Sample {
    pub call_rate: f64,
    pub heterozygosity: Option<f64>,
}

from_row!(Sample: call_rate, heterozygosity);

impl Store {
    pub async fn grounds(&self, evaluation: &Resource, animal: &str) -> Result<Option<Grounds>> {
        let sql = "select records_digest, progeny_digest, progeny_records from breeding_values
            where batch = $1 and animal = $2";
        row(&self.pool, sql, bound![evaluation.batch, animal]).await
    }

    /// In all the genotype datasets of an evaluation.
    pub async fn samples(&self, evaluation: &Resource, animal: &str) -> Result<Vec<Sample>> {
        let sql = "select call_rate, heterozygosity from needs n join resources d on d.key =
            n.needed, lateral (select * from sample_quality where batch = d.batch and animal = $2
            offset 0) q where n.resource = $1 order by 1, 2";
        rows(&self.pool, sql, bound![evaluation.key, animal]).await
    }

    /// The animals with a parent that the later evaluation's genotypes contradict, and the earlier
    /// one's did not. A finding's note starts with the parent's role and identifier.
    pub async fn new_parent_conflicts(
        &self,
        earlier: &Resource,
        later: &Resource,
    ) -> Result<Vec<String>> {
        let of = |batch: &str| {
            format!(
                "select item, split_part(note, ': opposite', 1) from findings where batch =
                {batch} and code = 'parent_conflict'"
            )
        };
        let sql = format!(
            "select item from ({} except {}) new order by 1",
            of("$2"),
            of("$1")
        );
        Ok(sqlx::query_scalar(sqlx::AssertSqlSafe(sql))
            .bind(earlier.batch)
            .bind(later.batch)
            .fetch_all(&self.pool)
            .await?)
    }
}
