//! The web console. Its pages call the API inside the process as the signed-in key, so they have
//! the API's rules of access and no genetics of their own.
//!
//! `router` leads to `pages`, which read through `visitor` and are built from `parts`.

mod pages;
mod parts;
mod router;
mod session;
mod visitor;

pub use router::with_console;
