//! Passes over all of an evaluation's animals, for what is then kept in memory.

use futures_util::TryStreamExt;
use sqlx::Row;

use super::Store;
use super::resources::Resource;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::Result;

impl Store {
    /// For each component, the stored values of a cohort's animals.
    pub async fn cohort_values(
        &self,
        evaluation: &Resource,
        cohort: &Cohort,
    ) -> Result<Vec<Vec<f64>>> {
        let sql = "select ebv from breeding_values where batch = $1 and ($2::integer is null or
            birth_year >= $2) and ($3::integer is null or birth_year <= $3) and ($4::text is null
            or sex = $4)";
        let mut animals = sqlx::query_scalar::<_, Vec<f64>>(sql)
            .bind(evaluation.batch)
            .bind(cohort.born_from)
            .bind(cohort.born_to)
            .bind(cohort.sex.map(Sex::name))
            .fetch(&self.pool);

        let mut columns = vec![Vec::new(); evaluation.metadata.components.len()];
        while let Some(values) = animals.try_next().await? {
            for (column, value) in columns.iter_mut().zip(values) {
                column.push(value);
            }
        }
        Ok(columns)
    }

    /// Gives each animal's identifier and name, from the last position to the first.
    pub async fn each_name(
        &self,
        evaluation: &Resource,
        mut take: impl FnMut(&str, Option<&str>),
    ) -> Result<()> {
        let sql =
            "select animal, name from breeding_values where batch = $1 order by position desc";
        let mut animals = sqlx::query(sql).bind(evaluation.batch).fetch(&self.pool);
        while let Some(row) = animals.try_next().await? {
            take(row.try_get("animal")?, row.try_get("name")?);
        }
        Ok(())
    }
}
