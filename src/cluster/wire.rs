//! The messages between a server and its workers. They belong to an engine version, and may change with it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::estimators::batch::{Span, Tally};

/// No piece's label is longer than this, with its line break.
const LABEL_BYTES: usize = 160;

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
    /// A tally for each span, or why there are none.
    pub tallies: Result<Vec<Tally>, String>,
    /// How long the worker took.
    pub micros: u64,
}

impl Reply {
    /// The messages that carry the reply to task `number`, none longer than `max_payload`. Each is a line that holds its
    /// label, and then some of the reply's text.
    pub fn pieces(&self, number: usize, max_payload: usize) -> Vec<Vec<u8>> {
        let (text, reply) = (encode(self), Uuid::now_v7().as_u128());
        let size = max_payload.saturating_sub(LABEL_BYTES).max(1);
        let piece = |offset: usize| {
            let label = encode(&Label { number, reply, offset, total: text.len() });
            [&label, &b"\n"[..], &text[offset..text.len().min(offset + size)]].concat()
        };
        (0..text.len()).step_by(size).map(piece).collect()
    }
}

/// Where a piece of a reply belongs. The broker keeps the order of one worker's messages.
#[derive(Serialize, Deserialize)]
pub(super) struct Label {
    /// The task's.
    pub number: usize,
    /// Keeps apart the pieces of two workers that answer the same task.
    pub reply: u128,
    pub offset: usize,
    /// The bytes of the reply's whole text.
    pub total: usize,
}

impl Label {
    /// A message's label, and the text after it.
    pub fn split(message: &[u8]) -> Option<(Self, &[u8])> {
        let end = message.iter().position(|&byte| byte == b'\n')?;
        Some((serde_json::from_slice(&message[..end]).ok()?, &message[end + 1..]))
    }
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("a message is plain data")
}
