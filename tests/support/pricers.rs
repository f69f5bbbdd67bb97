//! The engine as a function from a request to its result: in this process, or in another build's executable.

#![allow(dead_code, reason = "each binary uses its own part")]

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use telescope::{Context, Kind, Request, RunError};

use crate::plain::comparison::Fault;

pub fn in_process(context: &Context, request: &Value) -> Result<Value, Fault> {
    let price = || {
        let parsed = Request::parse(Kind::Price, request.to_string().as_bytes());
        match parsed.map_err(|error| Fault::Refused(error.to_string()))?.run(context) {
            Ok(outcome) => Ok(json!(outcome)),
            Err(RunError::Invalid(invalid)) => Err(Fault::Refused(invalid.to_string())),
            Err(error) => Err(Fault::Failed(error.to_string())),
        }
    };
    catch_unwind(AssertUnwindSafe(price)).unwrap_or_else(|_| Err(Fault::Failed("the engine panicked".into())))
}

pub fn by_executable(executable: &Path, request: &Value) -> Result<Value, Fault> {
    let mut command = Command::new(executable);
    command.args(["price", "-", "--threads", "1"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {}: {error}", executable.display()));
    // If it ends before it has read the request, its status says why.
    _ = child.stdin.take().unwrap().write_all(request.to_string().as_bytes());
    let output = child.wait_with_output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr).trim().to_string();
    match output.status.code() {
        Some(0) => serde_json::from_slice(&output.stdout).map_err(|error| Fault::Failed(error.to_string())),
        Some(3) => Err(Fault::Refused(complaint)),
        _ => Err(Fault::Failed(format!("{}: {complaint}", output.status))),
    }
}
