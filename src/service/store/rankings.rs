//! The animals in the order of one component.

use sqlx::Arguments;

use super::lookups::{COLUMNS, Found, RELIABILITIES, page};
use super::queries::{bound, rows, run};
use super::releases::Target;
use super::{Page, Paging, Store};
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::{Problem, Result};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Direction {
    #[default]
    HighestFirst,
    LowestFirst,
    /// The same, with the ranks counted from the lowest.
    LowestIsBest,
}

/// On the stored values, before any base.
pub struct ValueRange {
    pub component: usize,
    pub least: f64,
    pub greatest: f64,
}

#[derive(Default)]
pub struct RankingFilter {
    pub component: usize,
    pub direction: Direction,
    pub sex: Option<Sex>,
    pub born_from: Option<i32>,
    pub born_to: Option<i32>,
    pub min_reliability: Option<f64>,
    pub ranges: Vec<ValueRange>,
}

impl RankingFilter {
    /// Only the filters that are used are written out, so that the planner can pick the index for
    /// them. The ranges' limits are the parameters from $10 on.
    fn conditions(&self, has_cursor: bool) -> String {
        let mut conditions = vec!["batch = $1 and component = $3".to_string()];
        let mut add = |applies: bool, condition: &str| {
            conditions.extend(applies.then(|| condition.to_string()));
        };

        let is_from_top = self.direction == Direction::HighestFirst;
        add(has_cursor && is_from_top, "k.rank >= $5");
        add(has_cursor && !is_from_top, "k.rank <= $5");
        add(self.sex.is_some(), "k.sex = $6");
        let is_one_year = self.born_from == self.born_to;
        add(self.born_from.is_some() && is_one_year, "k.birth_year = $7");
        add(
            self.born_from.is_some() && !is_one_year,
            "k.birth_year >= $7",
        );
        add(self.born_to.is_some(), "k.birth_year <= $8");
        add(
            self.min_reliability.is_some(),
            "(select reliability[$3 + 1] from reliability_values where batch = $2 and position =
            k.position) >= $9",
        );

        let within = |(at, range): (usize, &ValueRange)| {
            let least = 10 + 2 * at;
            format!(
                "ebv[{}] between ${least} and ${}",
                range.component + 1,
                least + 1
            )
        };
        let within = Vec::from_iter(self.ranges.iter().enumerate().map(within)).join(" and ");
        add(
            !self.ranges.is_empty(),
            &format!(
                "(select {within} from breeding_values where batch = $1 and position = k.position)"
            ),
        );
        conditions.join(" and ")
    }
}

impl Store {
    /// Builds one component's ranking, unless it is there.
    pub async fn prepare_ranking(&self, target: &Target, component: usize) -> Result<()> {
        let batch = target.evaluation.batch;
        let component = component as i32;
        let exists = "select from rankings where batch = $1 and component = $2 and rank = 1";
        if run(&self.pool, exists, bound![batch, component]).await? > 0 {
            return Ok(());
        }

        let mut transaction = self.pool.begin().await?;
        // The lock makes a second builder wait, and keeps the evaluation from being deleted
        // meanwhile.
        run(
            &mut *transaction,
            "select from resources where key = $1 for no key update",
            bound![target.evaluation.key],
        )
        .await?;

        let sql = format!(
            "insert into rankings select batch, $2, row_number() over (order by ebv[$2 + 1] desc,
            position), position, sex, birth_year from breeding_values where batch = $1 and not
            exists ({exists})"
        );
        run(&mut *transaction, &sql, bound![batch, component]).await?;
        Ok(transaction.commit().await?)
    }

    pub async fn ranking(
        &self,
        target: &Target,
        filter: &RankingFilter,
        paging: Paging,
    ) -> Result<Page<Found>> {
        self.prepare_ranking(target, filter.component).await?;
        let order = match filter.direction {
            Direction::HighestFirst => "asc",
            Direction::LowestFirst | Direction::LowestIsBest => "desc",
        };
        let sql = format!(
            "select k.rank, {COLUMNS} from (select rank, position from rankings k where {} order
            by rank {order} limit $4) k, lateral (select * from breeding_values where batch = $1
            and position = k.position offset 0) v {RELIABILITIES} order by k.rank {order}",
            filter.conditions(paging.cursor.is_some())
        );
        let mut values = bound![
            target.evaluation.batch,
            target.reliability_batch(),
            filter.component as i32,
            paging.limit + 1,
            paging.cursor,
            filter.sex.map(Sex::name),
            filter.born_from,
            filter.born_to,
            filter.min_reliability
        ];
        for limit in filter
            .ranges
            .iter()
            .flat_map(|range| [range.least, range.greatest])
        {
            values.add(limit).map_err(Problem::internal)?;
        }

        let found = rows(&self.pool, &sql, values).await?;
        let mut page = page(found, paging, |next| next.rank.unwrap_or_default().into());
        if filter.direction == Direction::LowestIsBest {
            let last = self.last_rank(target, filter.component).await?;
            for rank in page
                .items
                .iter_mut()
                .filter_map(|found| found.rank.as_mut())
            {
                *rank = last + 1 - *rank;
            }
        }
        Ok(page)
    }

    async fn last_rank(&self, target: &Target, component: usize) -> Result<i32> {
        let sql = "select coalesce(max(rank), 0) from rankings where batch = $1 and component = $2";
        Ok(sqlx::query_scalar(sql)
            .bind(target.evaluation.batch)
            .bind(component as i32)
            .fetch_one(&self.pool)
            .await?)
    }
}
