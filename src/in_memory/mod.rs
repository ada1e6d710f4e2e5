//! What the service keeps in memory, and the budgets for it.

pub mod directory;
pub mod ledger;
pub mod resident;
