//! One path of a market at a time, by Euler's scheme in the log prices.

use rand::RngExt;
use rand_distr::{Exp1, Gamma, InverseGaussian, StandardNormal};

use super::calendar::Day;
use super::market::{Asset, Coefficients, Heston, Jumps, Reversion, Volatility};
use super::script::Price;
use super::{Case, Random};

/// A moment at which a path has prices. The past has one for each fixing, and a dividend has one on each side.
pub struct Point {
    pub time: f64,
    /// The day that it closes, which is what that day's events and looks see.
    pub day: Option<Day>,
    /// How many steps it is after the last such day. Looking at every fourth step takes the multiples of four.
    pub step: usize,
}

/// What takes an asset from one point to the next.
enum Move<'a> {
    Step { length: f64, root: f64, coefficients: Coefficients<'a> },
    Dividend(f64),
}

pub struct Path<'a> {
    case: &'a Case,
    pub points: Vec<Point>,
    /// Today's place among the points.
    today: usize,
    /// Each asset's, from today on.
    moves: Vec<Vec<Move<'a>>>,
    /// The first asset's normal in each move.
    common: Vec<f64>,
    /// The logarithms at each point.
    assets: Vec<Vec<f64>>,
    worst: Vec<f64>,
    best: Vec<f64>,
}

impl<'a> Path<'a> {
    /// With no `longest_step`, in years, it goes from each day that matters straight to the next. The steps between two
    /// such days are a multiple of `stride`.
    pub fn new(case: &'a Case, longest_step: Option<f64>, stride: usize) -> Self {
        let (Case { calendar, market, .. }, days) = (case, case.days());
        let today = days.partition_point(|&day| day < 0);
        let fixed = |&day: &Day| Point { time: calendar.years(day), day: Some(day), step: 0 };
        let mut points = Vec::from_iter(days[..=today].iter().map(fixed));
        let mut moves = Vec::from_iter(market.assets.iter().map(|_| Vec::new()));
        for pair in days[today..].windows(2) {
            let (start, end, day) = (calendar.years(pair[0]), calendar.years(pair[1]), pair[1]);
            let count = longest_step.map_or(1, |step| stride * ((end - start) / step / stride as f64).ceil() as usize);
            let length = (end - start) / count as f64;
            for step in 1..=count {
                let time = start + step as f64 * length;
                points.push(Point { time, day: None, step });
                for (asset, moves) in market.assets.iter().zip(&mut moves) {
                    let coefficients = market.coefficients(asset, *calendar, time - length, time);
                    moves.push(Move::Step { length, root: length.sqrt(), coefficients });
                }
            }
            if market.assets.iter().any(|asset| asset.dividend(day).is_some()) {
                points.push(fixed(&day));
                for (asset, moves) in market.assets.iter().zip(&mut moves) {
                    moves.push(Move::Dividend(asset.dividend(day).unwrap_or(0.0)));
                }
            }
            points.last_mut().unwrap().day = Some(day);
        }
        let logs =
            |asset: &Asset| Vec::from_iter((0..points.len()).map(|point| asset.fixing(days[point.min(today)]).ln()));
        let (assets, zeros) = (market.assets.iter().map(logs).collect(), vec![0.0; points.len()]);
        let common = vec![0.0; moves[0].len()];
        Self { case, points, today, moves, common, assets, worst: zeros.clone(), best: zeros }
    }

    pub fn point_of(&self, day: Day) -> usize {
        self.points.iter().position(|point| point.day == Some(day)).unwrap_or(self.points.len() - 1)
    }

    #[inline]
    pub fn logs(&self, price: Price) -> &[f64] {
        match price {
            Price::Asset(place) => &self.assets[place],
            Price::Worst => &self.worst,
            Price::Best => &self.best,
        }
    }

    /// Replaces everything after today.
    pub fn draw(&mut self, random: &mut Random) {
        let Case { market, script, .. } = self.case;
        self.common.fill_with(|| normal(random));
        for (rank, &place) in script.assets.iter().enumerate() {
            let logs = &mut self.assets[place];
            walk(&market.assets[place], &self.moves[place], &self.common, &mut logs[self.today..], random);
            let reference = script.reference(market, rank).ln();
            for ((log, worst), best) in logs.iter().zip(&mut self.worst).zip(&mut self.best) {
                let performance = log - reference;
                *worst = if rank == 0 || performance < *worst { performance } else { *worst };
                *best = if rank == 0 || performance > *best { performance } else { *best };
            }
        }
    }
}

#[inline]
fn normal(random: &mut Random) -> f64 {
    random.sample(StandardNormal)
}

/// Fills in an asset's log prices after the first.
fn walk(asset: &Asset, moves: &[Move], common: &[f64], logs: &mut [f64], random: &mut Random) {
    let own = (1.0 - asset.loading * asset.loading).sqrt();
    let heston = if let Volatility::Heston(heston) = asset.volatility { Some(heston) } else { None };
    let (mut log, mut variance) = (logs[0], heston.map_or(0.0, |heston| heston.v0));
    // The mean number of Merton jumps that must go by before the next one comes.
    let mut wait = random.sample(Exp1);
    for ((next, common), out) in moves.iter().zip(common).zip(&mut logs[1..]) {
        match *next {
            Move::Dividend(amount) => log = (log.exp() - amount).max(0.0).ln(),
            // A price that a dividend took to zero stays there.
            Move::Step { .. } if log == f64::NEG_INFINITY => {}
            Move::Step { length, root, ref coefficients } => {
                let noise = root * (asset.loading * common + if own > 0.0 { own * normal(random) } else { 0.0 });
                // Half the reversion goes on each side of the noise, which leaves an error of second order in its speed.
                log = asset.reversion.map_or(log, |reversion| reverted(reversion, log, 0.5 * length));
                let volatility = match heston {
                    Some(heston) => step_variance(heston, &mut variance, length, noise, root * normal(random)),
                    None => coefficients.volatility(log),
                };
                log += coefficients.drift(volatility) * length + volatility * noise;
                log = asset.reversion.map_or(log, |reversion| reverted(reversion, log, 0.5 * length));
                if let Some(jumps) = asset.jumps {
                    log += jump(jumps, length, &mut wait, random);
                }
            }
        }
        *out = log;
    }
}

fn reverted(Reversion { speed, mean }: Reversion, log: f64, length: f64) -> f64 {
    (mean + (log.exp() - mean) * (-speed * length).exp()).ln()
}

/// Gives the step's volatility. A negative variance is kept, and read as zero (Lord, Koekkoek and van Dijk 2010).
#[inline]
fn step_variance(heston: Heston, variance: &mut f64, length: f64, price_noise: f64, own_noise: f64) -> f64 {
    let Heston { kappa, theta, sigma, rho, .. } = heston;
    let reverted = |variance: f64| variance + 0.5 * kappa * length * (theta - variance.max(0.0));
    let middle = reverted(*variance);
    let volatility = middle.max(0.0).sqrt();
    *variance = reverted(middle + sigma * volatility * (rho * price_noise + (1.0 - rho * rho).sqrt() * own_noise));
    volatility
}

/// What the logarithm gains by jumps in one step.
#[inline]
fn jump(jumps: Jumps, length: f64, wait: &mut f64, random: &mut Random) -> f64 {
    match jumps {
        Jumps::Merton { intensity, mean, volatility } => {
            let mut sum = 0.0;
            *wait -= intensity * length;
            while *wait < 0.0 {
                sum += mean + volatility * normal(random);
                *wait += random.sample::<f64, _>(Exp1);
            }
            sum
        }
        Jumps::VarianceGamma { sigma, nu, theta } => {
            let clock: f64 = random.sample(Gamma::new(length / nu, nu).unwrap());
            theta * clock + sigma * clock.sqrt() * normal(random)
        }
        Jumps::Nig { alpha, beta, delta } => {
            let (scale, gamma) = (delta * length, (alpha * alpha - beta * beta).sqrt());
            let clock: f64 = random.sample(InverseGaussian::new(scale / gamma, scale * scale).unwrap());
            beta * clock + clock.sqrt() * normal(random)
        }
    }
}
