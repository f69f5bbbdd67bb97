//! A market: how its prices move, and how a request states it.

use serde_json::{Value, json};

use super::calendar::{Calendar, Day};

/// How the market is written. Each flat model is a special case of `Market`, or of a price that reverts.
#[derive(Clone, Copy, PartialEq)]
pub enum Model {
    BlackScholes,
    Heston,
    Merton,
    MultiBlackScholes,
    Igbm,
    Cir,
    Market,
}

pub struct Market {
    pub model: Model,
    pub rate: Curve,
    pub assets: Vec<Asset>,
}

pub struct Asset {
    pub name: &'static str,
    pub spot: f64,
    pub dividend_yield: Curve,
    pub dividends: Vec<(Day, f64)>,
    pub volatility: Volatility,
    pub jumps: Option<Jumps>,
    pub quanto: Option<Quanto>,
    pub reversion: Option<Reversion>,
    /// Its correlation with the first asset. The rest of its noise is its own.
    pub loading: f64,
    pub history: Vec<(Day, f64)>,
}

/// Curves have pairs of a time and a zero rate, however they are written.
pub enum Curve {
    Flat(f64),
    Rates(Vec<(f64, f64)>),
    DiscountFactors(Vec<(f64, f64)>),
}

pub enum Volatility {
    Constant(f64),
    /// Pairs of a time and an implied volatility.
    Term(Vec<(f64, f64)>),
    Local {
        times: Vec<f64>,
        spots: Vec<f64>,
        rows: Vec<Vec<f64>>,
    },
    /// The quotes of a displaced diffusion (Rubinstein 1983), whose options and local volatility both have formulas.
    /// With S = (F − D) X + D, X + `shift` is lognormal, and has the implied volatilities of `term`.
    Surface {
        term: Vec<(f64, f64)>,
        shift: f64,
    },
    Heston(Heston),
    /// It multiplies √S.
    SquareRoot(f64),
}

#[derive(Clone, Copy)]
pub struct Heston {
    pub v0: f64,
    pub kappa: f64,
    pub theta: f64,
    pub sigma: f64,
    pub rho: f64,
}

#[derive(Clone, Copy)]
pub enum Jumps {
    Merton { intensity: f64, mean: f64, volatility: f64 },
    VarianceGamma { sigma: f64, nu: f64, theta: f64 },
    Nig { alpha: f64, beta: f64, delta: f64 },
}

pub struct Quanto {
    pub rate: Curve,
    pub fx_volatility: f64,
    pub correlation: f64,
}

#[derive(Clone, Copy)]
pub struct Reversion {
    pub speed: f64,
    pub mean: f64,
}

/// An asset's coefficients over a short time.
pub struct Coefficients<'a> {
    /// The log price's drift a year, before the terms in the volatility and any reversion.
    growth: f64,
    /// What that drift loses for each unit of volatility.
    quanto: f64,
    shape: Shape<'a>,
}

/// A volatility as a function of the price.
enum Shape<'a> {
    Flat(f64),
    Table(&'a [f64], Vec<f64>),
    Displaced { volatility: f64, floor: f64 },
    SquareRoot(f64),
}

impl Coefficients<'_> {
    #[inline]
    pub fn volatility(&self, log_price: f64) -> f64 {
        match &self.shape {
            Shape::Flat(volatility) => *volatility,
            Shape::Table(spots, row) => interpolate(spots, |at| row[at], log_price.exp()),
            // A negative floor would let the price reach zero. The cap is met far beyond the quotes.
            Shape::Displaced { volatility, floor } => volatility * (1.0 - floor * (-log_price).exp()).clamp(0.0, 4.0),
            Shape::SquareRoot(sigma) => sigma * (-0.5 * log_price).exp(),
        }
    }

    #[inline]
    pub fn drift(&self, volatility: f64) -> f64 {
        self.growth - volatility * (self.quanto + 0.5 * volatility)
    }
}

/// Linear between the knots, and flat outside them.
#[inline]
pub fn interpolate(knots: &[f64], value: impl Fn(usize) -> f64, x: f64) -> f64 {
    match knots.partition_point(|&knot| knot < x) {
        0 => value(0),
        at if at == knots.len() => value(at - 1),
        at => value(at - 1) + (value(at) - value(at - 1)) * (x - knots[at - 1]) / (knots[at] - knots[at - 1]),
    }
}

/// The integral to `time` of a rate that is constant between knots, which give its mean from today.
fn accrued(knots: &[(f64, f64)], mean: fn(f64) -> f64, time: f64) -> f64 {
    let at = knots.partition_point(|knot| knot.0 < time).min(knots.len() - 1);
    let total = |(time, quote): (f64, f64)| (time, time * mean(quote));
    let ((start, before), (end, after)) = (if at == 0 { (0.0, 0.0) } else { total(knots[at - 1]) }, total(knots[at]));
    before + (after - before) * (time - start) / (end - start)
}

fn total_variance(term: &[(f64, f64)], time: f64) -> f64 {
    accrued(term, |volatility| volatility * volatility, time)
}

pub fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / std::f64::consts::SQRT_2)
}

/// Black's undiscounted call, where `deviation` is σ√T.
pub fn black(forward: f64, strike: f64, deviation: f64) -> f64 {
    let d = (forward / strike).ln() / deviation + 0.5 * deviation;
    forward * normal_cdf(d) - strike * normal_cdf(d - deviation)
}

impl Curve {
    /// Minus the logarithm of the discount factor.
    pub fn integral(&self, time: f64) -> f64 {
        match self {
            Self::Flat(rate) => rate * time,
            Self::Rates(knots) | Self::DiscountFactors(knots) => accrued(knots, |rate| rate, time),
        }
    }

    fn json(&self) -> Value {
        match self {
            Self::Flat(rate) => json!(rate),
            Self::Rates(knots) => columns(knots, "rates", |_, rate| rate),
            Self::DiscountFactors(knots) => columns(knots, "discount_factors", |time, rate| (-rate * time).exp()),
        }
    }
}

fn columns(knots: &[(f64, f64)], name: &str, entry: fn(f64, f64) -> f64) -> Value {
    let (times, entries): (Vec<_>, Vec<_>) = knots.iter().map(|&(time, quote)| (time, entry(time, quote))).unzip();
    json!({"times": times, name: entries})
}

impl Jumps {
    /// The logarithm of the mean of the exponential of a year's jumps, which the drift gives up.
    fn compensator(self) -> f64 {
        match self {
            Self::Merton { intensity, mean, volatility } => intensity * (mean + 0.5 * volatility.powi(2)).exp_m1(),
            Self::VarianceGamma { sigma, nu, theta } => -(1.0 - nu * (theta + 0.5 * sigma * sigma)).ln() / nu,
            Self::Nig { alpha, beta, delta } => {
                delta * ((alpha * alpha - beta * beta).sqrt() - (alpha * alpha - (beta + 1.0).powi(2)).sqrt())
            }
        }
    }

    /// The variance of a year's jumps.
    fn variance(self) -> f64 {
        match self {
            Self::Merton { intensity, mean, volatility } => intensity * (mean * mean + volatility * volatility),
            Self::VarianceGamma { sigma, nu, theta } => sigma * sigma + nu * theta * theta,
            Self::Nig { alpha, beta, delta } => delta * alpha * alpha / (alpha * alpha - beta * beta).powf(1.5),
        }
    }

    pub fn json(self) -> Value {
        match self {
            Self::Merton { intensity, mean, volatility } => {
                json!({"type": "merton", "intensity": intensity, "mean": mean, "volatility": volatility})
            }
            Self::VarianceGamma { sigma, nu, theta } => {
                json!({"type": "variance_gamma", "sigma": sigma, "nu": nu, "theta": theta})
            }
            Self::Nig { alpha, beta, delta } => json!({"type": "nig", "alpha": alpha, "beta": beta, "delta": delta}),
        }
    }
}

impl Asset {
    pub fn new(name: &'static str, spot: f64, volatility: Volatility) -> Self {
        Self {
            name,
            spot,
            dividend_yield: Curve::Flat(0.0),
            dividends: Vec::new(),
            volatility,
            jumps: None,
            quanto: None,
            reversion: None,
            loading: 1.0,
            history: Vec::new(),
        }
    }

    /// The price on a day up to today.
    pub fn fixing(&self, day: Day) -> f64 {
        if day == 0 { self.spot } else { on_day(&self.history, day).expect("each past day has a fixing") }
    }

    pub fn dividend(&self, day: Day) -> Option<f64> {
        on_day(&self.dividends, day)
    }

    /// Whether one step of any length has the right law.
    pub fn has_exact_step(&self) -> bool {
        matches!(self.volatility, Volatility::Constant(_)) && self.reversion.is_none()
    }

    /// Roughly the deviation of a year's log return, to place levels and grids by.
    pub fn typical_volatility(&self) -> f64 {
        let diffusion = match &self.volatility {
            Volatility::Constant(volatility) => *volatility,
            Volatility::Term(term) => term[term.len() - 1].1,
            Volatility::Local { spots, rows, .. } => interpolate(spots, |at| rows[0][at], self.spot),
            Volatility::Surface { term, shift } => term[term.len() - 1].1 * (1.0 + shift),
            Volatility::Heston(heston) => (0.5 * (heston.v0 + heston.theta)).sqrt(),
            Volatility::SquareRoot(sigma) => sigma / self.spot.sqrt(),
        };
        (diffusion * diffusion + self.jumps.map_or(0.0, Jumps::variance)).sqrt()
    }
}

fn on_day(pairs: &[(Day, f64)], day: Day) -> Option<f64> {
    pairs.iter().find(|pair| pair.0 == day).map(|pair| pair.1)
}

impl Market {
    /// The integral of rate − yield, in the asset's own currency.
    fn carry(&self, asset: &Asset, time: f64) -> f64 {
        let rate = asset.quanto.as_ref().map_or(&self.rate, |quanto| &quanto.rate);
        if asset.reversion.is_some() { 0.0 } else { rate.integral(time) - asset.dividend_yield.integral(time) }
    }

    /// The forward, and the level above which a displaced diffusion is lognormal.
    fn forward_and_floor(&self, asset: &Asset, calendar: Calendar, shift: f64, time: f64) -> (f64, f64) {
        let (mut forward, mut to_come) = (asset.spot * self.carry(asset, time).exp(), 0.0);
        for &(day, amount) in asset.dividends.iter().filter(|dividend| dividend.0 > 0) {
            let value = amount * (self.carry(asset, time) - self.carry(asset, calendar.years(day))).exp();
            if calendar.years(day) <= time { forward -= value } else { to_come += value }
        }
        (forward, to_come - shift * (forward - to_come))
    }

    /// A Heston asset's volatility is its path's to supply.
    pub fn coefficients<'a>(&self, asset: &'a Asset, calendar: Calendar, start: f64, end: f64) -> Coefficients<'a> {
        let (length, middle) = (end - start, 0.5 * (start + end));
        let forward_volatility = |term| ((total_variance(term, end) - total_variance(term, start)) / length).sqrt();
        let shape = match &asset.volatility {
            Volatility::Constant(volatility) => Shape::Flat(*volatility),
            Volatility::Term(term) => Shape::Flat(forward_volatility(term)),
            Volatility::Local { times, spots, rows } => {
                let entry = |column| interpolate(times, |row| rows[row][column], middle);
                Shape::Table(spots, (0..spots.len()).map(entry).collect())
            }
            Volatility::Surface { term, shift } => Shape::Displaced {
                volatility: forward_volatility(term),
                floor: self.forward_and_floor(asset, calendar, *shift, middle).1,
            },
            Volatility::Heston(_) => Shape::Flat(f64::NAN),
            Volatility::SquareRoot(sigma) => Shape::SquareRoot(*sigma),
        };
        let carry = (self.carry(asset, end) - self.carry(asset, start)) / length;
        let quanto = asset.quanto.as_ref().map_or(0.0, |quanto| quanto.correlation * quanto.fx_volatility);
        Coefficients { growth: carry - asset.jumps.map_or(0.0, Jumps::compensator), quanto, shape }
    }

    pub fn correlation(&self, a: usize, b: usize) -> f64 {
        if a == b { 1.0 } else { self.assets[a].loading * self.assets[b].loading }
    }

    pub fn json(&self, calendar: Calendar) -> Value {
        let each = |entry: &dyn Fn(&Asset) -> Value| Value::from_iter(self.assets.iter().map(entry));
        let (first, places) = (&self.assets[0], 0..self.assets.len());
        let correlation =
            Value::from_iter(places.clone().map(|a| Value::from_iter(places.clone().map(|b| self.correlation(a, b)))));
        let (spot, dividend_yield) = (first.spot, first.dividend_yield.json());
        let volatility = self.volatility_json(first, calendar);
        let mut model = match (self.model, first.jumps, first.reversion) {
            (Model::Market, ..) => json!({
                "type": "market", "assets": each(&|asset| self.asset_json(asset, calendar)), "correlation": correlation,
            }),
            (Model::MultiBlackScholes, ..) => json!({
                "type": "multi_black_scholes", "spots": each(&|asset| json!(asset.spot)), "correlation": correlation,
                "dividend_yields": each(&|asset| asset.dividend_yield.json()),
                "volatilities": each(&|asset| self.volatility_json(asset, calendar)),
            }),
            (Model::Heston, ..) => {
                let mut model = volatility;
                (model["spot"], model["dividend_yield"]) = (json!(spot), dividend_yield);
                model
            }
            (Model::Merton, Some(Jumps::Merton { intensity, mean, volatility: spread }), _) => json!({
                "type": "merton", "spot": spot, "dividend_yield": dividend_yield, "volatility": volatility,
                "jump_intensity": intensity, "jump_mean": mean, "jump_volatility": spread,
            }),
            (Model::Igbm | Model::Cir, _, Some(Reversion { speed, mean })) => json!({
                "type": if self.model == Model::Cir { "cir" } else { "igbm" }, "spot": spot, "volatility": volatility,
                "mean_reversion": speed, "long_run_mean": mean,
            }),
            (Model::BlackScholes, ..) => json!({
                "type": "black_scholes", "spot": spot, "dividend_yield": dividend_yield, "volatility": volatility,
            }),
            _ => panic!("the asset lacks a part of its model"),
        };
        model["rate"] = self.rate.json();
        model
    }

    fn asset_json(&self, asset: &Asset, calendar: Calendar) -> Value {
        let mut json = json!({
            "name": asset.name, "spot": asset.spot, "dividend_yield": asset.dividend_yield.json(),
            "volatility": self.volatility_json(asset, calendar),
        });
        if !asset.dividends.is_empty() {
            let dividend = |&(day, amount): &(Day, f64)| json!({"time": calendar.json(day), "amount": amount});
            json["dividends"] = asset.dividends.iter().map(dividend).collect();
        }
        if let Some(jumps) = asset.jumps {
            json["jumps"] = jumps.json();
        }
        if let Some(Quanto { rate, fx_volatility, correlation }) = &asset.quanto {
            json["quanto"] = json!({"rate": rate.json(), "fx_volatility": fx_volatility, "correlation": correlation});
        }
        if !asset.history.is_empty() {
            let (days, prices): (Vec<_>, Vec<_>) = asset.history.iter().copied().unzip();
            json["history"] = json!({"times": calendar.list(days), "prices": prices});
        }
        json
    }

    fn volatility_json(&self, asset: &Asset, calendar: Calendar) -> Value {
        match &asset.volatility {
            Volatility::Constant(volatility) | Volatility::SquareRoot(volatility) => json!(volatility),
            Volatility::Term(term) => {
                let mut json = columns(term, "volatilities", |_, volatility| volatility);
                json["type"] = json!("term");
                json
            }
            Volatility::Local { times, spots, rows } => {
                json!({"type": "local", "times": times, "spots": spots, "volatilities": rows})
            }
            Volatility::Surface { term, shift } => {
                let slice = |&(time, volatility): &(f64, f64)| {
                    let (forward, floor) = self.forward_and_floor(asset, calendar, *shift, time);
                    displaced_slice(time, forward, floor, volatility)
                };
                json!({"type": "surface", "slices": Value::from_iter(term.iter().map(slice))})
            }
            Volatility::Heston(Heston { v0, kappa, theta, sigma, rho }) => {
                json!({"type": "heston", "v0": v0, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho})
            }
        }
    }
}

/// Quotes out to three deviations each way, where the price less `floor` is lognormal.
fn displaced_slice(time: f64, forward: f64, floor: f64, volatility: f64) -> Value {
    let deviation = volatility * time.sqrt();
    let quote = |step: i32| {
        let strike = floor + (forward - floor) * (0.75 * f64::from(step) * deviation).exp();
        let call = black(forward - floor, strike - floor, deviation);
        let (mut low, mut high) = (0.0, 5.0);
        while high - low > 1e-9 {
            let middle = 0.5 * (low + high);
            if black(forward, strike, middle * time.sqrt()) < call { low = middle } else { high = middle }
        }
        (strike, low)
    };
    let (strikes, volatilities): (Vec<f64>, Vec<f64>) = (-4..=4).map(quote).unzip();
    json!({"time": time, "strikes": strikes, "volatilities": volatilities})
}
