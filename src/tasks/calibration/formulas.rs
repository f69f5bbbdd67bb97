//! European quotes, priced in closed form or by Fourier integral.

use std::collections::BTreeMap;

use super::descent::Pricer;
use super::parameters::with_rate;
use super::target::{Priced, Target};
use crate::analytic::{forward_and_discount, intrinsic, time_values};
use crate::estimators::stop::{Halt, Stop};
use crate::market::time::SAME_TIME;
use crate::models::Model;
use crate::products::{European, Product};

/// The option in a product, if the model has a formula for it.
pub fn with_formula<'a>(model: &Model, product: &'a Product) -> Option<&'a European> {
    match (model, product) {
        (Model::Igbm(_), _) => None,
        (Model::Market(market), _)
            if market.assets[0]
                .dividends
                .iter()
                .any(|dividend| dividend.is_to_come() && dividend.time <= product.maturity() + SAME_TIME) =>
        {
            None
        }
        (_, Product::European(option)) => Some(option),
        _ => None,
    }
}

/// The price of a European option across cash dividends, by a formula that is right to first order in them.
pub fn approximately(model: &Model, product: &Product) -> Option<f64> {
    let (Model::Market(_), &Product::European(European { option, strike, maturity, .. })) = (model, product) else {
        return None;
    };
    let (forward, discount) = forward_and_discount(model, maturity)?;
    Some(
        discount
            * (intrinsic(option, forward, strike)
                + time_values(std::slice::from_ref(model), maturity, &[strike])?[0][0]),
    )
}

/// Options with one maturity and rate, which share their quadrature.
struct Smile {
    maturity: f64,
    rate: Option<f64>,
    /// Each option, after its position among the quotes.
    options: Vec<(usize, European)>,
}

pub struct Formulas(Vec<Smile>);

impl Formulas {
    pub fn new(model: &Model, targets: &[Target]) -> Self {
        let mut smiles = BTreeMap::new();
        for (at, target) in targets.iter().enumerate() {
            if let Some(option) = with_formula(model, &target.product) {
                let (maturity, rate) = (option.maturity, target.quote.rate);
                let smile = smiles.entry((maturity.to_bits(), rate.map(f64::to_bits)));
                smile.or_insert(Smile { maturity, rate, options: vec![] }).options.push((at, option.clone()));
            }
        }
        Self(smiles.into_values().collect())
    }

    /// Prices under models that are tiny shifts of the first.
    fn price_together(&self, models: &[Model], out: &mut [&mut [Priced]], stop: &Stop) -> Result<bool, Halt> {
        for Smile { maturity, rate, options } in &self.0 {
            stop.check()?;
            let models: Vec<_> = models.iter().map(|model| with_rate(model, *rate)).collect();
            let strikes: Vec<_> = options.iter().map(|(_, option)| option.strike).collect();
            let Some(values) = time_values(&models, *maturity, &strikes) else { return Ok(false) };
            // With one row too few, `out` leaves out the first model.
            for ((model, values), out) in models.iter().zip(values).rev().zip(out.iter_mut().rev()) {
                let Some((forward, discount)) = forward_and_discount(model, *maturity) else { return Ok(false) };
                for ((at, option), time_value) in options.iter().zip(values) {
                    out[*at].price = discount * (intrinsic(option.option, forward, option.strike) + time_value);
                }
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
