//! A script's monitors as nodes. Looks on dates are written out, and continuous watching is left to an observer.

use super::terms::{Monitor, MonitorKind};
use crate::contracts::lowered::{Kink, Lowered, Price};
use crate::graph::Id;
use crate::graph::input::{Corridor, Input, Observation, Series, Statistic, Watch, Watched};
use crate::graph::operations::Binary::{self, *};
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;

pub struct Running<'a> {
    monitor: &'a Monitor,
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
    pub fn new(monitor: &'a Monitor, of: Price, out: &Lowered) -> Self {
        let times = monitor.times.clone().unwrap_or_else(|| fixing_times(monitor, of, out));
        Self { monitor, of, times, value: None, weight: 0.0, latest: None, observations: vec![] }
    }

    /// Takes the look that is due now.
    pub fn look(&mut self, out: &mut Lowered) {
        if self.is_touched(out) {
            return;
        }
        let price = out.price(self.of);
        // A continuous average joins its fixings by straight lines.
        let (weight, seen) = match (&self.monitor.times, self.latest.replace((out.time, price))) {
            (None, Some((time, before))) if self.monitor.kind == MonitorKind::Average => {
                let sum = out.graph.binary(Add, before, price);
                (out.time - time, out.graph.with_constant(Multiply, sum, 0.5))
            }
            (None, None) => ((out.time - window(self.monitor)[0]).max(SAME_TIME), price),
            _ => (1.0, price),
        };
        let seen = self.of_range(out, [seen; 2]);
        self.value = Some(self.joined(out, seen, weight));
        self.weight += weight;
    }

    /// What an event sees now, which is nothing for a price that has not been looked at.
    pub fn read(&mut self, out: &mut Lowered) -> Option<Id> {
        let (mut value, mut weight) = (self.value, self.weight);
        let [from, until] = window(self.monitor).map(|time| time.max(0.0));
        let watches = self.monitor.times.is_none() && !out.dates.is_empty() && until > SAME_TIME;
        if watches && out.time >= from - SAME_TIME && !self.is_touched(out) {
            let passed = if from == 0.0 { out.passed } else { 0.0 };
            let length = (out.time.min(until) - from - passed).max(SAME_TIME);
            let seen = if out.time > from + SAME_TIME {
                if out.struck.is_some() && !matches!(self.of, Price::Asset(_)) {
                    self.observed_by_asset(out, [from, until])
                } else {
                    self.observed(out, [from, until])
                }
            } else {
                let price = out.price(self.of);
                self.of_range(out, [price; 2])
            };
            (value, weight) = (Some(self.joined(out, seen, length)), weight + length);
        }
        match (self.monitor.kind, value) {
            (MonitorKind::Touched, None) => Some(out.graph.constant(0.0)),
            (MonitorKind::Touched, Some(survives)) => Some(out.graph.not(survives)),
            (MonitorKind::Average, Some(sum)) => Some(out.graph.with_constant(Divide, sum, weight)),
            _ => value,
        }
    }

    fn is_touched(&self, out: &Lowered) -> bool {
        self.monitor.kind == MonitorKind::Touched && self.value.and_then(|id| out.graph.value(id)) == Some(0.0)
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

    fn joined(&self, out: &mut Lowered, seen: Id, weight: f64) -> Id {
        let seen = if self.operation() == Add { out.graph.with_constant(Multiply, seen, weight) } else { seen };
        out.graph.fold(self.operation(), self.value, seen)
    }

    /// What it makes of a price that went from this low to this high.
    fn of_range(&self, out: &mut Lowered, [low, high]: [Id; 2]) -> Id {
        let [lower, upper] = [self.monitor.lower, self.monitor.upper].map(|price| Some(out.graph.constant(price?)));
        let mut survives = None;
        for (above, below) in [lower.map(|lower| (low, lower)), upper.map(|upper| (upper, high))].into_iter().flatten()
        {
            let is_clear = out.binary(Greater, above, below);
            survives = Some(out.graph.fold(Multiply, survives, is_clear));
        }
        survives.unwrap_or(low)
    }

    fn watched(&self, out: &Lowered) -> Watched {
        match (self.of, &out.settled.references[..]) {
            (Price::Asset(place), _) => Series::Price(out.asset(place)).into(),
            (_, [_]) => Series::Price(0).into(),
            (extreme, references) => {
                let side = if extreme == Price::Best { 1.0 } else { -1.0 };
                Watched::Extreme { side, references: references.into() }
            }
        }
    }

    /// What the watched series is divided by. The worst and the best of one asset are watched as its price.
    fn reference(&self, out: &Lowered) -> f64 {
        match (self.of, &out.settled.references[..]) {
            (Price::Worst | Price::Best, &[only]) => only,
            _ => 1.0,
        }
    }

    /// What the observers have seen of the window, from today to now.
    fn observed(&mut self, out: &mut Lowered, window: [f64; 2]) -> Id {
        let (&Monitor { kind, lower, upper, .. }, reference) = (self.monitor, self.reference(out));
        let [lower, upper] = [lower, upper].map(|level| Some(level? * reference));
        let corridor = Corridor { lower, upper, pays_at_hit: false };
        let by_survival = kind == MonitorKind::Touched && !out.samples_touches;
        if self.observations.is_empty() {
            let statistics = if by_survival { vec![Statistic::Survival(corridor)] } else { statistics(self.monitor) };
            let of = self.watched(out);
            let place = |statistic| out.observe(Observation::new(of.clone(), statistic, Watch::Between(window)));
            self.observations = statistics.into_iter().map(place).collect();
            if window[0] == 0.0 && out.today.assets.len() == 1 {
                let kink = |(price, side): (f64, f64)| Kink { price, above_on_tie: side < 0.0, is_sharp: true };
                out.kinks.extend(corridor.barriers().map(kink));
            }
        }
        let date = date_of_reading(out, window);
        let places = [self.observations[0], self.observations[self.observations.len() - 1]];
        if by_survival {
            let survival = out.graph.input(Input::Survival(places[0]), date);
            let uniform = out.graph.input(Input::Uniform(places[0]), 0);
            return out.graph.binary(AtLeast, survival, uniform);
        }
        let range = places.map(|place| {
            let price = out.graph.input(Input::Observed(place), date);
            out.graph.with_constant(Divide, price, reference)
        });
        self.of_range(out, range)
    }

    /// The same where the references are prices on the path, which no observer knows. The lowest that the worst has been is
    /// the worst of the assets' own lows, and likewise for the best and their highs.
    fn observed_by_asset(&self, out: &mut Lowered, window: [f64; 2]) -> Id {
        let (date, rank) = (date_of_reading(out, window), if self.of == Price::Best { Max } else { Min });
        let of_all = |statistic: Statistic| {
            let mut extreme = None;
            for asset in 0..out.today.assets.len() {
                let place = out.observe(Observation::new(Series::Price(asset), statistic, Watch::Between(window)));
                let price = out.graph.input(Input::Observed(place), date);
                let performance = out.performance(asset, price);
                extreme = Some(out.graph.fold(rank, extreme, performance));
            }
            extreme.expect("a contract has an asset")
        };
        let range = Vec::from_iter(statistics(self.monitor).into_iter().map(of_all));
        self.of_range(out, [range[0], range[range.len() - 1]])
    }
}

/// What a continuous monitor needs to know of its price, the low before the high.
fn statistics(&Monitor { kind, lower, upper, .. }: &Monitor) -> Vec<Statistic> {
    let [low, high] = [-1.0, 1.0].map(Statistic::Extreme);
    match kind {
        MonitorKind::Average => vec![Statistic::Average],
        MonitorKind::Minimum => vec![low],
        MonitorKind::Maximum => vec![high],
        MonitorKind::Touched => lower.map(|_| low).into_iter().chain(upper.map(|_| high)).collect(),
    }
}

/// After a window has closed, every date reads the same node.
fn date_of_reading(out: &Lowered, [_, until]: [f64; 2]) -> u32 {
    out.dates.partition_point(|&date| date < until - SAME_TIME).min(out.dates.len() - 1) as u32
}

/// The rules for a monitor of the worst or the best of some assets, in a script that is struck at `start`, after today.
pub fn check_after_strike(monitor: &Monitor, start: f64, assets: usize) -> Result<(), Invalid> {
    let own_side = match monitor.of.as_deref() {
        Some("worst") => Statistic::Extreme(-1.0),
        Some("best") => Statistic::Extreme(1.0),
        _ => return Ok(()),
    };
    let (pointer, first) = match &monitor.times {
        Some(times) => ("/times/0", times.first().copied().unwrap_or(start)),
        None => ("/from", window(monitor)[0]),
    };
    if first < start - SAME_TIME {
        Err(Invalid::at(pointer, format!("is before the strike date, `start`, which is {start}")))
    } else if monitor.times.is_none() && assets > 1 && statistics(monitor) != [own_side] {
        let detail = "needs `times`: after a later strike date, only the worst's fall and the best's rise can be watched continuously";
        Err(Invalid::at("", detail))
    } else {
        Ok(())
    }
}

fn window(monitor: &Monitor) -> [f64; 2] {
    [monitor.from, monitor.until].map(|time| time.unwrap_or(0.0))
}

/// The times up to today in a monitor's window at which a price was fixed. The window's start joins them, and is then
/// reported as missing, if there is none before today, or if an average has none in its first week.
fn fixing_times(monitor: &Monitor, of: Price, out: &Lowered) -> Vec<f64> {
    let [from, until] = window(monitor);
    let first_by = if monitor.kind == MonitorKind::Average { from + 7.0 / 365.0 + SAME_TIME } else { 0.0 };
    let assets = out.today.assets.iter().filter(|asset| !matches!(of, Price::Asset(place) if place != asset.place));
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
