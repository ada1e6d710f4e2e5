//! Some rows of codes that are stored, mapped and dealt to a rank together.

use std::sync::{Arc, OnceLock};

use super::blocks::Blocks;
use crate::numerics::ranks::Lent;

/// Enough that a product's work for each shard and column counts for little, and few enough that
/// 50,000 animals can be shared evenly. The last digits of a product depend on it.
pub const SHARD_ROWS: usize = 8192;

pub enum Home {
    Here(Arc<Blocks>),
    Away(Lent),
}

/// A new shard has a home, and gets a name when it is stored. One that a stored file speaks of has
/// a name, and gets a home when it is opened.
pub struct Shard {
    pub rows: usize,
    pub cols: usize,
    pub name: OnceLock<String>,
    pub home: OnceLock<Home>,
}

impl Shard {
    pub fn new([rows, cols]: [usize; 2], home: Home) -> Arc<Self> {
        Arc::new(Self {
            rows,
            cols,
            name: OnceLock::new(),
            home: home.into(),
        })
    }

    pub fn here(blocks: Blocks) -> Arc<Self> {
        Self::new([blocks.rows, blocks.cols], Home::Here(Arc::new(blocks)))
    }

    pub fn named([rows, cols]: [usize; 2], name: String) -> Arc<Self> {
        Arc::new(Self {
            rows,
            cols,
            name: name.into(),
            home: OnceLock::new(),
        })
    }

    fn opened(&self) -> &Home {
        self.home.get().expect("the store opens what it reads")
    }

    /// `None` where another rank has them.
    pub fn blocks(&self) -> Option<&Arc<Blocks>> {
        match self.opened() {
            Home::Here(blocks) => Some(blocks),
            Home::Away(_) => None,
        }
    }

    pub(super) fn lent(&self) -> Option<&Lent> {
        match self.opened() {
            Home::Here(_) => None,
            Home::Away(lent) => Some(lent),
        }
    }
}
