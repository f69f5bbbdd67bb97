//! Which trades share their paths.
//!
//! Trades on the same assets and dates differ only in their payoffs, so one walk serves them all, and their errors cancel
//! where their risks do. A trade stays alone if sharing would cost it the method that it needs.

use sha2::{Digest, Sha256};

use crate::contracts::book::Holding;
use crate::market::time::SAME_TIME;
use crate::samplers::path::trade::Trade;

/// A trade walks at most this many times its own dates, or than a few.
const MOST_DETOUR: usize = 2;
const FEW_DATES: usize = 4;
/// The trades of one set have at most these [bytes](Trade::bytes) between them, unless there is only one.
const MOST_SHARED_BYTES: usize = 2 << 20;
/// The most differences in one run, and the most bytes that their scenarios may take unless there is only one.
const MOST_DIFFERENCES: usize = 32;
const DIFFERENCES_BYTES: usize = 128 << 20;
/// The most scenarios that a difference walks, but for a spot's.
pub const SCENARIOS: usize = 4;

/// How many differences share a run of trades that have these [bytes](Trade::bytes).
pub fn differences_in_run(bytes: usize) -> usize {
    (DIFFERENCES_BYTES / (SCENARIOS * bytes.max(1))).clamp(1, MOST_DIFFERENCES)
}

/// One trade of a request, and the facts that decide whose paths it can share.
pub struct Candidate {
    /// Its place in the request.
    pub place: usize,
    pub holding: Holding,
    /// The places of its assets.
    pub assets: Vec<usize>,
    /// Equal for trades that one sampler can hold, and absent for one that stays alone.
    pub kind: Option<[u8; 32]>,
    /// Those of its events, or else its horizon.
    pub dates: Vec<f64>,
    pub horizon: f64,
    pub bytes: usize,
    pub has_right: bool,
}

impl Candidate {
    pub fn alone(place: usize, holding: Holding, assets: Vec<usize>) -> Self {
        Self { place, holding, assets, kind: None, dates: vec![], horizon: 0.0, bytes: 0, has_right: false }
    }

    /// `needs_horizon` says that a payoff on the final price would lose much by not being a conditional expectation.
    pub fn new(place: usize, holding: Holding, trade: &Trade, needs_horizon: bool) -> Self {
        let (Trade { process, profile, .. }, bytes) = (trade, trade.bytes());
        let (timeline, assets) = (&profile.timeline, Vec::from_iter(process.assets.iter().map(|asset| asset.place)));
        let is_tied = !timeline.observations.is_empty() || timeline.is_terminal() && needs_horizon;
        let observed = (is_tied.then_some(timeline.horizon), &timeline.observations, timeline.events.is_empty());
        let kind = (&assets, observed, profile.integrals, profile.roughness);
        let can_share = profile.right.is_none() && timeline.horizon > 0.0 && 2 * bytes <= MOST_SHARED_BYTES;
        let dates = if timeline.events.is_empty() { vec![timeline.horizon] } else { timeline.events.clone() };
        // A watch on many dates is long in words, and every trade of a book keeps its kind.
        let kind = can_share.then(|| Sha256::digest(format!("{kind:?}")).into());
        Self {
            place,
            holding,
            kind,
            dates,
            assets,
            horizon: timeline.horizon,
            bytes,
            has_right: profile.right.is_some(),
        }
    }
}

/// The candidates in sets of at most `most`, each of which can share its paths.
pub fn sets<'a>(candidates: impl IntoIterator<Item = &'a Candidate>, most: usize) -> Vec<Vec<&'a Candidate>> {
    let mut sorted = Vec::from_iter(candidates);
    sorted.sort_by(|a, b| a.kind.cmp(&b.kind).then(a.dates.partial_cmp(&b.dates).expect("dates are finite")));
    let (mut sets, mut dates, mut fewest) = (Vec::<Vec<&Candidate>>::new(), Vec::new(), 0);
    for candidate in sorted {
        dates.extend(&candidate.dates);
        dates.sort_by(f64::total_cmp);
        dates.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        fewest = candidate.dates.len().min(fewest);
        let is_near = dates.len() <= MOST_DETOUR * fewest.max(FEW_DATES);
        let has_room = |set: &[&Candidate]| {
            set.len() < most && set.iter().map(|each| each.bytes).sum::<usize>() + candidate.bytes <= MOST_SHARED_BYTES
        };
        match sets.last_mut() {
            Some(set) if candidate.kind.is_some() && set[0].kind == candidate.kind && is_near && has_room(set) => {
                set.push(candidate)
            }
            _ => {
                sets.push(vec![candidate]);
                (dates, fewest) = (candidate.dates.clone(), candidate.dates.len());
            }
        }
    }
    sets
}
