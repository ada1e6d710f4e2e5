//! Work on a matrix that is done where its rows are.

use std::sync::Arc;
use std::time::Instant;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::columns::Columns;
use super::matrix::{Packed, Place, once};
use crate::numerics::ranks::{LEADER, Lent, Order, Peers};
use crate::problem::Result;
use crate::progress::Progress;

/// Every rank is sent the errand, and an input of its own. A [`super::Helper`] must know its kind.
pub trait Errand: Serialize + DeserializeOwned {
    const NAME: &str;
    type Input: Serialize + DeserializeOwned;
    type Answer: Serialize + DeserializeOwned + 'static;

    /// `calls` are the rows that the rank holds. A large answer is given in several parts, which
    /// travel one at a time.
    fn run(
        &self,
        calls: &Packed,
        input: Self::Input,
        progress: &Progress,
    ) -> Result<Vec<Self::Answer>>;
}

/// Tells a rank how to come by shards. A [`super::Helper`] must know its kind.
pub trait Recipe: Serialize + DeserializeOwned {
    const NAME: &str;

    /// The rank starts at once.
    fn order(&self, peers: &Arc<Peers>, rank: usize, shards: usize) -> Result<Order> {
        peers.order(rank, Self::NAME, self, shards)
    }
}

/// A matrix of shards that a rank holds already.
#[derive(Serialize, Deserialize)]
pub(super) struct View {
    pub cols: usize,
    pub columns: Vec<Arc<Columns>>,
    /// Each piece's shard, by its number, and its columns.
    pub pieces: Vec<(u64, usize)>,
    pub places: Vec<Place>,
}

impl Recipe for View {
    const NAME: &str = "view";
}

enum Part {
    Here(Packed),
    Away(Lent),
}

/// What one rank holds of a matrix.
pub(super) struct Share {
    /// Rising.
    rows: Vec<u32>,
    part: Part,
}

impl Share {
    fn new(whole: &Packed, rows: Vec<u32>) -> Result<Self> {
        let own = whole.select_rows(&rows);
        let lent = Vec::from_iter(own.shards().filter_map(|shard| shard.lent()));
        let Some(first) = lent.first() else {
            let part = Part::Here(own);
            return Ok(Self { rows, part });
        };

        let pieces = lent.iter().zip(own.pieces());
        let view = View {
            cols: own.cols(),
            columns: own.columns().to_vec(),
            pieces: Vec::from_iter(pieces.map(|(lent, piece)| (lent.number, piece.columns))),
            places: own.places().to_vec(),
        };
        let part = Part::Away(view.order(&first.peers, first.rank, 1)?.wait()?.remove(0));
        Ok(Self { rows, part })
    }
}

impl Packed {
    /// This rank's comes first.
    fn shares(&self) -> Result<&Vec<Share>> {
        once(&self.derived.shares, || {
            let holders = self
                .shards()
                .map(|shard| shard.lent().map_or(LEADER, |lent| lent.rank));
            let holders = Vec::from_iter(holders);
            let mut by_rank = vec![Vec::new(); holders.iter().max().map_or(0, |last| last + 1)];
            for (row, place) in (0..).zip(self.places()) {
                by_rank[holders[place.piece as usize]].push(row);
            }

            let held = by_rank.into_iter().filter(|rows| !rows.is_empty());
            held.map(|rows| Share::new(self, rows)).collect()
        })
    }

    /// Has each rank that holds rows do the errand, all at once. `input` and `take` are told which
    /// rows those are; `take` gets each part of each answer, in the order of the ranks.
    pub fn spread<E: Errand>(
        &self,
        errand: &E,
        input: impl Fn(&[u32]) -> E::Input,
        mut take: impl FnMut(&[u32], E::Answer),
        progress: &Progress,
    ) -> Result<()> {
        let started = Instant::now();
        let shares = self.shares()?;

        let mut asked = Vec::new();
        for Share { rows, part } in shares {
            if let Part::Away(lent) = part {
                asked.push((rows, lent.ask(E::NAME, &(errand, input(rows)))?));
            }
        }
        if let Some(Share {
            rows,
            part: Part::Here(own),
        }) = shares.first()
        {
            for answer in errand.run(own, input(rows), progress)? {
                take(rows, answer);
            }
        }
        for (rows, question) in &asked {
            question.for_each_part(|answer| take(rows, answer))?;
        }

        if let Some((_, question)) = asked.first() {
            question.peers.count_time(started.elapsed());
        }
        Ok(())
    }
}
