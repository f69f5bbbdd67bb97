//! `telescope serve` on a free port, with a database of its own.

use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::client::Client;
use super::process::{Process, telescope};

pub struct Server {
    pub process: Process,
    client: Client,
    arguments: Vec<String>,
    folder: TempDir,
}

impl Server {
    pub fn start(arguments: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), telescope(&[]), arguments)
    }

    /// `launcher` runs the binary. The database is `telescope.db` in `folder`.
    pub fn start_in(folder: TempDir, launcher: Command, arguments: &[&str]) -> Self {
        let arguments: Vec<_> = arguments.iter().map(|&argument| argument.into()).collect();
        let (process, client) = launch(launcher, &folder, &arguments);
        Self { process, client, arguments, folder }
    }

    /// Kills the process if it still runs, and starts another on the same database and a new port.
    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, self.client) = launch(telescope(&[]), &self.folder, &self.arguments);
    }

    pub fn database(&self) -> PathBuf {
        self.folder.path().join("telescope.db")
    }
}

fn launch(mut launcher: Command, folder: &TempDir, arguments: &[String]) -> (Process, Client) {
    let mut process =
        Process::start(launcher.current_dir(folder).args(["serve", "--listen", "127.0.0.1:0"]).args(arguments));
    let rest = process.logged_after(r#""url":"http://"#);
    (process, Client::new(rest.split('"').next().unwrap()))
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
