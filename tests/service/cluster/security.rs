//! Passwords and TLS reach the broker, and secrets stay out of the logs.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{ALONE, job};
use crate::support::nats::{Nats, WORKER_TASKS, worker};
use crate::support::process::run;
use crate::support::requests::bits;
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

/// A NATS JWT in which `issuer` says `claims` of `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = json!(2);
    let body = json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let parts =
        [json!({"typ": "JWT", "alg": "ed25519-nkey"}), body].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let text = parts.join(".");
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(text.as_bytes()).unwrap()))
}

#[test]
#[ignore = "needs nats-server"]
fn a_credentials_file_that_allows_only_the_documented_subjects_is_enough() {
    let (operator, system, account) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account());
    let mut limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "imports": -1, "exports": -1});
    let system_jwt = jwt(&operator, &system, json!({"type": "account", "limits": limits}));
    // As a hosted account has them.
    limits["tiered_limits"] =
        json!({"R1": {"disk_storage": 1 << 24, "streams": 2, "consumer": 2, "max_bytes_required": true}});
    let nats = Nats::configured(&format!(
        "operator: {}\nsystem_account: {1}\nresolver: MEMORY\nresolver_preload {{ {1}: {system_jwt}, {2}: {3} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "limits": limits})),
    ));
    let (folder, user) = (TempDir::new().unwrap(), KeyPair::new_user());
    let seed = user.seed().unwrap();
    let credentials = |name: &str, issuer| {
        let subjects = json!({"allow": ["telescope.>", "_INBOX.>", "$JS.API.>", "$JS.ACK.>"]});
        let claims = json!({"type": "user", "pub": subjects, "sub": subjects, "subs": -1, "data": -1, "payload": -1});
        let block = |title, text| format!("-----BEGIN {title}-----\n{text}\n------END {title}------\n");
        let text = block("NATS USER JWT", jwt(issuer, &user, claims)) + &block("USER NKEY SEED", seed.clone());
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let (url, known, unknown) =
        (nats.url(), credentials("known", &account), credentials("unknown", &KeyPair::new_account()));

    let arguments = ["--nats", &url, "--nats-credentials", &known];
    let (server, helper) = (Server::start(&[&arguments[..], &["--threads", "1"]].concat()), worker(&arguments));
    wait_until("the worker", || server.metric("telescope_cluster_worker_threads") == 1.0);
    assert_eq!(bits(server.price(&job())), *ALONE);
    assert!(server.metric(WORKER_TASKS) > 0.0 && !(server.process.log() + &helper.log()).contains(&seed));

    worker(&["--nats", &url, "--nats-credentials", &unknown]).logged_after("authorization violation");
    std::fs::write(&unknown, "no credentials").unwrap();
    assert_eq!(run(&["worker", "--nats", &url, "--nats-credentials", &unknown], b"").status.code(), Some(2));
}
