//! Passwords and TLS reach the broker, and secrets stay out of the logs.

use std::process::Command;

use tempfile::TempDir;

use crate::support::nats::{Nats, worker};
use crate::support::server::Server;
use crate::support::wait_until;

/// Starts a server and a worker with these arguments, and returns their logs once they have met.
fn meet(arguments: &[&str]) -> String {
    let (server, worker) = (Server::start(arguments), worker(arguments));
    wait_until("the worker", || server.metric("telescope_cluster_worker_threads") == 1.0);
    server.process.log() + &worker.log()
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_or_token_in_the_url_is_used_and_not_logged() {
    for (broker, login) in
        [(&["--user", "desk", "--pass", "p@ss-secret"][..], "desk:p%40ss-secret"), (&["--auth", "secret"], "secret")]
    {
        let nats = Nats::start(broker);
        assert!(!meet(&["--nats", &format!("nats://{login}@127.0.0.1:{}", nats.port)]).contains("secret"));
        let mut stranger = worker(&["--nats", &format!("nats://desk:wrong-secret@127.0.0.1:{}", nats.port)]);
        stranger.logged_after("authorization violation");
        assert!(!stranger.log().contains("secret"));
    }
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn mutual_tls_connects() {
    let folder = TempDir::new().unwrap();
    let new_certificate = |arguments: &str| {
        let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
        let output =
            Command::new("openssl").args(common.split(' ').chain(arguments.split(' '))).current_dir(&folder).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    };
    new_certificate("-subj /CN=authority -keyout ca.key -out ca.pem");
    new_certificate(
        "-subj /CN=peer -keyout peer.key -out peer.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let [ca, cert, key] = ["ca.pem", "peer.pem", "peer.key"].map(|file| folder.path().join(file).display().to_string());
    let nats = Nats::start(&["--tlsverify", "--tlscacert", &ca, "--tlscert", &cert, "--tlskey", &key]);
    meet(&[
        "--nats",
        &format!("tls://127.0.0.1:{}", nats.port),
        "--nats-ca",
        &ca,
        "--nats-cert",
        &cert,
        "--nats-key",
        &key,
    ]);
    assert!(nats.report("/connz?state=all").to_string().contains("tls_version"));
}
