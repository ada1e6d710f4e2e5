//! What an update added, replaced and removed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// JSON shows so many; the table of changes has them all.
const SHOWN: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    Added,
    Replaced,
    Removed,
}

/// A row that was added, or one cell of a row that was replaced or removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Change {
    /// The animal, or the record's key.
    pub item: String,
    pub change: ChangeKind,
    /// In the update's file.
    pub line: Option<u32>,
    /// Of the cell's column.
    pub heading: Option<String>,
    pub old: Option<String>,
    pub new: Option<String>,
}

/// The counts are of rows, or of samples.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct UpdateReport {
    pub added: usize,
    pub replaced: usize,
    pub removed: usize,
    /// Sent again as they were.
    pub unchanged: usize,
    /// The first 100 cells that were replaced or removed. The `changes` table has everything.
    pub changes: Vec<Change>,
}

#[derive(Default)]
pub struct Changes {
    pub report: UpdateReport,
    pub all: Vec<Change>,
}

pub(super) struct CellChange<'a> {
    pub column: &'a str,
    pub old: &'a str,
    pub new: Option<&'a str>,
}

impl Changes {
    pub(super) fn add(&mut self, item: &str, line: Option<u32>) {
        self.report.added += 1;
        self.all.push(Change {
            item: item.into(),
            change: ChangeKind::Added,
            line,
            heading: None,
            old: None,
            new: None,
        });
    }

    /// A row none of whose cells differ is unchanged.
    pub(super) fn replace(&mut self, item: &str, line: Option<u32>, cells: Vec<CellChange>) {
        if cells.is_empty() {
            self.report.unchanged += 1;
        } else {
            self.report.replaced += 1;
        }
        self.list(item, ChangeKind::Replaced, line, cells);
    }

    pub(super) fn remove(&mut self, item: &str, line: Option<u32>, cells: Vec<CellChange>) {
        self.report.removed += 1;
        self.list(item, ChangeKind::Removed, line, cells);
    }

    fn list(&mut self, item: &str, kind: ChangeKind, line: Option<u32>, cells: Vec<CellChange>) {
        for cell in cells {
            let change = Change {
                item: item.into(),
                change: kind,
                line,
                heading: Some(cell.column.into()),
                old: Some(cell.old.into()),
                new: cell.new.map(String::from),
            };
            if self.report.changes.len() < SHOWN {
                self.report.changes.push(change.clone());
            }
            self.all.push(change);
        }
    }
}
