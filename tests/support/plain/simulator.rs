//! Plain Monte Carlo: fine steps, and no bridges, smoothing, controls or levels. No offer is ever taken.
//!
//! Watching a path only at its steps leaves a bias in powers of √h. So a script with a continuous monitor runs more than once
//! on each path, looking at different shares of the steps, and the payoffs are extrapolated.

use rand::SeedableRng;

use super::interpreter::{Ledger, Scene, Turn, turns};
use super::market::{Asset, Jumps, Volatility};
use super::paths::Path;
use super::script::{Looks, Monitor, Price, Statistic};
use super::{Case, Figure, Random};

/// Pairs of a stride, in steps from one look to the next, and its payoff's weight.
pub type Extrapolation = &'static [(usize, f64)];
/// This cancels the term in √h.
pub const ONCE: Extrapolation = &[(1, 2.0), (4, -1.0)];
/// This cancels the term in h too, which on a few scripts is ten times the usual. It needs more steps.
pub const TWICE: Extrapolation = &[(1, 8.0 / 3.0), (4, -2.0), (16, 1.0 / 3.0)];

/// The bias of order h is taken to be this many deviations of the payoff, over the number of steps. Steps miss an extreme
/// by δ = 0.58 σ√h, and extrapolation leaves δ² times the value's curvature, which is near a deviation over σ²T. Euler's
/// scheme alone leaves less. Both are about the root mean square over random scripts at 32 steps.
const WATCHING_BIAS: f64 = 0.5;
const EULER_BIAS: f64 = 0.15;
/// The size of a payment that may have been missed because no path met it.
const NOTIONAL: f64 = 100.0;

pub struct Simulated {
    pub figure: Figure,
    /// The standard deviation of the discounted payoff.
    pub deviation: f64,
}

pub struct Simulator<'a> {
    case: &'a Case,
    path: Path<'a>,
    /// Each with its point of the path.
    turns: Vec<(Turn<'a>, usize)>,
    /// For each stride, its weight and the monitors.
    views: Vec<(f64, Vec<Watcher<'a>>)>,
    /// In deviations of the payoff.
    bias: f64,
}

impl<'a> Simulator<'a> {
    /// No step is longer than the maturity over `steps`, unless longer ones are exact.
    pub fn new(case: &'a Case, steps: usize, extrapolation: Extrapolation) -> Self {
        let is_continuous = case.script.monitors.iter().any(|monitor| monitor.looks.is_continuous());
        let is_exact = !is_continuous && case.market.assets.iter().all(Asset::has_exact_step);
        let strides = if is_continuous { extrapolation } else { &[(1, 1.0)] };
        let path = Path::new(case, (!is_exact).then(|| case.maturity() / steps as f64), strides[strides.len() - 1].0);
        let watchers = |stride| case.script.monitors.iter().map(|each| Watcher::new(each, &path, stride)).collect();
        let views = strides.iter().map(|&(stride, weight)| (weight, watchers(stride))).collect();
        let placed = |turn: Turn<'a>| {
            let point = path.point_of(turn.day);
            (turn, point)
        };
        let turns = turns(case).into_iter().map(placed).collect();
        let bias = match (is_continuous, is_exact) {
            (true, _) => WATCHING_BIAS,
            (_, true) => 0.0,
            _ => EULER_BIAS,
        };
        Self { case, path, turns, views, bias: bias / steps as f64 }
    }

    /// The work of one path, in lognormal steps. It sets a count of paths that does not depend on the clock.
    pub fn work(&self) -> usize {
        let step = |&place: &usize| {
            let asset = &self.case.market.assets[place];
            let volatility = if let Volatility::Constant(_) | Volatility::Term(_) = asset.volatility { 1 } else { 3 };
            let jumps = if let None | Some(Jumps::Merton { .. }) = asset.jumps { 0 } else { 5 };
            volatility + jumps + if asset.reversion.is_some() { 7 } else { 0 }
        };
        let steps = (self.path.points.len() + 2) * self.case.script.assets.iter().map(step).sum::<usize>();
        let looks =
            |each: &Watcher| each.looks.len() / if each.monitor.statistic == Statistic::Average { 1 } else { 4 };
        let terms: usize = self.turns.iter().map(|(turn, _)| turn.event.all_expressions().len()).sum();
        steps + self.views[0].1.iter().map(looks).sum::<usize>() + terms * self.views.len() / 2
    }

    pub fn run(&mut self, paths: usize, seed: u64) -> Simulated {
        let mut random = Random::seed_from_u64(seed);
        let (mut payoffs, mut samples) = (Moments::default(), Moments::default());
        for _ in 0..paths {
            self.path.draw(&mut random);
            let mut sample = 0.0;
            for (at, (weight, watchers)) in self.views.iter_mut().enumerate() {
                let paid = payoff(self.case, &self.path, &self.turns, watchers);
                sample += *weight * paid;
                if at == 0 {
                    payoffs.add(paid);
                }
            }
            samples.add(sample);
        }
        let (deviation, count) = (payoffs.deviation(), paths as f64);
        let error = (samples.deviation() / count.sqrt()).hypot(self.bias * deviation).hypot(NOTIONAL / count);
        Simulated { figure: Figure { value: samples.mean, error }, deviation }
    }
}

fn payoff(case: &Case, path: &Path, turns: &[(Turn, usize)], watchers: &mut [Watcher]) -> f64 {
    let mut ledger = Ledger::new(case.script.state);
    watchers.iter_mut().for_each(|watcher| watcher.seen = Seen::NOTHING);
    for &(ref turn, point) in turns {
        watchers.iter_mut().for_each(|watcher| watcher.watch(path, point));
        if turn.run(&Moment { path, point, watchers }, &mut ledger).is_break() {
            break;
        }
    }
    ledger.paid
}

struct Moment<'a> {
    path: &'a Path<'a>,
    point: usize,
    watchers: &'a [Watcher<'a>],
}

impl Scene for Moment<'_> {
    fn price(&self, price: Price) -> f64 {
        self.path.logs(price)[self.point].exp()
    }

    fn monitor(&self, at: usize) -> f64 {
        let Watcher { monitor, seen, barriers: (lower, upper), .. } = &self.watchers[at];
        match monitor.statistic {
            Statistic::Minimum => seen.low.exp(),
            Statistic::Maximum => seen.high.exp(),
            Statistic::Average => seen.sum / seen.weight,
            Statistic::Touched { .. } => f64::from(seen.low < *lower || seen.high > *upper),
        }
    }
}

/// A monitor on one path.
struct Watcher<'a> {
    monitor: &'a Monitor,
    barriers: (f64, f64),
    /// The points that it looks at.
    looks: Vec<usize>,
    seen: Seen,
}

#[derive(Clone, Copy)]
struct Seen {
    looks: usize,
    /// Logarithms.
    low: f64,
    high: f64,
    /// An average's terms, and the time and price of its last look.
    sum: f64,
    weight: f64,
    latest: Option<(f64, f64)>,
}

impl Seen {
    const NOTHING: Self =
        Self { looks: 0, low: f64::INFINITY, high: f64::NEG_INFINITY, sum: 0.0, weight: 0.0, latest: None };
}

impl<'a> Watcher<'a> {
    fn new(monitor: &'a Monitor, path: &Path, stride: usize) -> Self {
        let looks = match &monitor.looks {
            Looks::On(schedule) => schedule.days.iter().map(|&day| path.point_of(day)).collect(),
            Looks::Between(from, until) => (path.point_of(*from)..=path.point_of(*until))
                .filter(|&point| path.points[point].step.is_multiple_of(stride))
                .collect(),
        };
        Self { monitor, barriers: monitor.statistic.log_barriers(), looks, seen: Seen::NOTHING }
    }

    /// Takes the looks up to and including a point.
    fn watch(&mut self, path: &Path, until: usize) {
        let (logs, mut seen) = (path.logs(self.monitor.of), self.seen);
        let is_average = self.monitor.statistic == Statistic::Average;
        for &point in self.looks[seen.looks..].iter().take_while(|&&point| point <= until) {
            let log = logs[point];
            seen.looks += 1;
            seen.low = if log < seen.low { log } else { seen.low };
            seen.high = if log > seen.high { log } else { seen.high };
            if is_average {
                let (time, price) = (path.points[point].time, log.exp());
                let (weight, term) = match (&self.monitor.looks, seen.latest.replace((time, price))) {
                    (Looks::On(_), _) => (1.0, price),
                    (Looks::Between(..), Some((before, earlier))) => (time - before, 0.5 * (earlier + price)),
                    (Looks::Between(..), None) => (0.0, price),
                };
                (seen.sum, seen.weight) = (seen.sum + weight * term, seen.weight + weight);
            }
        }
        self.seen = seen;
    }
}

/// Welford's running mean and sum of squares.
#[derive(Default)]
struct Moments {
    count: f64,
    mean: f64,
    squares: f64,
}

impl Moments {
    fn add(&mut self, sample: f64) {
        let change = sample - self.mean;
        self.count += 1.0;
        self.mean += change / self.count;
        self.squares += change * (sample - self.mean);
    }

    fn deviation(&self) -> f64 {
        (self.squares / (self.count - 1.0)).sqrt()
    }
}
