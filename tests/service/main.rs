//! The real binary, used as its clients use it.

#![cfg(unix)]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod backup;
mod cache;
mod cluster;
mod command_line;
mod disk;
mod durability;
mod extremes;
mod input;
mod jobs;
mod operations;
mod overruns;
mod pages;
mod panics;
mod printing;
mod process_one;
mod protocol;
mod proxy;

use std::path::Path;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

/// Runs SQL on a server's database as another program would, and holds the connection while `then` runs.
fn with_sql(database: &Path, sql: &'static str, then: impl FnOnce()) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut connection = runtime.block_on(SqliteConnectOptions::new().filename(database).connect()).unwrap();
    runtime.block_on(sqlx::raw_sql(sql).execute(&mut connection)).unwrap();
    then();
    runtime.block_on(connection.close()).unwrap();
}
