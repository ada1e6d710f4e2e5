//! What the service does on request, apart from how it is asked.

pub mod calls;
pub mod check;
pub mod compare;
pub mod entries;
pub mod explain;
pub mod export;
pub mod impute;
pub mod lanes;
pub mod matings;
pub mod models;
pub mod portal;
pub mod predict;
pub mod publish;
pub mod submit;
pub mod update;
pub mod upload;
mod waiting;
