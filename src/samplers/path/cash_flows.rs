//! Each payment, and the chance of stopping with it, as further quantities of the price's own samples.

use super::{Controls, PathSampler};
use crate::estimators::driver::Figure;

/// A payment's time, its discounted value, and the chance that the contract stops with it.
pub type Flow = (f64, Figure, f64);

impl PathSampler {
    fn stops(&self) -> Option<&[usize]> {
        self.profile().stops.as_deref().filter(|_| self.spec.cash_flows)
    }

    /// A sole payment is the price itself, and needs no quantity.
    fn listed_payments(&self) -> usize {
        Some(self.scenarios[0].discounts.len()).filter(|&count| count > 1).unwrap_or(0)
    }

    /// The number of quantities before those of the cash flows.
    pub fn priced_quantities(&self) -> usize {
        self.units.len() - self.stops().map_or(0, |stops| self.listed_payments() + stops.len())
    }

    /// The last payment takes the control variates, so that the payments add up to the price. Returns its quantity.
    pub(super) fn add_cash_flows(&mut self) -> Option<usize> {
        let (stops, mut last) = (self.stops()?.len(), None);
        for payment in 0..self.listed_payments() {
            let (quantity, base) = (self.add_quantity(self.sizes.typical), &mut self.scenarios[0]);
            base.contribute(quantity, payment, base.discounts[payment]);
            last = Some(quantity);
        }
        if let (Some(last), Controls::Subtracted(controls)) = (last, &self.spec.controls) {
            for (at, control) in controls.iter().enumerate() {
                self.scenarios[0].contribute_further(last, at, -control.multiple);
            }
        }
        for at in 0..stops {
            let (quantity, base) = (self.add_quantity(1.0), &mut self.scenarios[0]);
            base.contribute(quantity, base.discounts.len() + base.controls + at, 1.0);
        }
        last
    }

    /// Reads the flows off the figures of all the quantities.
    pub fn cash_flows(&self, figures: &[Figure]) -> Option<Vec<Flow>> {
        let (stops, (values, chances)) =
            (self.stops()?, figures[self.priced_quantities()..].split_at(self.listed_payments()));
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
