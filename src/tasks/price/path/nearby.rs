//! The nearby model and product that a request's pilots are cached under.

use crate::contracts::Product;
use crate::contracts::lowered::Kink;
use crate::market::time::SAME_TIME;
use crate::models::Model;
use crate::models::parameters::PilotView;
use crate::models::shared::SharedModel;
use crate::numerics::rounding::rounded;
use crate::samplers::path::trade::{Case, Trade};
use crate::tasks::price::check::check_terms;

/// A pilot's horizon is a whole power of 2^(1/8): steps of 9%, on a grid that holds a year, its halves and its doubles.
const HORIZONS_PER_OCTAVE: f64 = 8.0;
/// The time from a date to the horizon is the same on every day but for rounding, which a grid of 2 s removes.
const TIME_GRID: f64 = 1.0 / (1 << 24) as f64;

impl Case {
    /// The coarsest other case that behaves as this one does. `is_dated` says that today moves while the dates stay.
    pub(super) fn for_pilots(&self, is_dated: bool) -> Option<Self> {
        // Another market would take another fit of each surface, which is about what its pilots cost. A later day's history is no
        // part of the model that would be rounded.
        if self.trade().process.has_surface(None) || self.model.is_later() {
            return None;
        }
        let horizon = self.trade().horizon();
        let round_horizon = libm::exp2((libm::log2(horizon) * HORIZONS_PER_OCTAVE).round() / HORIZONS_PER_OCTAVE);
        let attempts: [&dyn Fn() -> Option<Self>; 3] = [
            &|| {
                let retimed = |time: f64| round_horizon + ((time - horizon) / TIME_GRID).round() * TIME_GRID;
                is_dated.then(|| self.coarse(round_horizon, &retimed)).flatten()
            },
            &|| self.coarse(horizon, &|time| time),
            &|| self.alike(rounded(&*self.model), self.product.clone()),
        ];
        attempts.iter().find_map(|attempt| attempt())
    }

    /// The trade as on the day when it has `horizon` years to run. The dates in between are fixed at the spot.
    fn coarse(&self, horizon: f64, retimed: &dyn Fn(f64) -> f64) -> Option<Self> {
        let schedules = self.product.contract().schedules();
        let mut past: Vec<f64> =
            schedules.iter().flat_map(|(_, times)| times.iter().copied()).filter(|&time| time <= SAME_TIME).collect();
        for start in self.product.contract().starts() {
            past.extend(self.trade().process.assets.iter().flat_map(|asset| asset.history.times_of_extremes(start)));
        }
        past.sort_by(f64::total_cmp);
        past.dedup();
        let view = PilotView {
            process: &self.trade().process,
            horizons: [self.trade().horizon(), horizon],
            retimed,
            past: &past,
        };
        let model = self.model.parameters().coarse(&view).unwrap_or_else(|| rounded(&*self.model));
        self.alike(model, self.product.retimed(retimed))
    }

    /// That pair, if it is valid, takes the same schemes in the same way, and is about as far from each kink.
    fn alike(&self, model: Model, product: Product) -> Option<Self> {
        let model = SharedModel::from(model);
        model.parameters().check().and_then(|()| check_terms(&model, &product)).ok()?;
        let near = Self::new(model, product, self.passes);
        let behaviour = |trade: &Trade| {
            Vec::from_iter(trade.process.schemes().into_iter().map(|scheme| (scheme, trade.traits(scheme))))
        };
        let distances = |trade: &Trade| {
            Vec::from_iter(trade.profile.kinks.iter().map(|Kink { price, .. }| trade.process.least_spot() - price))
        };
        // A rounded fixing may lie on the other side of a barrier.
        let watched = |trade: &Trade| trade.profile.timeline.needed(0).len();
        let (ours, theirs) = (distances(self.trade()), distances(near.trade()));
        let is_as_far = |(ours, theirs): (&f64, &f64)| ours == theirs || (0.5..=2.0).contains(&(ours / theirs));
        let is_alike = near.trade().horizon() > 0.0
            && behaviour(self.trade()) == behaviour(near.trade())
            && watched(self.trade()) == watched(near.trade());
        (is_alike && ours.iter().zip(&theirs).all(is_as_far)).then_some(near)
    }
}
