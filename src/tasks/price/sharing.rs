//! Which trades share their paths.
//!
//! Trades on the same assets and dates differ only in their payoffs, so one walk serves them all, and their errors cancel
//! where their risks do. A trade stays alone if sharing would cost it the method that it needs.

use crate::contracts::book::Holding;
use crate::market::time::SAME_TIME;
use crate::samplers::path::trade::Trade;

/// A trade walks at most this many times its own dates, or than a few.
const MOST_DETOUR: usize = 2;
const FEW_DATES: usize = 4;

/// One trade of a request, and the facts that decide whose paths it can share.
pub struct Candidate {
    /// Its place in the request.
    pub place: usize,
    pub holding: Holding,
    /// The places of its assets.
    pub assets: Vec<usize>,
    /// Equal for trades that one sampler can hold, and absent for one that stays alone.
    pub kind: Option<String>,
    /// Those of its events, or else its horizon.
    pub dates: Vec<f64>,
    pub horizon: f64,
}

impl Candidate {
    pub fn alone(place: usize, holding: Holding, assets: Vec<usize>) -> Self {
        Self { place, holding, assets, kind: None, dates: vec![], horizon: 0.0 }
    }

    /// `needs_horizon` says that a payoff on the final price would lose much by not being a conditional expectation.
    pub fn new(place: usize, holding: Holding, Trade { process, profile, .. }: &Trade, needs_horizon: bool) -> Self {
        let (timeline, assets) = (&profile.timeline, Vec::from_iter(process.assets.iter().map(|asset| asset.place)));
        let is_tied = !timeline.observations.is_empty() || timeline.is_terminal() && needs_horizon;
        let observed = (is_tied.then_some(timeline.horizon), &timeline.observations, timeline.events.is_empty());
        let kind = (&assets, observed, profile.integrals, profile.roughness);
        let can_share = profile.right.is_none() && timeline.horizon > 0.0;
        let dates = if timeline.events.is_empty() { vec![timeline.horizon] } else { timeline.events.clone() };
        Self { place, holding, kind: can_share.then(|| format!("{kind:?}")), dates, assets, horizon: timeline.horizon }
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
        match sets.last_mut() {
            Some(set) if candidate.kind.is_some() && set[0].kind == candidate.kind && set.len() < most && is_near => {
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
