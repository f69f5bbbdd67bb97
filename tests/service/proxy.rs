//! The server behind nginx.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::support::client::Client;
use crate::support::process::{Process, free_port};
use crate::support::requests::{endless, small};
use crate::support::server::Server;
use crate::support::{PATIENCE, wait_until};

const PLAIN: &str = "location /telescope/ { proxy_pass http://127.0.0.1:8080/; }";

struct Nginx {
    client: Client,
    _process: Process,
    _folder: TempDir,
}

impl Nginx {
    fn start(location: &str, server: &Server) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", free_port()));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|use_| format!("{use_}_temp_path .;"));
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {} server {{ listen {address}; {} }} }}",
            temporary.concat(),
            location.replace("127.0.0.1:8080", &server.address)
        );
        std::fs::write(folder.path().join("nginx.conf"), configuration).unwrap();
        let process =
            Process::start(Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()));
        wait_until("nginx", || TcpStream::connect(&address).is_ok());
        Self { client: Client::new(&address), _process: process, _folder: folder }
    }
}

#[test]
#[ignore = "needs nginx"]
fn the_documented_configuration_works() {
    let manual = include_str!("../../docs/deployment.md");
    let location = manual.split("```nginx").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let server = Server::start(&["--api-key", "secret", "--threads", "1"]);
    let nginx = Nginx::start(location, &server);
    let (key, host) = (("authorization", "Bearer secret"), ("host", "desk.example:8000"));
    let from = |origin, body: &[u8]| {
        nginx.client.send("POST", "/telescope/v1/prices?wait=0", &[key, host, ("origin", origin)], body)
    };
    let mut body = endless().to_string().into_bytes();
    from("http://other.example", &body).problem(403, "origin_not_allowed");
    body.resize(32 << 20, b' ');
    nginx.client.send("POST", "/telescope/v1/prices", &[], &body).problem(401, "unauthorized");
    let created = from("http://desk.example:8000", &body);
    assert_eq!(nginx.client.send("GET", created.header("location"), &[key], b"").id(), created.id());
}

#[test]
#[ignore = "needs nginx"]
fn a_plain_proxy_pass_admits_the_servers_own_pages_and_no_others() {
    let (keyed, open) = (Server::start(&["--api-key", "secret"]), Server::start(&[]));
    let (keyed, open) = (Nginx::start(PLAIN, &keyed), Nginx::start(PLAIN, &open));
    let (key, own_page) = (("authorization", "Bearer secret"), ("x-telescope-page", "1"));
    let (named, numbered) = (("origin", "http://desk.example"), ("origin", "http://192.0.2.1"));
    let post = |nginx: &Nginx, headers: &[_]| {
        nginx.client.send("POST", "/telescope/v1/prices", headers, small(1).to_string().as_bytes())
    };
    post(&keyed, &[key, named, own_page]).result();
    assert_eq!(keyed.client.send("GET", "/telescope/playground/playground.js", &[named], b"").status, 200);

    // Another site's page can send no such header unless its preflight passes.
    post(&keyed, &[key, named]).problem(403, "origin_not_allowed");
    let asking =
        [named, ("access-control-request-method", "POST"), ("access-control-request-headers", "x-telescope-page")];
    keyed.client.send("OPTIONS", "/telescope/v1/prices", &asking, b"").problem(403, "origin_not_allowed");

    // With no key, a name may be one that another site has pointed at the proxy.
    post(&open, &[numbered, own_page]).result();
    post(&open, &[named, own_page]).problem(403, "origin_not_allowed");
}

#[test]
#[ignore = "needs nginx"]
fn events_pass_a_plain_proxy_pass_as_they_happen() {
    let server = Server::start(&["--threads", "1", "--max-running", "1"]);
    let nginx = Nginx::start(PLAIN, &server);
    // A job that waits has too few events to fill a buffer.
    let [_, waiting] = [(); 2].map(|()| server.submit(&endless()));
    let mut socket = TcpStream::connect(&nginx.client.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE / 6)).unwrap();
    write!(socket, "GET /telescope/v1/jobs/{waiting}/events HTTP/1.0\r\n\r\n").unwrap();
    assert!(BufReader::new(socket).lines().any(|line| line.unwrap() == "event: progress"));
}
