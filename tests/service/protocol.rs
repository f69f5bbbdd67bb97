//! What HTTP itself asks of a server.

use std::io::{Read, Write};
use std::net::TcpStream;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::requests::{bits, endless, small};
use crate::support::server::Server;
use crate::support::{PATIENCE, wait_until};

const MAX_BODY_BYTES: usize = 32 << 20;

/// Sends all of a request before it reads any of the reply, as most clients do.
fn exchange(server: &Server, head: &str, body: &[u8]) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(&server.address).unwrap(), String::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(head.as_bytes()).and_then(|()| socket.write_all(body)).expect("the server takes it all");
    socket.read_to_string(&mut reply).unwrap();
    reply
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_client_that_is_still_sending_gets_its_refusal() {
    let server = Server::start(&["--api-key", "secret"]);
    let body = vec![b' '; 2 * MAX_BODY_BYTES];
    let (key, length) = ("Authorization: Bearer secret\r\n", format!("Content-Length: {}\r\n\r\n", body.len()));
    let chunked = format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", body.len());
    for (path, key, framing, status) in [
        ("/v1/prices", "", &length, 401),
        ("/v1/prices", key, &length, 413),
        ("/v1/prices", key, &chunked, 413),
        ("/v1/price", key, &length, 404),
        ("/v1/prices?wait=long", key, &length, 422),
    ] {
        let reply = exchange(&server, &format!("POST {path} HTTP/1.1\r\nHost: localhost\r\n{key}{framing}"), &body);
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")) && reply.contains("connection: close"), "{reply}");
    }
    let read_whole = server.send("POST", "/v1/prices", &[("authorization", "Bearer secret")], b"{}");
    assert_eq!((read_whole.status, read_whole.header("connection")), (422, ""));
}

#[test]
fn a_refused_client_cannot_send_for_ever() {
    let server = Server::start(&["--client-timeout", "300ms"]);
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.write_all(b"POST /v1/prices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n").unwrap();
    wait_until("the server to close", || socket.write_all(&[b' '; 1000]).is_err());
}

#[test]
fn the_request_line_and_headers_may_have_64_kib_and_no_more() {
    let server = Server::start(&[]);
    let status = |length: usize| {
        let (start, end) = ("GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nPadding: ", "\r\n\r\n");
        let head = format!("{start}{}{end}", "x".repeat(length - start.len() - end.len()));
        exchange(&server, &head, b"")[9..12].to_owned()
    };
    assert_eq!([64 << 10, (64 << 10) + 1, 100 << 10, 20 << 20].map(status), ["200", "431", "431", "431"]);
    let series = r#"telescope_http_broken_connections_total{reason="headers_too_large"}"#;
    wait_until("the refusals to be counted", || server.metric(series) == 3.0);
}

#[test]
fn a_gzipped_body_is_read_up_to_the_limit_after_decompression() {
    let server = Server::start(&[]);
    let send = |coding, body: &[u8]| server.send("POST", "/v1/prices", &[("content-encoding", coding)], body);
    let (mut plain, expected) = (small(1).to_string().into_bytes(), bits(server.price(&small(1))));
    let (whole, in_two_parts) = (gzip(&plain), [gzip(&plain[..20]), gzip(&plain[20..])].concat());
    for (coding, body) in [("gzip", &whole), ("X-GZIP", &whole), ("gzip", &in_two_parts), ("identity", &plain)] {
        assert_eq!(bits(send(coding, body).result()), expected);
    }
    for (coding, body) in [("gzip", &plain[..]), ("gzip", &whole[..whole.len() - 1])] {
        assert!(send(coding, body).problem(400, "malformed_json").to_string().contains("Content-Encoding"));
    }
    for coding in ["br", "gzip, gzip"] {
        let refused = send(coding, &whole);
        refused.problem(415, "unsupported_encoding");
        assert_eq!(refused.header("accept-encoding"), "gzip");
    }
    plain.resize(MAX_BODY_BYTES, b' ');
    assert_eq!(bits(send("gzip", &gzip(&plain)).result()), expected);
    plain.push(b' ');
    send("gzip", &gzip(&plain)).problem(413, "body_too_large");
}

#[test]
fn a_client_that_has_had_the_last_event_is_told_not_to_return() {
    let server = Server::start(&[]);
    let path = format!("/v1/jobs/{}/events", server.post("/v1/prices", &small(1)).id());
    let events = server.get(&path);
    let id = events.text.lines().find_map(|line| line.strip_prefix("id: ")).expect("the last event has an id");
    assert_eq!(server.send("GET", &path, &[("last-event-id", id)], b"").status, 204);
    assert_eq!(events.header("x-accel-buffering"), "no");
}

#[test]
fn a_quoted_idempotency_key_is_the_same_key() {
    let server = Server::start(&[]);
    let job =
        |key: &str| server.send("POST", "/v1/prices", &[("idempotency-key", key)], small(1).to_string().as_bytes());
    let longest = "k".repeat(255);
    for (bare, quoted) in [("k", r#""k""#), (r#"a"b\c"#, r#""a\"b\\c""#), (&longest, &format!(r#""{longest}""#))] {
        assert_eq!(job(quoted).id(), job(bare).id());
    }
    assert_ne!(job(r#""k"#).id(), job("k").id());
}

#[test]
fn a_location_starts_with_the_prefix_that_a_proxy_names() {
    let server = Server::start(&["--threads", "1"]);
    for (given, used) in [("/a/b", "/a/b"), ("/a/", "/a"), ("/", ""), ("//other.example", ""), (r"/\other.example", "")]
    {
        let headers = [("x-forwarded-prefix", given)];
        let reply = server.send("POST", "/v1/prices?wait=0", &headers, endless().to_string().as_bytes());
        assert_eq!(reply.header("location"), format!("{used}/v1/jobs/{}", reply.id()));
    }
}
