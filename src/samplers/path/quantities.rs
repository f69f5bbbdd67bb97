//! The quantities of a sample. Each is a weighted sum over scenarios, of the whole or of one trade, or is a derivative that
//! the payoff writes.

use super::adjoint::Cause;
use super::greeks::{Bump, Differences, Greek, Measure, Regularity, Stencil};
use super::trade::Trade;
use super::{Controls, GreekSpec, PathSampler};
use crate::contracts::lowered::Kink;
use crate::engine::exercise::Outputs;
use crate::engine::payoff::Further;
use crate::engine::smoothing::Gaussian;
use crate::estimators::driver::Figure;

/// A time value under this share of the payoff's size may be the error of too few dates.
const LEAST_TIME_VALUE: f64 = 1e-3;

/// What is known of one finite difference's error, which no level removes.
pub struct Truncation {
    /// The quantities that measure it: see [`Stencil::check`] and [`Stencil::kink`].
    quantity: Option<usize>,
    kink: Option<usize>,
    /// For [`Stencil::ends`] that are in the money, the quantities that are their values less what exercise gives today, and
    /// what counts as nothing in those.
    time_values: Option<(Vec<usize>, f64)>,
    allowance: f64,
    /// Beside a dual bound, the quantity that is the same difference of the gaps between the bounds.
    gap: Option<usize>,
    /// The power of the step in it.
    pub order: i32,
    /// See [`Stencil::floor_unit`].
    pub floor_unit: f64,
}

impl Truncation {
    /// The noise that makes a Greek worse tends to make this measure smaller, so one standard error is added to it. That
    /// counts only as far as there is `room` in the tolerance: beyond it the step would be shortened, which only adds noise.
    pub fn size(&self, figures: &[Figure], room: f64) -> f64 {
        let measured = |Figure { value, standard_error, .. }| {
            value.abs().max((value.abs() + standard_error).min(room - self.allowance))
        };
        // Few values have a kink, so only what is clearly more than noise counts as one.
        let of_kink = |Figure { value, standard_error, .. }| (value.abs() - 3.0 * standard_error).max(0.0);
        let is_exercised = |(ends, least): &(Vec<usize>, f64)| {
            ends.iter().any(|&at| figures[at].value <= least + 3.0 * figures[at].rmse())
        };
        let kink = self.kink.filter(|_| self.time_values.as_ref().is_none_or(is_exercised));
        let [smooth, kink] = [self.quantity, kink].map(|quantity| quantity.map(|at| figures[at]));
        self.allowance + smooth.map_or(0.0, measured) + kink.map_or(0.0, of_kink) + self.of_gaps(figures)
    }

    /// How far the two bounds disagree on the difference. Each scenario has a policy of its own, and what those lose need not
    /// be smooth in the bump. A finer grid cuts this, and a shorter step makes it worse.
    pub fn of_gaps(&self, figures: &[Figure]) -> f64 {
        self.gap.map_or(0.0, |at| figures[at].value.abs())
    }
}

impl PathSampler {
    pub(super) fn add_quantity(&mut self, unit: f64) -> usize {
        self.units.push(unit);
        self.offsets.push(0.0);
        self.units.len() - 1
    }

    /// The place of the scenario with this bump, which is added if it is new.
    pub(super) fn scenario(&mut self, bump: Bump) -> usize {
        self.scenarios.iter().position(|scenario| scenario.bump == bump).unwrap_or_else(|| {
            self.scenarios.push(self.scenarios[0].bumped(&self.spec, bump));
            self.scenarios.len() - 1
        })
    }

    /// Takes `weight` times a scenario's control variates, as far as they lie from their means, from a quantity.
    pub(super) fn subtract_controls(&mut self, quantity: usize, scenario: usize, weight: f64, trade: Option<usize>) {
        let places = trade.map_or(0..usize::MAX, |at| self.profile().members()[at].share.controls.clone());
        let (Controls::Subtracted(controls), scenario) = (&self.spec.controls, &mut self.scenarios[scenario]) else {
            return;
        };
        for (place, control) in controls.iter().enumerate().take(places.end).skip(places.start) {
            let mean = scenario.control_means.as_ref().map_or(control.mean, |means| means[place]);
            scenario.contribute_further(quantity, place, -weight * control.multiple);
            self.offsets[quantity] += weight * control.multiple * mean * scenario.discounts[0];
        }
    }

    /// All that the controls and any hedge take from the value. Under a heavy tail no sample vouches for its mean.
    pub(super) fn add_controls(&mut self) {
        let hedges = self.spec.hedges();
        if self.spec.shows_controls && (hedges || self.spec.controls.count() > 0) && !self.sizes.tail.is_heavy() {
            let quantity = self.add_quantity(self.sizes.typical);
            self.subtract_controls(quantity, 0, 1.0, None);
            if hedges {
                let base = &mut self.scenarios[0];
                base.contribute(quantity, Outputs::of(base.discounts.len()).gains, 1.0);
            }
            self.control_quantity = Some(quantity);
        }
    }

    fn has_pathwise_deltas(&self) -> bool {
        self.spec.grid.is_none() && self.profile().programs().is_some_and(|programs| programs.has_deltas)
    }

    /// Those with a target are the value, its differences, each asset's delta, an adjoint's derivatives, and with none of
    /// those a book's trades. Then come the truncation errors, and each trade's Greeks with theirs.
    pub(super) fn add_quantities(&mut self) {
        let (greeks, typical) = (self.spec.greeks.clone(), self.sizes.typical);
        let (stencils, trades) =
            (greeks.as_ref().map_or(vec![], |greeks| self.stencils(greeks)), 0..self.profile().members().len());
        self.add_sum(&[(Bump::Nothing, 1.0)], typical, None);
        if let (Some(columns), base) = (&self.spec.adjoint, &mut self.scenarios[0]) {
            // The derivatives are the last outputs.
            let payments = base.discounts.len();
            base.outputs =
                columns.len() + if self.spec.exercise.is_some() { Outputs::of(payments).dual + 1 } else { payments };
        }
        if let Controls::Exposed(count) = self.spec.controls {
            (0..count).for_each(|place| self.add_output(place, typical));
        }
        stencils.iter().for_each(|stencil| _ = self.add_difference(stencil, None));
        if greeks.as_ref().is_some_and(|greeks| greeks.measures.len() > stencils.len()) {
            self.add_deltas();
        }
        for (place, column) in self.spec.adjoint.clone().iter().flat_map(|columns| columns.iter().enumerate()) {
            let Cause::Number(number) = &column.cause else { continue };
            let scale =
                self.sizes.scale_in(number, &self.scenarios[0].trade.process, self.spec.case.product.maturity());
            self.add_columns(&[place], typical / scale);
        }
        if !self.has_derivatives() {
            trades
                .clone()
                .for_each(|at| _ = self.add_sum(&[(Bump::Nothing, 1.0)], self.sizes.members[at][0], Some(at)));
        }
        self.targeted = self.units.len();
        if self.dual_quantity().is_some() {
            let (quantity, base) = (self.add_quantity(typical), &mut self.scenarios[0]);
            base.contribute(quantity, Outputs::of(base.discounts.len()).dual, 1.0);
        }
        self.truncations = stencils.iter().map(|stencil| self.add_truncation(stencil, None)).collect();
        let named =
            greeks.iter().flat_map(|greeks| &greeks.measures).filter(|own| matches!(own, Measure::Greek(_))).count();
        for trade in trades.clone().filter(|_| trades.len() > 1).map(Some) {
            for stencil in &stencils[..named] {
                let greek = (self.add_difference(stencil, trade), self.add_truncation(stencil, trade));
                self.trade_greeks.push(greek);
            }
        }
    }

    /// The sum of these of an adjoint's derivatives, which are already discounted.
    fn add_columns(&mut self, places: &[usize], unit: f64) -> usize {
        let (quantity, base) = (self.add_quantity(unit), &mut self.scenarios[0]);
        let first = base.outputs - self.spec.adjoint.as_ref().map_or(0, |columns| columns.len());
        places.iter().for_each(|place| base.contribute(quantity, first + place, 1.0));
        quantity
    }

    /// The unbumped payoff's output at this place after its payments.
    fn add_output(&mut self, place: usize, unit: f64) {
        let quantity = self.add_quantity(unit);
        self.scenarios[0].contribute_further(quantity, place, 1.0);
    }

    fn add_deltas(&mut self) {
        self.further = Further::Deltas;
        let holdings = self.profile().magnitude.holdings.clone();
        for (asset, units) in holdings.iter().enumerate() {
            let is_sketched = holdings.iter().all(|&units| units == 0.0);
            let unit = if is_sketched { self.sizes.typical / self.sizes.spot_scales[asset] } else { units.abs() };
            self.add_output(self.scenarios[0].controls + asset, unit);
        }
    }

    /// The size of one trade, or of the whole, as a share of the whole's.
    fn share_of(&self, trade: Option<usize>) -> f64 {
        trade.map_or(1.0, |at| self.sizes.members[at][0] / self.sizes.typical)
    }

    fn add_difference(&mut self, stencil: &Stencil, trade: Option<usize>) -> usize {
        if !stencil.columns.is_empty() {
            return self.add_columns(&stencil.columns, stencil.unit);
        }
        // A path that jumps between two scenarios takes the payoff's whole size, times the weight of one.
        let heaviest = stencil.points.iter().map(|point| point.1.abs()).fold(0.0, f64::max);
        let jump =
            if self.is_continuous() || self.spec.adjoint.is_some() { 0.0 } else { heaviest * self.sizes.typical };
        self.add_sum(&stencil.points, stencil.unit.max(jump) * self.share_of(trade), trade)
    }

    fn add_truncation(&mut self, stencil: &Stencil, trade: Option<usize>) -> Truncation {
        let (&Stencil { order, allowance, unit, floor_unit, .. }, share) = (stencil, self.share_of(trade));
        let [quantity, kink] = [&stencil.check, &stencil.kink]
            .map(|points| (!points.is_empty()).then(|| self.add_sum(points, share * unit, trade)));
        // What a policy loses changes by about itself over the distance in which the value bends.
        let of_policy = self.spec.exercise.as_ref().map_or(0.0, |each| each.gap * unit / self.sizes.typical);
        let gap = self.dual_quantity().map(|_| self.add_gaps(&stencil.points, unit));
        let ends = Vec::from_iter(stencil.ends.iter().filter_map(|&bump| self.add_time_value(bump)));
        let time_values = (!stencil.ends.is_empty()).then_some((ends, LEAST_TIME_VALUE * self.sizes.typical));
        Truncation { quantity, kink, time_values, gap, allowance: share * (allowance + of_policy), order, floor_unit }
    }

    /// A scenario's value less what exercise gives today, if that is anything.
    fn add_time_value(&mut self, bump: Bump) -> Option<usize> {
        let at = self.scenario(bump);
        let intrinsic =
            self.scenarios[at].trade.profile.right.as_ref().map(|right| right.intrinsic).filter(|&own| own > 0.0)?;
        let quantity = self.add_sum(&[(bump, 1.0)], self.sizes.typical, None);
        self.offsets[quantity] -= intrinsic;
        Some(quantity)
    }

    /// A weighted sum over scenarios of the dual bound less the policy's value, which is net of the martingale.
    fn add_gaps(&mut self, points: &[(Bump, f64)], unit: f64) -> usize {
        let quantity = self.add_sum(&Vec::from_iter(points.iter().map(|&(bump, weight)| (bump, -weight))), unit, None);
        let unsubtracted =
            self.profile().right.as_ref().filter(|_| !self.spec.hedges()).map_or(0.0, |right| right.side);
        for &(bump, weight) in points {
            let at = self.scenario(bump);
            let (places, own) = (Outputs::of(self.scenarios[at].discounts.len()), &mut self.scenarios[at]);
            own.contribute(quantity, places.dual, weight);
            own.contribute(quantity, places.gains, weight * unsubtracted);
        }
        quantity
    }

    /// A weighted sum over scenarios of the value of one trade, or of the whole. It has control variates in all its
    /// scenarios or in none, since each one's noise is what cancels the others'.
    fn add_sum(&mut self, points: &[(Bump, f64)], unit: f64, trade: Option<usize>) -> usize {
        let quantity = self.add_quantity(unit);
        let terms: Vec<(usize, f64)> = points.iter().map(|&(bump, weight)| (self.scenario(bump), weight)).collect();
        let is_controlled = terms.iter().all(|&(at, _)| self.scenarios[at].controls == self.scenarios[0].controls);
        for (at, weight) in terms {
            let own = &mut self.scenarios[at];
            let payments =
                trade.map_or(0..own.discounts.len(), |trade| own.trade.profile.members()[trade].share.payments.clone());
            payments.for_each(|payment| own.contribute(quantity, payment, weight * own.discounts[payment]));
            if is_controlled {
                self.subtract_controls(quantity, at, weight, trade);
            }
        }
        quantity
    }

    /// One for each measure, but that deltas by asset are left out where they come last and the graph gives them.
    fn stencils(&self, greeks: &GreekSpec) -> Vec<Stencil> {
        let Trade { process, profile, .. } = &self.scenarios[0].trade;
        let is_smoothed_away = match self.gaussian() {
            Some(Gaussian::GivenVariance) => true,
            Some(Gaussian::LastStep) => self.traits.exact_on_grid,
            _ => self.is_bridged() && self.traits.exact_between,
        };
        let of_payoff = match profile.is_discontinuous() {
            _ if greeks.wide || profile.right.is_some() || self.spec.grid.is_some() => Regularity::Jumps,
            _ if self.spec.adjoint.is_some() && self.diffuses() => Regularity::Kinked,
            true if !self.diffuses() => Regularity::Jumps,
            // A bridge leaves the kinks at a barrier and at a strike.
            _ if is_smoothed_away && self.traits.exact_on_grid && !self.is_bridged() => Regularity::Smooth,
            true if !is_smoothed_away && self.is_continuous() => Regularity::Steep,
            true if !is_smoothed_away => Regularity::Jumps,
            _ => Regularity::Kinked,
        };
        let under = |is_differentiable: bool| if is_differentiable { of_payoff } else { Regularity::Jumps };
        let (spot, ex_dates) =
            (process.least_spot(), process.assets.iter().flat_map(|asset| asset.dividends.first()).map(|own| own.time));
        let distance = |kink: &&Kink| (kink.price - spot).abs();
        let nearest =
            profile.kinks.iter().filter(|kink| kink.is_sharp).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let differences = Differences {
            process,
            sizes: &self.sizes,
            maturity: self.spec.case.product.maturity(),
            first_knot: ex_dates.fold(self.hierarchy().first_required, f64::min),
            // A spot right on the kink stays on the side that it counts as: touched, or short of a new extreme.
            boundary: nearest
                .map(|kink| (kink.price, if spot == kink.price { kink.above_on_tie } else { spot > kink.price })),
            in_drift: under(self.traits.differentiable_in_spot),
            in_noise: under(self.traits.differentiable),
            in_time: under(self.traits.differentiable_in_time),
            columns: self.spec.adjoint.as_deref(),
            right: profile.right.as_ref(),
            is_hedged: self.spec.grid.is_some() && self.spec.hedges(),
            has_gamma: greeks.measures.contains(&Measure::Greek(Greek::Gamma)),
            tolerance: greeks.relative_rmse,
        };
        let narrowing = |at: usize| greeks.narrowing.get(at).copied().unwrap_or(1.0);
        let is_delta = |measure: &&Measure| matches!(measure, Measure::Delta(_));
        let pathwise = greeks.measures.iter().rev().take_while(is_delta).filter(|_| self.has_pathwise_deltas()).count();
        let measures = greeks.measures[..greeks.measures.len() - pathwise].iter().enumerate();
        measures.map(|(at, &measure)| differences.stencil(measure, narrowing(at))).collect()
    }
}
