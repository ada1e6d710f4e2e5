//! Who descends from whom: the checked herd book, an evaluation's population, and inbreeding.

mod breeds;
mod cells;
mod checks;
mod columns;
mod groups;
mod headings;
mod herdbook;
pub mod inbreeding;
mod parents;
mod population;
mod rows;
mod unknown_codes;

pub use breeds::heterosis;
pub use columns::NamedColumns;
pub use groups::StandsFor;
pub use headings::{is_animal_heading, is_parent_heading, is_pedigree_heading};
pub use herdbook::{Herdbook, PedigreeOptions, PedigreeReport, Repair, Sex};
pub use parents::{
    NONE, Parents, ROLES, distinct, known, prefetch_ahead, prefetch_parents, progeny_counts,
    renumbered, renumbering, with_ancestors,
};
pub use population::Population;
pub use rows::{AnimalNames, usual_rows};
