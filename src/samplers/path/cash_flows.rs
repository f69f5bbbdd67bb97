//! Each payment, and the chance of stopping with it, as further quantities of the price's own samples.

use super::PathSampler;
use crate::engine::payoff::Further;
use crate::estimators::driver::Figure;

/// A payment's time, its discounted value, and the chance that the contract stops with it.
pub type Flow = (f64, Figure, f64);

impl PathSampler {
    fn stops(&self) -> Option<&[usize]> {
        self.profile().programs()?.stops.as_deref().filter(|_| self.spec.cash_flows)
    }

    /// A sole payment is the price itself, and needs no quantity.
    fn listed_payments(&self) -> usize {
        Some(self.scenarios[0].discounts.len()).filter(|&count| count > 1).unwrap_or(0)
    }

    /// The last payment takes the control variates, so that the payments add up to the price.
    pub(super) fn add_cash_flows(&mut self) {
        let Some(stops) = self.stops().map(<[_]>::len) else { return };
        for payment in 0..self.listed_payments() {
            // No rare event can move a certain payment, so it has no size to allow for.
            let is_last = payment + 1 == self.listed_payments();
            let is_certain = !is_last && self.profile().programs().is_some_and(|own| own.is_certain(payment));
            let quantity = self.add_quantity(if is_certain { 0.0 } else { self.sizes.typical });
            let base = &mut self.scenarios[0];
            base.contribute(quantity, payment, base.discounts[payment]);
            if is_last {
                self.subtract_controls(quantity, 0, 1.0, None);
            }
        }
        for at in 0..stops {
            self.further = Further::Stops;
            let (quantity, base) = (self.add_quantity(1.0), &mut self.scenarios[0]);
            base.contribute(quantity, base.discounts.len() + base.controls + at, 1.0);
        }
    }

    /// Reads the flows off the figures of all the quantities.
    pub fn cash_flows(&self, figures: &[Figure]) -> Option<Vec<Flow>> {
        let stops = self.stops()?;
        let (others, chances) = figures.split_at(figures.len() - stops.len());
        let values = &others[others.len() - self.listed_payments()..];
        let flow = |(at, &time): (usize, &f64)| {
            let chance = stops.binary_search(&at).map_or(0.0, |place| chances[place].value.clamp(0.0, 1.0));
            (time, *values.get(at).unwrap_or(&figures[0]), chance)
        };
        let mut flows: Vec<Flow> = self.profile().timeline.payments.iter().enumerate().map(flow).collect();
        // Single precision rounds a sum otherwise than its terms.
        let (last, others) = flows.split_last_mut()?;
        last.1.value = figures[0].value - others.iter().map(|flow| flow.1.value).sum::<f64>();
        Some(flows)
    }
}
