//! European quotes, priced in closed form or by Fourier integral.

use std::collections::BTreeMap;

use super::descent::Pricer;
use super::parameters::with_rate;
use super::target::{Priced, Target};
use crate::analytic::europeans;
use crate::contracts::{European, OptionKind, Product};
use crate::models::Model;
use crate::stop::{Halt, Stop};

/// The price of a European option across cash dividends, by a formula that is right to first order in them.
pub fn approximately(model: &Model, product: &Product) -> Option<f64> {
    let &Product::European(European { option, strike, maturity, .. }) = product else { return None };
    Some(europeans(std::slice::from_ref(model), maturity, &[(option, strike)])?[0][0])
}

/// Options with one maturity and rate, which share their quadrature.
struct Smile {
    maturity: f64,
    rate: Option<f64>,
    /// Each option's position among the quotes, and its kind and strike.
    positions: Vec<usize>,
    options: Vec<(OptionKind, f64)>,
}

pub struct Formulas(Vec<Smile>);

impl Formulas {
    pub fn new(targets: &[Target]) -> Self {
        let mut smiles = BTreeMap::new();
        for (at, target) in targets.iter().enumerate() {
            if let Some(&European { option, strike, maturity, .. }) = target.with_formula() {
                let rate = target.quote.rate;
                let smile = smiles.entry((maturity.to_bits(), rate.map(f64::to_bits)));
                let smile = smile.or_insert(Smile { maturity, rate, positions: vec![], options: vec![] });
                smile.positions.push(at);
                smile.options.push((option, strike));
            }
        }
        Self(smiles.into_values().collect())
    }

    /// Prices under models that are tiny shifts of the first.
    fn price_together(&self, models: &[Model], out: &mut [&mut [Priced]], stop: &Stop) -> Result<bool, Halt> {
        for Smile { maturity, rate, positions, options } in &self.0 {
            stop.check()?;
            let models: Vec<_> = models.iter().map(|model| with_rate(model, *rate)).collect();
            let Some(prices) = europeans(&models, *maturity, options) else { return Ok(false) };
            // With one row too few, `out` leaves out the first model.
            for (prices, out) in prices.into_iter().rev().zip(out.iter_mut().rev()) {
                positions.iter().zip(prices).for_each(|(&at, price)| out[at].price = price);
            }
        }
        Ok(true)
    }
}

impl Pricer for Formulas {
    fn step(&self) -> f64 {
        1e-6
    }

    fn price(&self, model: &Model, out: &mut [Priced], stop: &Stop) -> Result<bool, Halt> {
        self.price_together(std::slice::from_ref(model), &mut [out], stop)
    }

    fn price_shifts(
        &self,
        model: &Model,
        shifts: &[Model],
        out: &mut [Vec<Priced>],
        stop: &Stop,
    ) -> Result<bool, Halt> {
        let mut rows: Vec<_> = out.iter_mut().map(Vec::as_mut_slice).collect();
        self.price_together(&[std::slice::from_ref(model), shifts].concat(), &mut rows, stop)
    }
}
