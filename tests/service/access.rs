//! Keys, origins, and clients that would hold the server.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::PATIENCE;
use crate::support::process::run;
use crate::support::requests::small;
use crate::support::server::Server;

#[test]
fn a_key_guards_the_jobs_and_never_reaches_the_log() {
    let server = Server::start(&["--api-key", "first-secret,second-secret"]);
    let with = |authorization| server.send("GET", "/v1/jobs", &[("authorization", authorization)], b"");
    for wrong in
        ["Bearer first-secre", "Bearer first-secret,second-secret", "Bearer ", "Basic first-secret", "first-secret"]
    {
        with(wrong).problem(401, "unauthorized");
    }
    assert_eq!([with("Bearer first-secret").status, with("bearer second-secret").status], [200, 200]);
    for path in ["/v1/jobs?key=first-secret", "/v1/jobs/x", "/v1/jobs/x/report", "/v1/jobs/x/events", "/metrics"] {
        assert_eq!(server.get(path).header("www-authenticate"), "Bearer", "{path}");
    }
    server.post("/v1/prices", &small(1)).problem(401, "unauthorized");
    for path in ["/", "/docs", "/openapi.json", "/healthz", "/readyz"] {
        assert_eq!(server.get(path).status, 200, "{path}");
    }
    let log = server.process.log();
    assert!(log.contains(r#""status":401"#) && !log.contains("secre"));
}

#[test]
fn listening_beyond_loopback_needs_a_key_or_a_flag() {
    let output = run(&["--listen", "0.0.0.0:0"], b"");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("--allow-unauthenticated"));
    assert_eq!(run(&["--listen", "127.0.0.1:0", "--api-key", ""], b"").status.code(), Some(2));
}

#[test]
fn pages_of_other_sites_are_refused_unless_configured() {
    let server = Server::start(&["--allow-origin", "https://Desk.example/"]);
    let from = |origin: &str| server.send("POST", "/v1/prices", &[("origin", origin)], small(1).to_string().as_bytes());
    for origin in ["https://other.example", "https://desk.example.other.example", "http://127.0.0.1:1", "null"] {
        from(origin).problem(403, "origin_not_allowed");
    }
    assert_eq!(server.get("/v1/jobs").json()["jobs"].as_array().unwrap().len(), 0);
    assert_eq!(from(&format!("http://{}", server.address)).status, 200);
    assert_eq!(from("https://desk.example").header("access-control-allow-origin"), "https://desk.example");
}

#[test]
fn a_preflight_needs_no_key() {
    let server = Server::start(&["--allow-origin", "https://desk.example", "--api-key", "secret"]);
    let asking = [
        ("origin", "https://desk.example"),
        ("access-control-request-method", "POST"),
        ("access-control-request-headers", "authorization"),
    ];
    let reply = server.send("OPTIONS", "/v1/prices", &asking, b"");
    assert_eq!((reply.status, reply.header("access-control-allow-headers")), (200, "authorization"));
}

#[test]
fn an_open_server_answers_only_to_local_names() {
    let named = |server: &Server, host| server.send("GET", "/v1/jobs", &[("host", host)], b"");
    let server = Server::start(&[]);
    named(&server, "rebound.example:8080").problem(403, "host_not_allowed");
    assert_eq!([named(&server, "localhost:8080").status, named(&server, "[::1]:8080").status], [200, 200]);
    assert_eq!(named(&Server::start(&["--allow-unauthenticated"]), "pricing.example").status, 200);
}

#[test]
fn idle_and_slow_clients_are_dropped() {
    let server = Server::start(&["--client-timeout", "500ms"]);
    let cases = [
        ("", ""),
        ("POST /v1/prices HTTP/1.1\r\nHo", ""),
        ("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n", "HTTP/1.1 200"),
        ("POST /v1/prices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{", "HTTP/1.1 408"),
    ];
    let sockets = cases.map(|(sent, expected)| {
        let mut socket = TcpStream::connect(&server.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE / 6)).unwrap();
        socket.write_all(sent.as_bytes()).unwrap();
        (socket, expected)
    });
    for (mut socket, expected) in sockets {
        let mut answer = String::new();
        socket.read_to_string(&mut answer).expect("the server closes the connection");
        assert_eq!(answer.get(..12).unwrap_or_default(), expected);
    }
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    let server = Server::start(&["--client-timeout", "500ms"]);
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.set_write_timeout(Some(PATIENCE / 6)).unwrap();
    let request = b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let error = std::iter::repeat_with(|| socket.write_all(request)).find_map(Result::err).unwrap();
    assert!(matches!(error.kind(), std::io::ErrorKind::ConnectionReset | std::io::ErrorKind::BrokenPipe), "{error}");
}
