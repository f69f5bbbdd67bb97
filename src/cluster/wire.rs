//! The messages between a server and its workers. They belong to an engine version, and may change with it.

use serde::{Deserialize, Serialize};

use crate::estimators::batch::{Span, Tally};

/// Some spans to compute.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    /// Names the subjects for the reply, the spec, and the withdrawal.
    pub session: String,
    pub number: usize,
    pub spec: Spec,
    pub spans: Vec<Span>,
}

/// The text from which to build the sampler.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Spec {
    Inline(String),
    /// Too long to repeat in every task. A worker asks the server for it once.
    Held {
        sha256: [u8; 32],
        bytes: usize,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    pub number: usize,
    /// A tally for each span, or why there are none.
    pub tallies: Result<Vec<Tally>, String>,
    /// How long the worker took.
    pub micros: u64,
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("a message is plain data")
}
