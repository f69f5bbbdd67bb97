//! A script's monitors as nodes. Looks on dates are written out, and continuous watching is left to an observer.

use super::graph::{Id, Input, Node};
use super::names::Price;
use super::operations::Binary::{self, *};
use super::prices::Prices;
use super::terms::{Monitor, MonitorKind};
use crate::market::time::SAME_TIME;
use crate::models::motion::Space;
use crate::models::paths::Series;
use crate::models::process::Process;
use crate::observers::looks::Watch;
use crate::observers::{Corridor, Observation, Statistic, Touched, Watched};
use crate::products::contract::Kink;

/// What the monitors ask of the sampler.
#[derive(Default)]
pub struct Needs {
    pub observations: Vec<Observation>,
    pub kinks: Vec<Kink>,
    /// Whether a continuous touch is found from sampled extremes. If not, it is a uniform variable above the chance
    /// of survival, and these monitors have one.
    pub samples_touches: bool,
    pub uniforms: Vec<usize>,
}

pub struct Running<'a> {
    monitor: &'a Monitor,
    place: usize,
    of: Price,
    /// Its looks. A continuous monitor's are the fixings in the part of its window that has passed.
    pub times: Vec<f64>,
    /// So far: the flag that no barrier is touched, the extreme, or the weighted sum.
    value: Option<Id>,
    weight: f64,
    /// The last look's time and price.
    latest: Option<(f64, Id)>,
    /// The places of its observations, as far as it has any.
    observations: Vec<usize>,
}

impl<'a> Running<'a> {
    pub fn new(monitor: &'a Monitor, place: usize, of: Price, prices: &Prices) -> Self {
        let times = monitor.times.clone().unwrap_or_else(|| fixing_times(monitor, of, prices));
        Self { monitor, place, of, times, value: None, weight: 0.0, latest: None, observations: vec![] }
    }

    /// Takes the look that is due now.
    pub fn look(&mut self, prices: &mut Prices) {
        if self.is_touched(prices) {
            return;
        }
        let price = prices.price(self.of);
        // A continuous average joins its fixings by straight lines.
        let (weight, seen) = match (&self.monitor.times, self.latest.replace((prices.time, price))) {
            (None, Some((time, before))) if self.monitor.kind == MonitorKind::Average => {
                let sum = prices.graph.binary(Add, before, price);
                (prices.time - time, prices.graph.with_constant(Multiply, sum, 0.5))
            }
            (None, None) => ((prices.time - window(self.monitor)[0]).max(SAME_TIME), price),
            _ => (1.0, price),
        };
        let seen = self.of_range(prices, [seen; 2]);
        self.value = Some(self.joined(prices, seen, weight));
        self.weight += weight;
    }

    /// What an event sees now, which is nothing for a price that has not been looked at.
    pub fn read(&mut self, prices: &mut Prices, needs: &mut Needs) -> Option<Id> {
        let (mut value, mut weight) = (self.value, self.weight);
        let [from, until] = window(self.monitor).map(|time| time.max(0.0));
        let watches = self.monitor.times.is_none() && !prices.dates.is_empty() && until > SAME_TIME;
        if watches && prices.time >= from - SAME_TIME && !self.is_touched(prices) {
            let length = (prices.time.min(until) - from).max(SAME_TIME);
            let seen = if prices.time > from + SAME_TIME {
                self.observed(prices, needs, [from, until])
            } else {
                let price = prices.price(self.of);
                self.of_range(prices, [price; 2])
            };
            (value, weight) = (Some(self.joined(prices, seen, length)), weight + length);
        }
        match (self.monitor.kind, value) {
            (MonitorKind::Touched, None) => Some(prices.graph.constant(0.0)),
            (MonitorKind::Touched, Some(survives)) => Some(prices.graph.not(survives)),
            (MonitorKind::Average, Some(sum)) => Some(prices.graph.with_constant(Divide, sum, weight)),
            _ => value,
        }
    }

    fn is_touched(&self, prices: &Prices) -> bool {
        self.monitor.kind == MonitorKind::Touched && self.value.and_then(|id| prices.graph.value(id)) == Some(0.0)
    }

    /// How two looks combine.
    fn operation(&self) -> Binary {
        match self.monitor.kind {
            MonitorKind::Touched => Multiply,
            MonitorKind::Minimum => Min,
            MonitorKind::Maximum => Max,
            MonitorKind::Average => Add,
        }
    }

    fn joined(&self, prices: &mut Prices, seen: Id, weight: f64) -> Id {
        let seen = if self.operation() == Add { prices.graph.with_constant(Multiply, seen, weight) } else { seen };
        prices.graph.fold(self.operation(), self.value, seen)
    }

    /// What it makes of a price that went from this low to this high.
    fn of_range(&self, prices: &mut Prices, [low, high]: [Id; 2]) -> Id {
        let [lower, upper] = [self.monitor.lower, self.monitor.upper].map(|price| Some(prices.graph.constant(price?)));
        let mut survives = None;
        for (above, below) in [lower.map(|lower| (low, lower)), upper.map(|upper| (upper, high))].into_iter().flatten()
        {
            let is_clear = prices.binary(Greater, above, below);
            survives = Some(prices.graph.fold(Multiply, survives, is_clear));
        }
        survives.unwrap_or(low)
    }

    fn watched(&self, prices: &Prices) -> Watched {
        match (self.of, &prices.settled.references[..]) {
            (Price::Asset(place), _) => Series::Price(prices.asset(place)).into(),
            (_, [_]) => Series::Price(0).into(),
            (extreme, references) => {
                let side = if extreme == Price::Best { 1.0 } else { -1.0 };
                let common = prices.process.common_weights().unwrap_or_default();
                Watched::Extreme { side, references: references.into(), common }
            }
        }
    }

    /// What the watched series is divided by. The worst and the best of one asset are watched as its price.
    fn reference(&self, prices: &Prices) -> f64 {
        match (self.of, &prices.settled.references[..]) {
            (Price::Worst | Price::Best, &[only]) => only,
            _ => 1.0,
        }
    }

    /// What the observers have seen of the window, from today to now.
    fn observed(&mut self, prices: &mut Prices, needs: &mut Needs, window: [f64; 2]) -> Id {
        let (&Monitor { kind, lower, upper, .. }, reference) = (self.monitor, self.reference(prices));
        let [lower, upper] = [lower, upper].map(|level| Some(level? * reference));
        let corridor = Corridor { lower, upper, touched: Touched::No, pays_at_hit: false, arch: None };
        let by_survival = kind == MonitorKind::Touched && !needs.samples_touches;
        if self.observations.is_empty() {
            let [low, high] = [(-1.0, f64::MAX), (1.0, 0.0)].map(|(side, so_far)| Statistic::Extreme { side, so_far });
            let statistics = match kind {
                MonitorKind::Average => vec![Statistic::Average(Space::Price)],
                MonitorKind::Minimum => vec![low],
                MonitorKind::Maximum => vec![high],
                MonitorKind::Touched if by_survival => vec![Statistic::Survival(corridor)],
                MonitorKind::Touched => lower.map(|_| low).into_iter().chain(upper.map(|_| high)).collect(),
            };
            let of = self.watched(prices);
            let place = |statistic| needs.place_of(Observation::new(of.clone(), statistic, Watch::Between(window)));
            self.observations = statistics.into_iter().map(place).collect();
            if window[0] == 0.0 && prices.process.assets.len() == 1 {
                let kink = |(price, side): (f64, f64)| Kink { price, above_on_tie: side < 0.0, is_sharp: true };
                needs.kinks.extend(corridor.barriers().map(kink));
            }
            needs.uniforms.extend(by_survival.then_some(self.place));
        }
        // After the window has closed, every date reads the same node.
        let date =
            prices.dates.partition_point(|&date| date < window[1] - SAME_TIME).min(prices.dates.len() - 1) as u32;
        let places = [self.observations[0], self.observations[self.observations.len() - 1]];
        if by_survival {
            let survival = prices.graph.insert(Node::Input(Input::Survival(places[0]), date));
            let uniform = prices.graph.insert(Node::Input(Input::Uniform(self.place), 0));
            return prices.graph.binary(AtLeast, survival, uniform);
        }
        let range = places.map(|place| {
            let price = prices.graph.insert(Node::Input(Input::Observed(place), date));
            prices.graph.with_constant(Divide, price, reference)
        });
        self.of_range(prices, range)
    }
}

impl Needs {
    /// Monitors that watch the same thing share an observation.
    fn place_of(&mut self, observation: Observation) -> usize {
        self.observations.iter().position(|known| *known == observation).unwrap_or_else(|| {
            self.observations.push(observation);
            self.observations.len() - 1
        })
    }
}

/// Whether the chance of each continuous touch can stand for it. That needs the touch to be independent of every other
/// touch and extreme given the grid's prices, which it is if their windows have no time in common. The worst and the best
/// have such a chance for one barrier, where the assets have a common factor.
pub fn are_touches_apart<'a>(monitors: impl Iterator<Item = (&'a Monitor, Price)>, process: &Process) -> bool {
    let watches_extremes = |(monitor, _): &(&Monitor, Price)| {
        monitor.times.is_none() && monitor.kind != MonitorKind::Average && window(monitor)[1] > SAME_TIME
    };
    let monitors = Vec::from_iter(monitors.filter(watches_extremes));
    let overlap = |a: &Monitor, b: &Monitor| {
        let ([from_a, until_a], [from_b, until_b]) = (window(a), window(b));
        until_a.min(until_b) > from_a.max(from_b) + SAME_TIME
    };
    monitors.iter().filter(|(monitor, _)| monitor.kind == MonitorKind::Touched).all(|&(touch, of)| {
        let is_alone = monitors.iter().filter(|(other, _)| overlap(touch, other)).count() <= 1;
        let is_of_one = process.assets.len() == 1 || matches!(of, Price::Asset(_));
        is_alone && (is_of_one || touch.lower.and(touch.upper).is_none() && process.common_weights().is_some())
    })
}

fn window(monitor: &Monitor) -> [f64; 2] {
    [monitor.from, monitor.until].map(|time| time.unwrap_or(0.0))
}

/// The times up to today in a monitor's window at which a price was fixed. The window's start joins them, and is then
/// reported as missing, if there is none before today, or if an average has none in its first week.
fn fixing_times(monitor: &Monitor, of: Price, prices: &Prices) -> Vec<f64> {
    let [from, until] = window(monitor);
    let first_by = if monitor.kind == MonitorKind::Average { from + 7.0 / 365.0 + SAME_TIME } else { 0.0 };
    let assets =
        prices.process.assets.iter().filter(|asset| !matches!(of, Price::Asset(place) if place != asset.place));
    let mut times: Vec<f64> = assets.flat_map(|asset| asset.history.times.iter().copied()).collect();
    times.retain(|&time| time < -SAME_TIME && (from - SAME_TIME..=until + SAME_TIME).contains(&time));
    if times.iter().all(|&time| time > first_by) && from < -SAME_TIME {
        times.push(from);
    }
    times.extend((from <= SAME_TIME && until >= -SAME_TIME).then_some(0.0));
    times.sort_by(f64::total_cmp);
    times.dedup();
    times
}
