//! Small random cases, and the slow, plain, dense equations that every fast algorithm is tested
//! against.

pub mod dense_reference;
pub mod fixtures;
