//! The profile of a book, from those of its trades.
//!
//! They must have the same assets and the same observations, and if there are any of those the same horizon.

use super::book::Share;
use super::passes::magnitude::{Growth, Magnitude};
use super::profile::{Body, Member, Profile, Roughness};
use super::smoothing::Integrals;
use super::timeline::Timeline;
use crate::contracts::book::{Book, Holding};
use crate::graph::input::Observation;
use crate::market::time::SAME_TIME;
use crate::models::process::Process;

impl Profile {
    pub fn joined(book: &Book, process: &Process, profiles: impl IntoIterator<Item = Self>) -> Self {
        let (mut members, mut payments, mut controls) = (Vec::new(), Vec::new(), 0);
        for (Holding { quantity, multiples, .. }, profile) in book.holdings.iter().zip(profiles) {
            let first = payments.len();
            payments.extend(&profile.timeline.payments);
            let share = Share {
                payments: first..payments.len(),
                controls: controls..controls + multiples.len(),
                quantity: *quantity,
                control_weight: quantity * process.discount(payments[first]) / process.discount(payments[0]),
            };
            controls = share.controls.end;
            members.push(Member { profile, share });
        }
        let (timeline, first) = (timeline(&members, payments), &members[0].profile);
        let all = |holds: &dyn Fn(Integrals) -> bool| members.iter().all(|member| holds(member.profile.integrals));
        let Integrals { undrawn, direction } = first.integrals;
        Self {
            roughness: members.iter().map(|member| member.profile.roughness).max().unwrap_or(Roughness::Continuous),
            magnitude: magnitude(&members),
            kinks: first.kinks.clone(),
            integrals: Integrals {
                undrawn: undrawn.filter(|_| timeline.events.is_empty() && all(&|own| own.undrawn == undrawn)),
                direction: direction.filter(|_| all(&|own| own.direction == direction)),
            },
            right: None,
            timeline,
            body: Body::Book(members.into()),
        }
    }
}

fn timeline(members: &[Member], payments: Vec<f64>) -> Timeline {
    let timelines = || members.iter().map(|member| &member.profile.timeline);
    let horizon = timelines().map(|own| own.horizon).fold(0.0, f64::max);
    let mut events = Vec::from_iter(timelines().flat_map(|own| own.events.iter().copied()));
    if !events.is_empty() || timelines().any(|own| own.horizon < horizon) {
        events.extend(timelines().map(|own| own.horizon));
    }
    events.sort_by(f64::total_cmp);
    events.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
    let most_controls = members.iter().map(|member| member.share.controls.len()).max().unwrap_or(0);
    let with_any_controls = |each: &Observation| Observation { from_control: each.from_control.min(1), ..each.clone() };
    let observations = members[0].profile.timeline.needed(most_controls).iter().map(with_any_controls).collect();
    Timeline { horizon, events, observations, payments }
}

/// Nothing is taken to cancel between trades.
fn magnitude(members: &[Member]) -> Magnitude {
    let each = || members.iter().map(|member| &member.profile.magnitude);
    let sum = |of: &dyn Fn(&Magnitude) -> f64| {
        members.iter().map(|member| member.share.quantity.abs() * of(&member.profile.magnitude)).sum()
    };
    let steepest = each().filter_map(|own| own.growth).max_by(|a, b| a.deviation.total_cmp(&b.deviation));
    Magnitude {
        fixed_size: sum(&|own| own.fixed_size),
        rare_size: sum(&|own| own.rare_size),
        cancelling: sum(&|own| own.cancelling),
        holdings: (0..members[0].profile.magnitude.holdings.len())
            .map(|asset| sum(&|own| own.holdings[asset].abs()))
            .collect(),
        unbounded: each().any(|own| own.unbounded),
        growth: steepest
            .map(|steepest| Growth { mean: sum(&|own| own.growth.map_or(0.0, |growth| growth.mean)), ..steepest }),
        can_be_negative: true,
    }
}
