//! The pieces that pages are built from. None of them calls the API, or knows a page.

pub mod animals;
pub mod changes;
pub mod comparison;
pub mod form;
pub mod imputation;
pub mod links;
pub mod lists;
pub mod notices;
pub mod numbers;
pub mod overview;
pub mod page;
pub mod plot;
pub mod presentation;
pub mod sheet;
pub mod tables;
pub mod traits;
pub mod uploads;
