//! The commands that need no server.

use serde_json::{Value, json};

use crate::support::process::run;
use crate::support::requests::{bits, example, small};
use crate::support::server::Server;

#[test]
fn each_command_prints_what_its_route_returns() {
    let server = Server::start(&[]);
    for (command, route, name) in [
        ("price", "/v1/prices", "asian"),
        ("book", "/v1/books", "book"),
        ("risk", "/v1/risks", "risk"),
        ("flow", "/v1/flows", "flow"),
        ("pilot", "/v1/pilots", "pilot"),
        ("calibrate", "/v1/calibrations", "calibration"),
    ] {
        let reply = server.post(route, &example(name));
        let output = run(&[command, "-", "--threads", "3"], reply.json()["request"].to_string().as_bytes());
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        assert_eq!(bits(serde_json::from_slice::<Value>(&output.stdout).unwrap()), bits(reply.result()));
    }
}

#[test]
fn exit_codes_tell_bad_arguments_from_bad_requests() {
    let mut request = small(1);
    request["model"]["volatility"] = json!("20%");
    request["\u{1b}[2J"] = json!(1);
    let refused = run(&["price", "-"], request.to_string().as_bytes());
    let message = String::from_utf8(refused.stderr).unwrap();
    assert_eq!((refused.status.code(), refused.stdout.len()), (Some(3), 0));
    assert!(message.contains("\n  /model/volatility: ") && !message.contains('\u{1b}'), "{message}");
    assert_eq!(run(&["price", "no-such-file.json"], b"").status.code(), Some(3));
    assert_eq!(run(&["price"], b"").status.code(), Some(2));
    assert_eq!(run(&["worker"], b"").status.code(), Some(2));
    assert_eq!(run(&["serve", "--retention", "7"], b"").status.code(), Some(2));
}

#[test]
fn healthcheck_follows_the_server() {
    let mut server = Server::start(&[]);
    let check = |server: &Server| run(&["healthcheck", "--listen", &server.address], b"").status.code();
    assert_eq!(check(&server), Some(0));
    server.process.terminate();
    assert_eq!(check(&server), Some(1));
}
