//! Getting a sampler to the workers. A portfolio's spec can be longer than the broker lets a message be.

use std::collections::VecDeque;

use async_nats::{Error, Subscriber};
use futures_util::StreamExt;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::broker::Broker;
use super::wire::{Spec, Task};
use crate::estimators::sampler::Source;
use crate::samplers::SamplerSpec;

const MAX_INLINE_BYTES: usize = 4096;
/// A worker keeps the samplers of this many recent rounds.
const KEPT_SOURCES: usize = 16;

pub(super) fn describe(text: &str) -> Spec {
    if text.len() <= MAX_INLINE_BYTES {
        Spec::Inline(text.into())
    } else {
        Spec::Held { sha256: Sha256::digest(text).into(), bytes: text.len() }
    }
}

/// Answers each request, which is an offset, with as much of `text` from there as a message holds.
pub(super) async fn serve(broker: &Broker, mut requests: Subscriber, text: &str) {
    while let Some(request) = requests.next().await {
        let rest =
            serde_json::from_slice(&request.payload).ok().and_then(|offset: usize| text.as_bytes().get(offset..));
        if let Some(asker) = request.reply
            && let Some(piece) = rest.and_then(|rest| rest.chunks(broker.client.max_payload()).next())
        {
            broker.client.publish(asker, piece.to_vec().into()).await.ok();
        }
    }
}

/// A worker's samplers, most recently used first.
#[derive(Default)]
pub(super) struct Sources(Mutex<VecDeque<(Spec, Source)>>);

impl Sources {
    pub async fn get(&self, broker: &Broker, task: &Task) -> Result<Source, Error> {
        // The lock is held throughout, so that a worker's threads fetch and build each sampler once between them.
        let mut kept = self.0.lock().await;
        let source = match kept.iter().position(|(spec, _)| *spec == task.spec).and_then(|at| kept.remove(at)) {
            Some((_, source)) => source,
            None => {
                let text = fetch(broker, task).await?;
                let build = move || serde_json::from_slice::<SamplerSpec>(&text).map(|spec| spec.build());
                tokio::task::spawn_blocking(build).await??
            }
        };
        kept.push_front((task.spec.clone(), source.clone()));
        kept.truncate(KEPT_SOURCES);
        Ok(source)
    }
}

async fn fetch(broker: &Broker, task: &Task) -> Result<Vec<u8>, Error> {
    let (sha256, bytes) = match &task.spec {
        Spec::Inline(text) => return Ok(text.clone().into()),
        Spec::Held { sha256, bytes } => (sha256, *bytes),
    };
    let mut text = Vec::new();
    while text.len() < bytes {
        let piece =
            broker.client.request(broker.subject("specs", &task.session), text.len().to_string().into()).await?;
        if piece.payload.is_empty() {
            break;
        }
        text.extend_from_slice(&piece.payload);
    }
    if Sha256::digest(&text)[..] == sha256[..] { Ok(text) } else { Err("the spec arrived damaged".into()) }
}
