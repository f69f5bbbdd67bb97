//! Option prices from a cumulant function K(z) = ln E[exp(zX)].
//!
//! The price is (1/2πi) ∫ exp(K(z) + (p − z)k) / (z (z − p)) dz, with p = 1 for a payoff on eˣ struck at eᵏ, and
//! p = 0 for one on X struck at k. A contour to the right of the poles gives the call, and one to the left the put.
//! Ours crosses the real axis at the integrand's saddle (Lord and Kahl 2007), so that a tiny price keeps its digits. It
//! is a hyperbola in sinh and cosh (Boyarchenko and Levendorskii 2019), on which the trapezoid rule converges
//! geometrically even where the characteristic function hardly decays.

use std::f64::consts::PI;

use super::complex::{self, Complex};

/// A law with E[eˣ] = 1 if `POLE` is 1, or with E[X] = 0 if it is 0.
pub trait Law {
    /// p.
    const POLE: f64 = 1.0;

    fn cumulant(&self, z: Complex) -> Complex;

    /// Whether E[exp(`power` X)] is finite.
    fn has_moment(&self, power: f64) -> bool;

    /// Whether X is as good as constant.
    fn is_certain(&self) -> bool;

    /// For a characteristic function that can die out and come back: the frequency beyond which it cannot.
    fn last_revival(&self) -> Option<f64> {
        None
    }

    /// How often the step may be halved before giving up, which bounds the time of a hopeless case.
    fn max_halvings(&self) -> u32 {
        9
    }
}

/// The relative change, on halving the step, at which a sum is accepted. What error remains is far smaller.
const RELATIVE_TOLERANCE: f64 = 2e-8;
/// The same for a smile, which is priced hundreds of times in a calibration. This often spares a halving.
const SMILE_TOLERANCE: f64 = 2e-7;
/// What a lone strike settles for, in units of the forward, when rounding keeps it from the relative tolerance.
const ABSOLUTE_TOLERANCE: f64 = 2e-10;
/// The integrand is cut off where it is this fraction of the sum.
const NEGLIGIBLE: f64 = 1e-12;
/// The slope of the contour's arms: half way to 45°, where a Gaussian stops decaying.
const BEND: f64 = 0.35;
const FIRST_STEP: f64 = 0.3;
const MAX_PARAMETER: f64 = 45.0;

/// For each law and each strike k, the price of the option that is out of the money.
///
/// Laws after the first are tiny shifts of it, and are priced to first order on its nodes.
pub fn time_values<L: Law>(laws: &[L], strikes: &[f64]) -> Option<Vec<Vec<f64>>> {
    let mut values = vec![vec![0.0; strikes.len()]; laws.len()];
    if laws[0].is_certain() {
        return Some(values);
    }
    let mut order: Vec<usize> = (0..strikes.len()).filter(|&at| strikes[at].is_finite()).collect();
    order.sort_by(|&a, &b| strikes[a].total_cmp(&strikes[b]));
    let (puts, calls) = order.split_at(order.partition_point(|&at| strikes[at] < 0.0));
    // Strikes share the contour of their median. Those that it does not suit try again in smaller clusters.
    let mut clusters = vec![puts.to_vec(), calls.to_vec()];
    while let Some(cluster) = clusters.pop() {
        if cluster.is_empty() {
            continue;
        }
        let prices = price_cluster(laws, &cluster.iter().map(|&at| strikes[at]).collect::<Vec<_>>());
        let mut failed = Vec::new();
        for (&at, price) in cluster.iter().zip(prices) {
            match price {
                Some(price) => values.iter_mut().zip(price).for_each(|(row, price)| row[at] = price),
                None if cluster.len() == 1 => return None,
                None => failed.push(at),
            }
        }
        clusters.extend([failed.split_off(failed.len() / 2), failed]);
    }
    Some(values)
}

/// The mean of `centre` × eˣ and the time value of an option on it, for a law that need not have E[eˣ] = 1.
pub fn forward_and_time_value(law: impl Law, centre: f64, strike: f64) -> Option<(f64, f64)> {
    let log_mean = law.cumulant(Complex::from(1.0)).re;
    let forward = centre * libm::exp(log_mean);
    let values = time_values(&[Centred { law, log_mean }], &[libm::log(strike / forward)])?;
    Some((forward, forward * values[0][0]))
}

struct Centred<L> {
    law: L,
    log_mean: f64,
}

impl<L: Law> Law for Centred<L> {
    fn cumulant(&self, z: Complex) -> Complex {
        self.law.cumulant(z) - z * self.log_mean
    }

    fn has_moment(&self, power: f64) -> bool {
        self.law.has_moment(power)
    }

    fn is_certain(&self) -> bool {
        self.law.is_certain()
    }

    fn last_revival(&self) -> Option<f64> {
        self.law.last_revival()
    }

    fn max_halvings(&self) -> u32 {
        self.law.max_halvings()
    }
}

/// For each of some sorted strikes on one side of the money, its price under each law, if the sum converged.
fn price_cluster<L: Law>(laws: &[L], strikes: &[f64]) -> Vec<Option<Vec<f64>>> {
    let (law, median) = (&laws[0], strikes[strikes.len() / 2]);
    let (straight, log_height) = Contour::through_saddle(law, median);
    let bent = |bend| Contour { bend, ..straight };
    let far_height = |bend| log_numerator(law, bent(bend).point(4.0).0, median).re;
    let bends: &[f64] = match law.last_revival() {
        Some(_) => &[0.0],
        None if far_height(BEND) < far_height(-BEND) => &[BEND, -BEND, 0.0],
        None => &[-BEND, BEND, 0.0],
    };
    if strikes.len() > 1 {
        return bent(bends[0]).integrate(laws, strikes, 3);
    }
    if log_height < -650.0 {
        return vec![Some(vec![0.0; laws.len()])];
    }
    vec![bends.iter().find_map(|&bend| bent(bend).integrate(laws, strikes, law.max_halvings()).remove(0))]
}

fn log_numerator<L: Law>(law: &L, z: Complex, strike: f64) -> Complex {
    law.cumulant(z) + (L::POLE - z) * strike
}

/// z(y) = `crossing` + `width` (i sinh y + `bend` (cosh y − 1)).
#[derive(Clone, Copy)]
struct Contour {
    crossing: f64,
    width: f64,
    bend: f64,
}

impl Contour {
    /// A straight contour, and the logarithm of the integrand where it crosses the real axis.
    fn through_saddle<L: Law>(law: &L, strike: f64) -> (Self, f64) {
        let height = |power: f64| {
            let numerator = if law.has_moment(power) { log_numerator(law, power.into(), strike).re } else { f64::NAN };
            if numerator.is_nan() { f64::INFINITY } else { numerator - libm::log((power * (power - L::POLE)).abs()) }
        };
        let beyond_pole = |distance: f64| if strike < 0.0 { -distance } else { L::POLE + distance };
        let (distance, least) = minimise_over_scales(|distance| height(beyond_pole(distance)));
        // With a huge variance, or moments that explode at once, there is more room between the poles.
        let between = if L::POLE > 0.0 && distance < 1.0 { height(0.5) } else { f64::INFINITY };
        let (crossing, least, mut width) =
            if between < least { (0.5, between, 0.4) } else { (beyond_pole(distance), least, 0.7 * distance) };
        // The width stays clear of every singularity, and within a few deviations of the peak.
        while width > 1e-9 * distance && height(crossing + width) + height(crossing - width) - 2.0 * least > 6.0 {
            width *= 0.6;
        }
        (Self { crossing, width, bend: 0.0 }, least)
    }

    /// z and dz/dy.
    fn point(&self, y: f64) -> (Complex, Complex) {
        let growth = libm::exp(y);
        let (sinh, cosh) = (0.5 * (growth - 1.0 / growth), 0.5 * (growth + 1.0 / growth));
        let z = Complex::new(self.bend * (cosh - 1.0), sinh) * self.width + self.crossing;
        (z, Complex::new(self.bend * sinh, cosh) * self.width)
    }

    /// The trapezoid rule over y ≥ 0, with the step halved until every strike's sum settles.
    fn integrate<L: Law>(&self, laws: &[L], strikes: &[f64], max_halvings: u32) -> Vec<Option<Vec<f64>>> {
        let mut sums = Sums::new(laws, strikes);
        let revival = laws[0].last_revival().unwrap_or(0.0);
        sums.add(self.point(0.0), 0.5);
        let (mut nodes, mut step) = (0, FIRST_STEP);
        loop {
            nodes += 1;
            let point = self.point(f64::from(nodes) * step);
            if sums.add(point, 1.0) && point.0.im >= revival {
                break;
            }
            if f64::from(nodes) * step > MAX_PARAMETER {
                return vec![None; strikes.len()];
            }
        }
        let mut errors = vec![f64::INFINITY; strikes.len()];
        let tolerance = if strikes.len() > 1 { SMILE_TOLERANCE } else { RELATIVE_TOLERANCE };
        let settled = |error: f64, sum: f64| error <= tolerance * sum.abs();
        for _ in 0..max_halvings {
            let before: Vec<f64> = sums.totals.iter().map(|total| total[0]).collect();
            for node in 0..nodes {
                sums.add(self.point((f64::from(node) + 0.5) * step), 1.0);
            }
            (nodes, step) = (2 * nodes, 0.5 * step);
            for (at, error) in errors.iter_mut().enumerate() {
                *error = (sums.totals[at][0] - 2.0 * before[at]).abs() + NEGLIGIBLE * sums.largest[at];
            }
            if errors.iter().zip(&sums.totals).all(|(&error, total)| settled(error, total[0])) {
                break;
            }
        }
        let price = |((total, &error), &strike): ((&Vec<f64>, &f64), &f64)| {
            // Between the poles, the integral is short of the price by the residue at one of them.
            let residue = if (0.0..L::POLE).contains(&self.crossing) { libm::exp(strike.min(0.0)) } else { 0.0 };
            let base = residue + total[0] * step / PI;
            let shifted = total[1..].iter().map(|shift| base + shift * step / PI);
            let accepted = settled(error, total[0]) || (strikes.len() == 1 && error * step / PI < ABSOLUTE_TOLERANCE);
            (accepted && base.is_finite()).then(|| std::iter::once(base.max(0.0)).chain(shifted).collect())
        };
        sums.totals.iter().zip(&errors).zip(strikes).map(price).collect()
    }
}

/// Running sums of the integrand.
struct Sums<'a, L> {
    laws: &'a [L],
    strikes: &'a [f64],
    /// For each strike: the sum under the first law, then its change under each of the others.
    totals: Vec<Vec<f64>>,
    /// For each strike, the size of the largest term.
    largest: Vec<f64>,
    factors: Vec<Complex>,
}

impl<'a, L: Law> Sums<'a, L> {
    fn new(laws: &'a [L], strikes: &'a [f64]) -> Self {
        let (totals, largest) = (vec![vec![0.0; laws.len()]; strikes.len()], vec![0.0; strikes.len()]);
        Self { laws, strikes, totals, largest, factors: vec![Complex::from(1.0); laws.len()] }
    }

    /// Adds one node, and says whether it was negligible for every strike.
    fn add(&mut self, (z, tangent): (Complex, Complex), weight: f64) -> bool {
        let cumulant = self.laws[0].cumulant(z);
        for (factor, law) in self.factors.iter_mut().zip(self.laws).skip(1) {
            *factor = law.cumulant(z) - cumulant;
        }
        let measure = tangent * weight / (z * (z - L::POLE));
        let mut negligible = true;
        for ((&strike, totals), largest) in self.strikes.iter().zip(&mut self.totals).zip(&mut self.largest) {
            let term = complex::exp(cumulant + (L::POLE - z) * strike) * measure;
            totals.iter_mut().zip(&self.factors).for_each(|(total, factor)| *total += (term * factor).im);
            let size = term.l1_norm();
            *largest = largest.max(size);
            negligible &= size <= NEGLIGIBLE * *largest;
        }
        negligible
    }
}

/// Roughly minimises a function of a positive number that has one valley, and may be infinite to the right of it.
fn minimise_over_scales(function: impl Fn(f64) -> f64) -> (f64, f64) {
    let at = |x: f64| (x, function(x));
    let mut ratio = 4.0_f64;
    let [mut left, mut best, mut right] = [1.0, 4.0, 16.0].map(at);
    while right.1 < best.1 && right.0 < 1e15 {
        (left, best, right) = (best, right, at(right.0 * ratio));
    }
    while left.1 <= best.1 && left.0 > 1e-9 {
        (left, best) = (at(left.0 / ratio), left);
    }
    // Stopping early keeps some distance from a singularity, which is worth more than the last of the descent.
    while ratio > 1.5 || (left.1 - best.1 > 2.0 && ratio > 1.0001) {
        ratio = ratio.sqrt();
        let (below, above) = (at(best.0 / ratio), at(best.0 * ratio));
        (left, best) = match (below.1 < best.1, above.1 < best.1) {
            (true, _) => (left, below),
            (_, true) => (best, above),
            _ => (below, best),
        };
    }
    best
}
