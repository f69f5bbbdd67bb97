//! The natural scales of a contract under a model. Error floors and finite differences are fractions of these.

use super::tails::Tail;
use crate::engine::passes::magnitude::Magnitude;
use crate::engine::profile::{Member, Profile, Roughness};
use crate::models::asset::AssetProcess;
use crate::models::numbers::{Number, Role};
use crate::models::process::Process;

/// With no volatility the value bends only at its kinks, and differences are taken over this fraction of the spot.
const LEAST_SCALE: f64 = 1e-3;
/// As a share of the narrowest bend. The check of a step so long sees over half of its error.
const WIDEST_MOVE: f64 = 0.85;
/// Even the shortest run meets an event of this chance often enough to measure it.
const RARE: f64 = 0.05;

#[derive(Clone, Debug)]
pub struct Sizes {
    /// Whether anything is left to chance.
    pub random: bool,
    /// Roughly the discounted payoff's standard deviation when it is at the money.
    pub typical: f64,
    /// The lesser of its mean gain and its mean loss.
    pub cancelling: f64,
    /// How much further a rare path can take it.
    pub rare_factor: f64,
    /// The further factor from the price's tail, for a payoff that grows with it.
    pub tail_factor: f64,
    pub tail: Tail,
    /// The chance of the rarest prices that a surface's quotes put far beyond that tail, or 1 if there are none.
    pub far_chance: f64,
    /// The part of such a payoff's value that a run may miss altogether, if that tail has no variance.
    pub missed_value: f64,
    /// The changes in each spot, in a spot's logarithm and in the volatility over which the value bends.
    pub spot_scales: Vec<f64>,
    pub relative_scale: f64,
    pub volatility_scale: f64,
    /// For a payoff that compares prices on dates, the longest step in a spot's logarithm at which a difference of fourth order can
    /// still judge its own error.
    pub widest_move: f64,
    /// The share of the contract's life in which a price moves that far.
    pub time_scale: f64,
    /// The most [`resolving_steps`](crate::models::law::Law::resolving_steps) of any asset.
    pub resolving_steps: f64,
    /// For each trade of a book, its `typical` and `cancelling` times its quantity.
    pub members: Vec<[f64; 2]>,
}

impl Sizes {
    pub fn new(process: &Process, profile: &Profile) -> Self {
        let (timeline, horizon, magnitude) = (&profile.timeline, profile.timeline.horizon, &profile.magnitude);
        let (variance, discount) = (process.log_variance(horizon), process.discount(timeline.payments[0]));
        let [exposure, net] = exposures(process, &magnitude.holdings, horizon);
        let deviation = variance.sqrt().clamp(LEAST_SCALE, 1.0);
        let size = |deviation: f64| (discount * (magnitude.fixed_size + exposure * deviation)).max(1e-30);
        let typical = size(deviation * net);

        let (mut scale, spot) = (deviation, process.least_spot());
        if !timeline.is_continuous() {
            // Near a discrete barrier, the value bends within the move up to the first date.
            let first_move = process.log_variance(timeline.first_date()).sqrt();
            let near = profile.kinks.iter().map(|kink| first_move.max(0.5 * libm::log(spot / kink.price).abs()));
            scale = near.fold(scale, f64::min);
        } else if let [lower, upper] = profile.kinks[..] {
            // Between two barriers it is half a sine wave at the straightest.
            scale = scale.min(libm::log(upper.price / lower.price) / std::f64::consts::PI);
        }
        let mut widest_move = 0.0;
        if profile.roughness == Roughness::Branches && !timeline.is_continuous() {
            // A comparison bends the value within the move up to its date, around a level that may be out of a difference's reach.
            let clear = |&[time, apart]: &[f64; 2]| {
                let moves =
                    process.assets.iter().map(|asset| asset.law().log_variance(time).sqrt() * asset.law().smoothness());
                moves.fold(f64::INFINITY, f64::min) * (0.25 * apart).max(1.0)
            };
            let levels = profile.all_programs().flat_map(|programs| &programs.levels);
            widest_move = WIDEST_MOVE * levels.map(clear).fold(scale.min(0.3 * deviation), f64::min).min(0.15);
        }
        if profile.branches() {
            // The levels that a payoff compares its prices with may be near or far.
            scale = scale.min(process.log_variance(timeline.first_date()).sqrt().max(0.25 * deviation));
        }
        let relative_scale = (scale * process.smoothness()).clamp(LEAST_SCALE, 0.5);
        // A mean-reverting asset may start at or near zero, far from the level where it will be.
        let spot_scale = |asset: &AssetProcess| {
            if asset.inflow > 0.0 { asset.spot.max(0.1 * level(asset, horizon)) } else { asset.spot }
        };
        // An average is less exposed to the tail than the final price is.
        let mut tail = Tail::new(process, horizon);
        let missed_hit = if timeline.averages() { Tail::new(process, 0.5 * horizon) } else { tail }.missed_hit();
        let (mut missed_hit, mut missed_value) =
            (missed_hit / deviation, tail.missed_share() * size(deviation) / deviation);
        if let Some(growth) = magnitude.growth {
            let (own, mean) = (Tail::lognormal(growth.deviation), discount * growth.mean);
            tail = tail.heavier(own);
            missed_hit = missed_hit.max(own.missed_hit() * mean / typical);
            missed_value = missed_value.max(own.missed_share() * mean);
        }
        // Calls that hardly fall with their strike owe their value to a few paths, far beyond any of a lognormal price.
        let surfaces = process.assets.iter().filter_map(|asset| asset.surface()?.surface());
        let (usual_distance, mut far_chance) = (deviation * missed_hit.max(1.0), 1.0_f64);
        let tails = surfaces.flat_map(|surface| surface.upper_tails(horizon));
        for far in tails.filter(|own| own.distance > usual_distance && own.chance < RARE) {
            (missed_hit, far_chance) = (missed_hit.max(far.distance / deviation), far_chance.min(far.chance));
        }
        let of_member = |member: &Member| {
            let Profile { timeline, magnitude: Magnitude { fixed_size, cancelling, holdings, .. }, .. } =
                &member.profile;
            let [exposure, net] = exposures(process, holdings, horizon);
            let weight = member.share.quantity.abs() * process.discount(timeline.payments[0]);
            [(weight * (fixed_size + exposure * (deviation * net))).max(1e-30), weight * cancelling]
        };
        Self {
            members: profile.members().iter().map(of_member).collect(),
            random: variance > 0.0 && horizon > 0.0,
            typical,
            cancelling: discount * magnitude.cancelling,
            rare_factor: size(deviation.max(process.jump_size())).max(discount * magnitude.rare_size) / typical,
            // Without a variance no number of samples would do, and the run is not made to try.
            tail_factor: if tail.has_variance { (2.0 * missed_hit).max(1.0) } else { 1.0 },
            missed_value: if tail.has_variance { 0.0 } else { missed_value },
            tail,
            far_chance,
            time_scale: (scale / deviation).powi(2).max(1e-6),
            spot_scales: process.assets.iter().map(|asset| relative_scale * spot_scale(asset).max(1e-12)).collect(),
            relative_scale,
            widest_move,
            resolving_steps: process
                .assets
                .iter()
                .map(|asset| asset.law().resolving_steps(horizon))
                .fold(0.0, f64::max),
            volatility_scale: process.least_volatility().max(0.01),
        }
    }

    /// The change in one of the model's numbers over which the value bends.
    pub fn scale_in(&self, number: &Number, process: &Process, maturity: f64) -> f64 {
        match number.role {
            Role::Spot | Role::Dividend => self.spot_scales[process.index_of(number.asset).unwrap_or(0)],
            Role::Rate => self.relative_scale / maturity.max(1e-3),
            Role::DiscountFactor => self.relative_scale * number.value,
            Role::Diffusion(size) | Role::Jumps(size) => size,
            Role::Correlation(_) => 1.0,
        }
    }
}

fn level(asset: &AssetProcess, horizon: f64) -> f64 {
    asset.forward(horizon).max(asset.spot)
}

/// What some holdings are worth with each one counted as long, and the share of their moves that does not cancel.
fn exposures(process: &Process, holdings: &[f64], horizon: f64) -> [f64; 2] {
    let assets = || process.assets.iter().zip(holdings);
    let moves = Vec::from_iter(
        assets().map(|(asset, units)| units * level(asset, horizon) * asset.log_variance(horizon).sqrt()),
    );
    let covariances =
        || moves.iter().flat_map(|a| moves.iter().map(move |b| a * b)).zip(&*process.correlation).map(|(ab, c)| ab * c);
    let (net, gross) = (covariances().sum::<f64>(), covariances().map(f64::abs).sum::<f64>());
    let share = if net < gross { (net / gross).max(0.0).sqrt().max(LEAST_SCALE) } else { 1.0 };
    [assets().map(|(asset, units)| units.abs() * level(asset, horizon)).sum(), share]
}
