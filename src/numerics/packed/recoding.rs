//! A matrix's columns may be a shard's in another order, with swapped alleles, or absent from it.
//! A product then changes its vectors and the coding, and leaves the shard's codes as they are.

use serde::{Deserialize, Serialize};

use super::columns::Column;
use super::grid::Coding;
use crate::numerics::matrix::Matrix;
use crate::numerics::ranks::bulk;
use crate::numerics::vector::add_scaled;

#[derive(Clone, Serialize, Deserialize)]
pub enum OwnedCoding {
    Filled(#[serde(with = "bulk")] Vec<f64>),
    Twos,
    Missing,
}

impl From<Coding<'_>> for OwnedCoding {
    fn from(coding: Coding) -> Self {
        match coding {
            Coding::Filled(fill) => Self::Filled(fill.to_vec()),
            Coding::Twos => Self::Twos,
            Coding::Missing => Self::Missing,
        }
    }
}

impl OwnedCoding {
    pub fn borrowed(&self) -> Coding<'_> {
        match self {
            Self::Filled(fill) => Coding::Filled(fill),
            Self::Twos => Coding::Twos,
            Self::Missing => Coding::Missing,
        }
    }
}

/// A coding of a shard, with a weight for each of the matrix's columns.
pub struct Term {
    pub coding: OwnedCoding,
    weights: Vec<f64>,
}

/// A coding of the matrix, as a constant for each column plus codings of a shard.
pub struct Recoded<'a> {
    sources: &'a [Option<Column>],
    shard_cols: usize,
    pub constants: Vec<f64>,
    pub terms: Vec<Term>,
}

impl<'a> Recoded<'a> {
    pub fn new(coding: Coding, sources: &'a [Option<Column>], shard_cols: usize) -> Self {
        let by_column = |plain: f64, swapped: f64, absent: &dyn Fn(usize) -> f64| {
            let number = |(col, source): (usize, &Option<Column>)| match source {
                Some(source) if source.is_swapped => swapped,
                Some(_) => plain,
                None => absent(col),
            };
            Vec::from_iter(sources.iter().enumerate().map(number))
        };
        let term = |coding: OwnedCoding, plain: f64, swapped: f64| Term {
            coding,
            weights: by_column(plain, swapped, &|_| 0.0),
        };

        let mut terms = Vec::new();
        let mut fill = vec![0.0; shard_cols];
        let constant_where_swapped = match coding {
            // A swapped code c stands for 2 − c.
            Coding::Filled(_) => {
                for (col, source) in sources.iter().enumerate() {
                    let Some(source) = source else { continue };
                    let value = coding.missing(col);
                    fill[source.position as usize] = if source.is_swapped {
                        2.0 - value
                    } else {
                        value
                    };
                }
                terms.push(term(OwnedCoding::Filled(fill), 1.0, -1.0));
                2.0
            }
            // It is a 2 where c is 0: that is 1 − c + [c = 2], with a missing c counted as 1.
            Coding::Twos => {
                terms.push(term(OwnedCoding::Twos, 1.0, 1.0));
                if sources.iter().flatten().any(|source| source.is_swapped) {
                    fill.fill(1.0);
                    terms.push(term(OwnedCoding::Filled(fill), 0.0, -1.0));
                }
                1.0
            }
            Coding::Missing => {
                terms.push(term(OwnedCoding::Missing, 1.0, 1.0));
                0.0
            }
        };

        Self {
            sources,
            shard_cols,
            constants: by_column(0.0, constant_where_swapped, &|col| coding.missing(col)),
            terms,
        }
    }

    /// Each column that the shard has: in the matrix, in the shard, and its weight.
    pub fn links(&self, term: &'a Term) -> impl Iterator<Item = (usize, usize, f64)> {
        let link = |(col, source): (usize, &Option<Column>)| {
            Some((col, (*source)?.position as usize, term.weights[col]))
        };
        self.sources.iter().enumerate().filter_map(link)
    }

    pub fn right_side(&self, v: &Matrix) -> RightSide {
        let mut constant = vec![0.0; v.cols()];
        for (col, &factor) in self.constants.iter().enumerate() {
            if factor != 0.0 {
                add_scaled(&mut constant, factor, v.row(col));
            }
        }

        let of_term = |term: &Term| {
            let mut on_shard = Matrix::zeros(self.shard_cols, v.cols());
            for (col, position, weight) in self.links(term) {
                for (to, from) in on_shard.row_mut(position).iter_mut().zip(v.row(col)) {
                    *to = weight * from;
                }
            }
            on_shard
        };
        RightSide {
            constant,
            by_term: self.terms.iter().map(of_term).collect(),
        }
    }
}

/// V of M·V, as the shards with the same columns need it.
pub struct RightSide {
    /// What every row gets.
    pub constant: Vec<f64>,
    pub by_term: Vec<Matrix>,
}
