//! One asset as it is simulated: a drift, a diffusion, and perhaps jumps and cash dividends.

use std::sync::Arc;

use super::diffusion::Diffusion;
use super::jumps::Jumping;
use super::law::{Drift, Law};
use super::local::Local;
use super::motion::{Dynamics, Setup};
use super::traits::{Conditioning, Traits};
use super::{Dividend, History, Jumps, Scheme};
use crate::market::term_structure::{TermStructure, mean_growth};
use crate::market::time::SAME_TIME;
use crate::numerics::real::Real;

/// dS = (`inflow` + `growth`(t) S) dt + noise.
#[derive(Clone, Debug)]
pub struct AssetProcess {
    /// Its place among the model's assets.
    pub place: usize,
    pub spot: f64,
    /// Flat, if there is an inflow.
    pub growth: TermStructure,
    pub inflow: f64,
    pub diffusion: Diffusion,
    pub jumps: Option<Jumps>,
    /// Those to come, in order. They need a diffusion that is proportional to the price, or a local one.
    pub dividends: Arc<[Dividend]>,
    pub history: Arc<History>,
}

impl AssetProcess {
    pub fn growing(spot: f64, growth: f64, diffusion: Diffusion) -> Self {
        let (growth, history) = (TermStructure::flat(growth), Arc::default());
        Self { place: 0, spot, growth, inflow: 0.0, diffusion, jumps: None, dividends: Arc::default(), history }
    }

    pub fn reverting(spot: f64, speed: f64, mean: f64, diffusion: Diffusion) -> Self {
        Self { inflow: speed * mean, ..Self::growing(spot, -speed, diffusion) }
    }

    pub fn law(&self) -> &dyn Law {
        self.diffusion.law()
    }

    pub(super) fn drift(&self) -> Drift<'_> {
        Drift { spot: self.spot, growth: &self.growth, inflow: self.inflow, jumps: self.jumps.is_some() }
    }

    /// The price at a time that is not after today: its fixing, or else the spot.
    pub fn fixing(&self, time: f64) -> f64 {
        self.history.fixing(time).unwrap_or(self.spot)
    }

    /// The expected price at `time`, were there no cash dividends.
    pub fn forward(&self, time: f64) -> f64 {
        let growth = self.growth.integral(time);
        self.spot * libm::exp(growth) + self.inflow * time * mean_growth(growth)
    }

    /// The mean of [`Self::forward`] from today to `time`.
    pub fn average_forward(&self, time: f64) -> f64 {
        let long_run_mean = if self.inflow > 0.0 { -self.inflow / self.growth.mean(0.0, 0.0) } else { 0.0 };
        long_run_mean + (self.spot - long_run_mean) * self.growth.average_growth(time)
    }

    /// The dividends up to and including `time`.
    pub fn dividends_by(&self, time: f64) -> &[Dividend] {
        &self.dividends[..self.dividends.partition_point(|dividend| dividend.time <= time + SAME_TIME)]
    }

    /// Its law, if that is a surface's.
    pub fn surface(&self) -> Option<&Local> {
        if let Diffusion::Local(law) = &self.diffusion { law.surface().map(|_| law) } else { None }
    }

    /// For each dividend up to the last of some times, the place of the time at which the price drops by it, and by how much. If
    /// its ex-date is not among them that is its value at the time before, or if it is `late` at the time after.
    pub fn drops(&self, times: &[f64], late: bool) -> impl Iterator<Item = (usize, f64)> {
        self.dividends_by(times[times.len() - 1]).iter().map(move |dividend| {
            let before = times.partition_point(|&time| time <= dividend.time + SAME_TIME) - 1;
            let place = before + usize::from(late && times[before] < dividend.time - SAME_TIME);
            (place, dividend.present_value(&self.growth) * libm::exp(self.growth.integral(times[place])))
        })
    }

    /// Whether the price can be zero at `time`: after a cash dividend, or where a square root has nothing to lift it.
    pub fn reaches_zero_by(&self, time: f64) -> bool {
        !self.dividends_by(time).is_empty() || matches!(self.diffusion, Diffusion::SquareRoot(_)) && self.inflow == 0.0
    }

    /// The share of the forward to `time` that is left after the cash dividends.
    pub fn share_after_dividends(&self, time: f64) -> f64 {
        let worth = self.dividends_by(time).iter().map(|dividend| dividend.present_value(&self.growth) / self.spot);
        1.0 - worth.sum::<f64>()
    }

    /// Roughly the variance of the logarithm of the price at `time`.
    pub fn log_variance(&self, time: f64) -> f64 {
        self.law().log_variance(time) + self.jumps.map_or(0.0, |jumps| jumps.variance() * time)
    }

    /// The narrowest feature of the price's density, as a fraction of its standard deviation.
    pub(super) fn smoothness(&self) -> f64 {
        let continuous_share = self.law().log_variance(1.0) / self.log_variance(1.0).max(f64::MIN_POSITIVE);
        self.law().smoothness().min(if self.jumps.is_some() { continuous_share.sqrt().max(0.1) } else { 1.0 })
    }

    pub(super) fn longest_step(&self, scheme: Scheme) -> f64 {
        self.law().longest_step(scheme).min(self.jumps.map_or(f64::INFINITY, |jumps| jumps.longest_step()))
    }

    /// Of a scheme that runs to `horizon`.
    pub(super) fn traits(&self, scheme: Scheme, horizon: f64) -> Traits {
        let diffusion = self.law().traits(scheme);
        let traits = self.jumps.map_or(diffusion, |jumps| jumps.traits(diffusion));
        let Some(last) = self.dividends_by(horizon).last() else { return traits };
        // A dividend is no linear function of the noise before it, so only the noise after it can be integrated.
        let ends_in_gaussian = traits.conditioning == Conditioning::LastStep && last.time < horizon - SAME_TIME;
        let conditioning = if ends_in_gaussian { Conditioning::LastStep } else { Conditioning::Nothing };
        Traits { proportional: false, conditioning, ..traits }
    }

    pub(super) fn age(&mut self, years: f64) {
        self.growth = self.growth.aged(years);
        self.diffusion.age(years);
        let to_come = self.dividends.iter().filter(|dividend| dividend.time > years);
        self.dividends = to_come.map(|dividend| Dividend { time: dividend.time - years, ..*dividend }).collect();
    }

    /// The steps of the price without its cash dividends.
    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R> + '_> {
        let between = self.diffusion.dynamics(self.drift(), setup);
        match self.jumps {
            Some(jumps) => {
                Box::new(Jumping::new(jumps, self.law().traits(setup.scheme).space, setup.least_intensity, between))
            }
            None => between,
        }
    }
}
