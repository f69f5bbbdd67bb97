//! An HTTP client that keeps its connection open.

use serde_json::Value;
use ureq::Agent;
use ureq::http::{HeaderMap, Request};

use super::{PATIENCE, wait_until};

#[derive(Clone)]
pub struct Client {
    pub address: String,
    agent: Agent,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Checks that this is the given error, and returns its body.
    #[track_caller]
    pub fn problem(&self, status: u16, code: &str) -> Value {
        assert_eq!((self.status, self.json()["code"].as_str()), (status, Some(code)), "{}", self.text);
        assert_eq!(self.header("content-type"), "application/problem+json");
        self.json()
    }

    #[track_caller]
    pub fn id(&self) -> String {
        self.json()["id"].as_str().unwrap_or_else(|| panic!("not a job: {self:?}")).into()
    }

    /// The result of a job that must have succeeded.
    #[track_caller]
    pub fn result(&self) -> Value {
        let mut job = self.json();
        assert_eq!((self.status, job["status"].as_str()), (200, Some("succeeded")), "{:.2000}", self.text);
        job["result"].take()
    }
}

impl Client {
    pub fn new(address: &str) -> Self {
        let config = Agent::config_builder().proxy(None).http_status_as_error(false).timeout_global(Some(PATIENCE));
        Self { address: address.into(), agent: config.build().into() }
    }

    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, ureq::Error> {
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let response =
            if method == "POST" { self.agent.run(request.body(body)?) } else { self.agent.run(request.body(())?) };
        let (head, mut body) = response?.into_parts();
        let text = String::from_utf8_lossy(&body.read_to_vec()?).into();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, text })
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        self.try_send(method, path, headers, body).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], b"")
    }

    #[track_caller]
    pub fn post(&self, path: &str, request: &Value) -> Reply {
        self.send("POST", path, &[], request.to_string().as_bytes())
    }

    #[track_caller]
    pub fn price(&self, request: &Value) -> Value {
        self.post("/v1/prices?wait=100", request).result()
    }

    /// Creates a price job without waiting, and returns its id.
    #[track_caller]
    pub fn submit(&self, request: &Value) -> String {
        self.post("/v1/prices?wait=0", request).id()
    }

    pub fn job(&self, id: &str) -> Value {
        self.get(&format!("/v1/jobs/{id}")).json()
    }

    pub fn finished(&self, id: &str) -> Reply {
        self.get(&format!("/v1/jobs/{id}?wait=100"))
    }

    pub fn cancel(&self, id: &str) -> Reply {
        self.send("POST", &format!("/v1/jobs/{id}/cancel"), &[], b"")
    }

    #[track_caller]
    pub fn wait_for_status(&self, id: &str, status: &str) {
        wait_until(status, || self.job(id)["status"] == status);
    }

    /// The metrics that `/metrics` shows with no HELP line.
    pub fn undescribed_metrics(&self) -> Vec<String> {
        let text = self.get("/metrics").text;
        let names = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
        names.filter(|name| !text.contains(&format!("# HELP {name} "))).map(String::from).collect()
    }

    /// A series of `/metrics`, written with its labels; 0 if it is not there yet.
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.get("/metrics").text;
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
    }
}
