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

/// glibc has an `exp` and a `log` for CPUs with fused multiply-adds, and others for those without.
#[test]
#[cfg(all(target_env = "gnu", target_arch = "x86_64"))]
fn a_calibration_has_the_same_bits_whichever_maths_library_the_cpu_gets() {
    let quote = |at: u32| {
        let call = json!({"type": "european", "option": "call", "strike": 60.0 + 0.08 * f64::from(at), "maturity": 1});
        json!({"product": call, "implied_volatility": 0.2 + 5e-5 * f64::from(at)})
    };
    let request = json!({"model": small(1)["model"], "quotes": Value::from_iter((0..1000).map(quote)), "seed": 1});
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, request.to_string()).unwrap();
    let [usual, without_fma] = ["", "glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4"].map(|cpu| {
        crate::support::process::telescope(&["calibrate"]).arg(file.path()).env("GLIBC_TUNABLES", cpu).output().unwrap()
    });
    assert!(usual.status.success(), "{usual:?}");
    assert!(usual.stdout == without_fma.stdout, "the fits differ");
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
