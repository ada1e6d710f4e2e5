//! The real program against real PostgreSQL over real HTTP. Each test has its own processes and
//! database.

mod access;
mod command_line;
mod compatibility;
mod console;
mod database;
mod evaluations;
mod exports;
mod faults;
mod guesses;
mod imputation;
mod isolation;
mod models;
mod months;
mod portal;
mod recording;
mod releases;
mod routines;
mod shards;
mod storage;
mod support;
mod textbook;
mod updates;
