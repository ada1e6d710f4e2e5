#![deny(unsafe_code)]
#![allow(dead_code, unused_imports)]
mod formats;
mod genetics;
mod numerics;
mod problem;
mod progress;
#[cfg(test)]
mod testing;
mod warning;
