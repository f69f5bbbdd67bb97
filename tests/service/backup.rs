//! `telescope backup`, and serving from its copy.

use std::path::Path;
use std::sync::Mutex;
use std::thread;

use tempfile::TempDir;

use crate::support::process::{run, telescope};
use crate::support::requests::{bits, endless, small};
use crate::support::server::Server;
use crate::support::wait_until;
use crate::with_sql;

/// The exit code, and what was printed.
fn back_up(database: &Path, copy: &Path) -> (Option<i32>, String) {
    let output = run(&["backup", copy.to_str().unwrap(), "--database", database.to_str().unwrap()], b"");
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_backup_taken_under_load_restores_every_job_acknowledged_before_it() {
    let (mut server, folder) = (Server::start(&["--threads", "1"]), TempDir::new().unwrap());
    let (client, acknowledged) = (server.clone(), Mutex::new(Vec::new()));
    let (unfinished, expected) = (server.submit(&endless()), bits(server.price(&small(1))));
    let (copy, body) = (folder.path().join("telescope.db"), small(1).to_string());
    let (before, outcome) = thread::scope(|scope| {
        for path in ["/v1/prices", "/v1/prices", "/v1/prices?wait=0.001"] {
            scope.spawn(|| {
                while let Ok(reply) = client.try_send("POST", path, &[], body.as_bytes()) {
                    acknowledged.lock().unwrap().extend((reply.status != 429).then(|| reply.id()));
                }
            });
        }
        wait_until("some jobs", || acknowledged.lock().unwrap().len() >= 300);
        let before = acknowledged.lock().unwrap().clone();
        let outcome = back_up(&server.database(), &copy);
        server.process.kill();
        (before, outcome)
    });
    assert_eq!(outcome, (Some(0), String::new()));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1, "the copy is one file");
    let check = "CREATE TEMP TABLE findings (text CHECK (text = 'ok'));
                 INSERT INTO findings SELECT * FROM pragma_integrity_check";
    with_sql(&copy, check, || ());

    let restored = Server::start_in(folder, telescope(&[]), &["--threads", "1"]);
    before.iter().for_each(|id| assert_eq!(bits(restored.finished(id).result()), expected));
    restored.wait_for_status(&unfinished, "running");
}

#[test]
fn a_backup_overwrites_nothing_and_leaves_nothing_when_it_fails() {
    let folder = TempDir::new().unwrap();
    let [missing, notes, copy] = ["missing.db", "notes.txt", "copy.db"].map(|name| folder.path().join(name));
    std::fs::write(&notes, "these are notes, and no database").unwrap();
    let server = Server::start(&[]);
    for (database, copy, reason) in [
        (&missing, &copy, "no such database"),
        (&notes, &copy, "not a database"),
        (&server.database(), &notes, "that file exists"),
    ] {
        let (code, message) = back_up(database, copy);
        assert!(code == Some(1) && message.contains(reason), "{message}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    assert_eq!(std::fs::read_to_string(notes).unwrap(), "these are notes, and no database");
}
