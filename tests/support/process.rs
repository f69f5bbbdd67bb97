//! A child process with a log, which does not outlive its test.

use std::collections::HashMap;
use std::fs::DirEntry;
use std::io::Write;
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use tempfile::NamedTempFile;

use super::wait_for;

pub const BINARY: &str = env!("CARGO_BIN_EXE_telescope");

/// The binary, with none of the developer's settings.
pub fn telescope(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear().args(arguments);
    command
}

/// Runs the binary to its end.
pub fn run(arguments: &[&str], input: &[u8]) -> Output {
    let mut child =
        telescope(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.reopen().unwrap()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program())), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into()
    }

    /// Waits for a whole line with `marker` in it, and returns what follows the marker.
    pub fn logged_after(&mut self, marker: &str) -> String {
        wait_for(marker, || {
            let ended = self.child.try_wait().unwrap();
            let found = self.log().split_once(marker).and_then(|(_, rest)| Some(rest.split_once('\n')?.0.to_owned()));
            assert!(found.is_some() || ended.is_none(), "it ended without logging {marker}");
            found
        })
    }

    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]).status();
        assert!(sent.unwrap().success());
    }

    /// kill -9.
    pub fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap())
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        self.exit_status()
    }

    /// The time that its living threads have spent on a core. Linux only.
    pub fn cpu_seconds(&self) -> f64 {
        self.thread_seconds().values().sum()
    }

    /// The same for each thread, by its name and id.
    pub fn thread_seconds(&self) -> HashMap<String, f64> {
        let read = |thread: DirEntry| {
            let [name, statistics] =
                ["comm", "schedstat"].map(|file| std::fs::read_to_string(thread.path().join(file)));
            let nanos: f64 = statistics.ok()?.split(' ').next()?.parse().ok()?;
            Some((format!("{} {}", name.ok()?.trim(), thread.file_name().display()), nanos / 1e9))
        };
        std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten().filter_map(read).collect()
    }

    /// Linux only.
    pub fn resident_megabytes(&self) -> f64 {
        self.megabytes("VmRSS:")
    }

    pub fn peak_megabytes(&self) -> f64 {
        self.megabytes("VmHWM:")
    }

    fn megabytes(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split(field).nth(1).unwrap().split_whitespace().next().unwrap().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().filter(|line| !line.contains("answered")).collect();
            eprintln!("--- the end of a log\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}

/// For a program that cannot pick its own port on loopback.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}
