//! A user's text cannot steer the screen that shows it.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::process::{BINARY, run};
use crate::support::requests::small;
use crate::support::server::Server;

/// A right-to-left override, a right-to-left isolate, a space of no width and a terminal's control sequence introducer.
const CONTROLS: [char; 4] = ['\u{202e}', '\u{2067}', '\u{200b}', '\u{9b}'];
const ID: &str = "é\u{202e}\u{2067}\u{200b}\u{9b}";
const SHOWN: &str = r"é\u202e\u2067\u200b\u009b";

fn book() -> Value {
    let call = json!({"type": "european", "option": "call", "strike": 100, "maturity": 1});
    json!({"model": small(1)["model"], "trades": [{"id": ID, "quantity": 1, "product": call}]})
}

#[track_caller]
fn assert_escaped(text: &[u8]) {
    let text = String::from_utf8_lossy(text);
    assert!(text.contains(SHOWN) && !text.contains(CONTROLS), "{text:?}");
}

#[test]
#[ignore = "needs util-linux's script, for a terminal"]
fn in_a_terminals_table() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, book().to_string()).unwrap();
    let command = format!("'{BINARY}' book '{}'", file.path().display());
    let table = Command::new("script").args(["--quiet", "--command", &command, "/dev/null"]).output().unwrap().stdout;
    assert!(String::from_utf8_lossy(&table).contains("standard error"), "it is no table");
    assert_escaped(&table);
}

#[test]
fn in_printed_json_which_keeps_its_meaning() {
    let printed = run(&["book", "-"], book().to_string().as_bytes()).stdout;
    assert_escaped(&printed);
    assert_eq!(serde_json::from_slice::<Value>(&printed).unwrap()["trades"][0]["id"], ID);
}

#[test]
fn in_a_refusal() {
    assert_escaped(&run(&["price", ID], b"").stderr);
    assert_escaped(&run(&["price", "-"], json!({ID: 1}).to_string().as_bytes()).stderr);
}

#[test]
fn in_a_report() {
    let server = Server::start(&[]);
    let id = server.post("/v1/books", &book()).id();
    assert_escaped(server.get(&format!("/v1/jobs/{id}/report")).text.as_bytes());
}

#[test]
fn in_the_log() {
    let mut server = Server::start(&[]);
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.write_all(format!("GET /{ID} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    assert_escaped(server.process.logged_after("answered").as_bytes());
}
