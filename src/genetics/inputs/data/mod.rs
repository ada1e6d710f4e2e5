//! Users' text and tables, as the readers hand them over.

mod date;
mod names;
mod table;

pub use date::{Date, DateOrder};
pub use names::{Names, Texts};
pub use table::{Decimal, Table, is_missing, is_unknown};
