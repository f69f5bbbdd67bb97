//! Many vanilla options on one asset as one Fourier sum, at any spot and any variance.
//!
//! With z = ½ + iu and C the cumulant function of ln(S/F), E min(S, K) = (1/π) ∫ Re K^(1−z) F^z exp C(z) du/(u² + ¼)
//! over u > 0 (Lewis 2001). A call is F less that, a put K less that, and a digital its slope in K. The strikes' part is
//! summed once, and C is linear in a Heston variance, so neither is worked out again for another state.
//!
//! The trapezoid rule with step h adds the images of the payoff at every multiple of 2π/h in the log price. There it is
//! all but linear, so they come to (F + K)/(exp(π/h) − 1), which is taken off.

use std::f64::consts::PI;

use super::Period;
use super::complex::{self, Complex};
use super::fourier::Law;
use super::jumps::LogMean;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;

/// 2π/h is this, plus this many standard deviations of the log price. However heavy the tails, the images then hold a
/// share of exp(−π/h) < 4e-6 of what lies that far out.
const LEAST_PERIOD: f64 = 25.0;
const PERIOD_DEVIATIONS: f64 = 10.0;
/// A sum ends where the rest of it is under this share of the spot.
const NEGLIGIBLE: f64 = 1e-10;
/// The most terms for all the maturities together, and times the options.
const MOST_TERMS: usize = 1 << 21;
const MOST_PRODUCTS: usize = 1 << 29;

/// Pays `weight` times a call if `sign` is 1 or a put if it is −1, or if it is digital, that sum itself.
#[derive(Clone, Copy)]
pub struct Vanilla {
    pub weight: f64,
    pub sign: f64,
    pub strike: f64,
    pub maturity: f64,
    pub is_digital: bool,
}

/// One node of one maturity: `payoff` × exp(`constant` + `slope` × variance) × (S/spot)^z.
#[derive(Debug)]
struct Term {
    payoff: Complex,
    constant: Complex,
    slope: Complex,
}

#[derive(Debug)]
pub struct FourierBook {
    spot: f64,
    step: f64,
    /// What is not in the sum: this much cash, and this times S/spot.
    cash: f64,
    stock: f64,
    /// Each maturity's terms, and the first from which a small one means that the rest are too.
    maturities: Vec<(Vec<Term>, usize)>,
}

impl FourierBook {
    /// The asset must keep its forward, and pay no cash dividend by the last maturity. There is none without a cumulant
    /// function, or if that decays too slowly.
    pub fn new(asset: &AssetProcess, mut options: Vec<Vanilla>) -> Option<Self> {
        options.sort_by(|a, b| a.maturity.total_cmp(&b.maturity));
        let deviation = asset.log_variance(options.last()?.maturity).sqrt();
        let step = 2.0 * PI / (LEAST_PERIOD + PERIOD_DEVIATIONS * deviation);
        let mut book = Self { spot: asset.spot, step, cash: 0.0, stock: 0.0, maturities: vec![] };
        let (mut terms_left, mut products_left) = (MOST_TERMS, MOST_PRODUCTS);
        for options in options.chunk_by(|a, b| a.maturity == b.maturity) {
            let most = terms_left.min(products_left / options.len());
            let (mut terms, settled) = cumulants(asset, options[0].maturity, step, most)?;
            (terms_left, products_left) = (terms_left - terms.len(), products_left - terms.len() * options.len());
            options.iter().for_each(|option| book.add(option, asset.forward(option.maturity), &mut terms));
            book.maturities.push((terms, settled));
        }
        Some(book)
    }

    fn add(&mut self, option: &Vanilla, forward: f64, terms: &mut [Term]) {
        let (Vanilla { weight, sign, strike, is_digital, .. }, is_call) = (*option, option.sign > 0.0);
        // The multiple of E min(S, K), or of its slope, and the parts of that which are linear in F and in K.
        let (multiple, [of_forward, of_strike]) =
            if is_digital { (weight * sign, [0.0, 1.0]) } else { (-weight, [forward, strike]) };
        self.stock += f64::from(is_call) * weight * of_forward;
        self.cash += f64::from(!is_call) * weight * of_strike;
        // Half a period from the forward, it is as good as certain which of S and K is the less.
        let moneyness = libm::log(forward / strike);
        if moneyness > PI / self.step {
            self.cash += multiple * of_strike;
            return;
        } else if moneyness < -PI / self.step {
            self.stock += multiple * of_forward;
            return;
        }
        let images = multiple / libm::expm1(PI / self.step);
        (self.stock, self.cash) = (self.stock - images * of_forward, self.cash - images * of_strike);
        let turn = complex::exp(Complex::new(0.0, self.step * moneyness));
        let mut power = Complex::from(multiple * (forward * strike).sqrt() * self.step / PI);
        for (at, term) in terms.iter_mut().enumerate() {
            let u = self.step * at as f64;
            let payoff = if is_digital { power * Complex::new(0.5, -u) / strike } else { power };
            term.payoff += payoff * (if at == 0 { 0.5 } else { 1.0 } / (u * u + 0.25));
            power *= turn;
        }
    }

    /// The sum of the options at each log price, and the terms that took. The variance matters only if it is random.
    pub fn values(&self, log_prices: &[f64], variance: f64) -> (Vec<f64>, usize) {
        let mut coefficients: Vec<Complex> = vec![];
        for (terms, settled) in &self.maturities {
            for (at, Term { payoff, constant, slope }) in terms.iter().enumerate() {
                let cumulant = constant + slope * variance;
                if at >= *settled && is_negligible(cumulant, self.step * at as f64) {
                    break;
                }
                coefficients.resize(coefficients.len().max(at + 1), Complex::default());
                coefficients[at] += payoff * complex::exp(cumulant);
            }
        }
        // Horner's rule in exp(ihx), for all the prices side by side.
        let moves = Vec::from_iter(log_prices.iter().map(|log_price| log_price - libm::log(self.spot)));
        let turns = Vec::from_iter(moves.iter().map(|x| complex::exp(Complex::new(0.0, self.step * x))));
        let mut sums = vec![Complex::default(); moves.len()];
        for coefficient in coefficients.iter().rev() {
            sums.iter_mut().zip(&turns).for_each(|(sum, turn)| *sum = *sum * turn + coefficient);
        }
        let value = |(&x, sum): (&f64, Complex)| self.cash + self.stock * libm::exp(x) + sum.re * libm::exp(0.5 * x);
        (moves.iter().zip(sums).map(value).collect(), coefficients.len() * moves.len())
    }
}

/// The rest of the integral is under |exp C|/u.
fn is_negligible(cumulant: Complex, u: f64) -> bool {
    cumulant.re < libm::log(NEGLIGIBLE * u)
}

/// The terms that a variance of zero needs, which is the most, as yet with no payoff.
fn cumulants(asset: &AssetProcess, maturity: f64, step: f64, most: usize) -> Option<(Vec<Term>, usize)> {
    let whole = [Period { length: maturity, weight: 1.0 }];
    let [at_zero, at_one] = [0.0, 1.0].map(|variance| {
        let mut asset = asset.clone();
        if let Diffusion::Heston(law) = &mut asset.diffusion {
            law.variance.start = variance;
        }
        LogMean::new(&asset, &whole)
    });
    let (at_zero, at_one) = (at_zero?, at_one?);
    let (settled, mut terms) = ((at_zero.last_revival().unwrap_or(0.0) / step) as usize, vec![]);
    for at in 0..most {
        let z = Complex::new(0.5, step * at as f64);
        let constant = at_zero.cumulant(z);
        if at >= settled && is_negligible(constant, z.im) {
            return Some((terms, settled));
        }
        terms.push(Term { payoff: Complex::default(), constant, slope: at_one.cumulant(z) - constant });
    }
    None
}
