//! Values for others to read: Interbull's fixed-width files, ICAR's JSON and plain CSV, singly or
//! in one archive.

mod codes;
mod content;
mod csv;
mod icar;
mod identity;
mod interbull;
mod package;
mod settings;

use self::settings::{IdentifierRule, Merit, Selection, TraitCode};

pub use content::{Entry, Evidence, Export};
pub use package::{MOST_PEDIGREE_LINES, Written};
pub use settings::{ExportFile, ExportSettings};
