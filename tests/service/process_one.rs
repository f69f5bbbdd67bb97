//! Each command as process 1 of a container, where a signal with no handler does nothing.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::process::BINARY;
use crate::support::wait_for;
use crate::with_sql;

struct Container(Child);

impl Drop for Container {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Runs a command whose input never ends and whose output is never read, and signals it until it ends.
fn exit_code(arguments: &[&str], signal: i32, folder: &TempDir) -> i32 {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--pid", "--kill-child", BINARY]).args(arguments).current_dir(folder);
    let mut container =
        Container(unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let children = format!("/proc/{0}/task/{0}/children", container.0.id());
    let status = wait_for(arguments[0], || {
        let child = std::fs::read_to_string(&children).unwrap_or_default();
        Command::new("sh").args(["-c", &format!("kill -{signal} {child}")]).output().unwrap();
        container.0.try_wait().unwrap()
    });
    status.code().unwrap()
}

#[test]
#[ignore = "needs unshare, and the right to make a namespace"]
fn every_command_ends_on_sigterm_and_ctrl_c() {
    let (folder, silent) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let silent = silent.local_addr().unwrap().to_string();
    let locked = folder.path().join("locked.db");
    std::fs::write(&locked, "").unwrap();
    for signal in [2, 15] {
        let code = |arguments: &[&str]| exit_code(arguments, signal, &folder);
        for command in ["price", "risk", "flow", "pilot", "calibrate"] {
            assert_eq!(code(&[command, "-"]), 128 + signal);
        }
        assert_eq!([code(&["openapi"]), code(&["healthcheck", "--listen", &silent])], [128 + signal; 2]);
        // Once these have started, they end by themselves.
        for service in [["serve", "--listen", "127.0.0.1:0"], ["worker", "--nats", &silent]] {
            assert!([0, 128 + signal].contains(&code(&service)));
        }
        with_sql(&locked, "BEGIN EXCLUSIVE", || {
            assert!([1, 128 + signal].contains(&code(&["backup", "copy.db", "--database", "locked.db"])));
        });
    }
    let names = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    assert_eq!(names.filter(|name| name.contains("backup") || name.contains("copy")).count(), 0);
}
