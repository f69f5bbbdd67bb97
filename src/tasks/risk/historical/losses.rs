//! A measure of some equally likely losses that are each known to an error, and which of them it needs to know better.

use crate::estimators::driver::Figure;
use crate::tasks::risk::Measure;

/// A loss is taken to lie within this many of its errors.
const REACH: f64 = 4.0;
/// A loss that is refined only to keep it from the measure aims at a sixth of its distance, and one that enters the measure at this
/// share of the tolerance.
const CLEARANCE: f64 = 6.0;
const SHARE: f64 = 0.9;

pub struct Losses<'a> {
    pub measure: &'a Measure,
    pub all: Vec<Figure>,
}

impl Losses<'_> {
    /// The loss from which the measure counts, and the measure, were each loss moved by some amount. The value at risk is the least
    /// loss that the confidence's share of them do not exceed.
    fn moved(&self, by: impl Fn(&Figure) -> f64) -> [f64; 2] {
        let (mut values, count) =
            (Vec::from_iter(self.all.iter().map(|loss| loss.value + by(loss))), self.all.len() as f64);
        let confidence = match self.measure {
            Measure::LossProbability(own) => {
                return [own.threshold, values.iter().filter(|&&loss| loss > own.threshold).count() as f64 / count];
            }
            Measure::ValueAtRisk(own) => own.confidence,
            Measure::ExpectedShortfall(own) => own.confidence,
        };
        let place = ((confidence * count - 1e-9).ceil() as usize).max(1) - 1;
        let (_, &mut quantile, worse) = values.select_nth_unstable_by(place, f64::total_cmp);
        let excess = worse.iter().map(|loss| loss - quantile).sum::<f64>() / (count * (1.0 - confidence));
        [quantile, if matches!(self.measure, Measure::ValueAtRisk(_)) { quantile } else { quantile + excess }]
    }

    /// The losses share their random numbers, so their errors may all have one sign. Every measure rises with every loss, so that
    /// is the worst case. The bias covers the losses that would take a place in the measure only if they were several errors off.
    pub fn figure(&self) -> Figure {
        let [_, value] = self.moved(|_| 0.0);
        let shift = |error: &dyn Fn(&Figure) -> f64| {
            [1.0, -1.0]
                .map(|sign| (self.moved(|loss| sign * error(loss))[1] - value).abs())
                .into_iter()
                .fold(0.0, f64::max)
        };
        let rmse = shift(&|loss| loss.rmse()).max(shift(&|loss| REACH * loss.rmse()) / REACH);
        let standard_error = shift(&|loss| loss.standard_error).min(rmse);
        Figure { value, standard_error, bias: (rmse * rmse - standard_error * standard_error).sqrt() }
    }

    /// The places of those that are known too roughly, the most doubtful first, each with the error that it should have. Under a
    /// loss probability a loss that has its side has done its part, and `tolerance` is the least error worth having.
    pub fn wanting(&self, tolerance: f64) -> Vec<(usize, f64)> {
        let [threshold, _] = self.moved(|_| 0.0);
        let distance = |loss: &Figure| match self.measure {
            Measure::ExpectedShortfall(_) => (threshold - loss.value).max(0.0),
            _ => (threshold - loss.value).abs(),
        };
        let is_rough = |loss: &Figure| loss.rmse() > tolerance.max(distance(loss) / REACH);
        let mut places = Vec::from_iter((0..self.all.len()).filter(|&at| is_rough(&self.all[at])));
        let doubt = |&at: &usize| distance(&self.all[at]) / self.all[at].rmse();
        places.sort_by(|a, b| doubt(a).total_cmp(&doubt(b)));
        // A rough loss says little of its own distance, so its error falls by at most a factor of eight at a time.
        let aim = |loss: &Figure| (SHARE * tolerance).max(distance(loss) / CLEARANCE).max(0.125 * loss.rmse());
        places.into_iter().map(|at| (at, aim(&self.all[at]))).collect()
    }

    /// The place of the loss that lies nearest to where the measure counts from.
    pub fn nearest(&self) -> usize {
        let [threshold, _] = self.moved(|_| 0.0);
        let distance = |at: &usize| (self.all[*at].value - threshold).abs();
        (0..self.all.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
    }
}
