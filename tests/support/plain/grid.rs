//! Backward induction on a grid of log prices, for scripts with a right.
//!
//! It takes one asset with no random variance and no jumps but Merton's. The monitors must be `touched`, and the variables
//! must take few values: each combination that can arise has a layer of values, all in today's money.

use super::calendar::Day;
use super::interpreter::{Ledger, Scene, Turn, turns};
use super::market::{Asset, Jumps, interpolate, normal_cdf};
use super::script::{Looks, MAX_VARIABLES, Price, Right};
use super::{Case, Figure};

/// A node's value is the mean over its cell. A piece of the cell in which the script's outcome jumps or bends by more than
/// `BEND` is halved, down to this share of the spacing, so that a level between nodes counts where it is.
const LEAST_PIECE: f64 = 1e-3;
const BEND: f64 = 0.01;

/// From grids of `cells` and of twice as many. The error is of second order, so a third of their difference is added.
pub fn value(case: &Case, cells: usize) -> Figure {
    let [coarse, fine] = [cells, 2 * cells].map(|cells| Grid::new(case, cells).value());
    Figure { value: fine + (fine - coarse) / 3.0, error: 0.5 * (fine - coarse).abs() }
}

/// What a script remembers.
#[derive(Clone, Copy, PartialEq)]
struct State {
    variables: [f64; MAX_VARIABLES],
    /// A bit for each monitor.
    touched: u32,
}

/// What a day brings at one price.
struct Outcome {
    log: f64,
    paid: f64,
    offer: Option<(Right, f64)>,
    /// The layer that the contract goes on in, unless it stops.
    next: Option<usize>,
}

impl Outcome {
    /// `going_on` gives a layer's value at a log price.
    fn value(&self, going_on: impl FnOnce(usize, f64) -> f64) -> f64 {
        let held = self.paid + self.next.map_or(0.0, |next| going_on(next, self.log));
        self.offer.map_or(held, |(right, offer)| right.choose(held, offer))
    }

    fn is_in_line_with(&self, ends: [Self; 2]) -> bool {
        let bend = |part: fn(&Self) -> f64| (part(&ends[0]) + part(&ends[1]) - 2.0 * part(self)).abs();
        ends.iter().all(|end| end.next == self.next && end.offer.is_some() == self.offer.is_some())
            && bend(|each| each.paid) + bend(|each| each.offer.map_or(0.0, |offer| offer.1)) < BEND
    }
}

/// A part of a node's cell, and the outcome at its middle. A day up to today has one, at its fixing.
struct Piece {
    node: usize,
    share: f64,
    outcome: Outcome,
}

/// A day, and the time up to the next.
struct Stage {
    day: Day,
    /// For each layer before the day.
    pieces: Vec<Vec<Piece>>,
    /// The state of each layer after it.
    states: Vec<State>,
}

struct Grid<'a> {
    case: &'a Case,
    asset: &'a Asset,
    turns: Vec<Turn<'a>>,
    /// Even, but that the nearest node to each continuous barrier is moved on to it.
    nodes: Vec<f64>,
    spacing: f64,
    /// The log prices of each monitor's barriers.
    barriers: Vec<(f64, f64)>,
}

struct Node {
    price: f64,
    reference: f64,
    touched: u32,
}

impl Scene for Node {
    fn price(&self, price: Price) -> f64 {
        if let Price::Asset(_) = price { self.price } else { self.price / self.reference }
    }

    fn monitor(&self, at: usize) -> f64 {
        f64::from(self.touched >> at & 1)
    }
}

fn layer_of(states: &mut Vec<State>, state: State) -> usize {
    states.iter().position(|known| *known == state).unwrap_or_else(|| {
        states.push(state);
        states.len() - 1
    })
}

impl<'a> Grid<'a> {
    fn new(case: &'a Case, cells: usize) -> Self {
        let asset = &case.market.assets[0];
        let reach = 6.0 * asset.typical_volatility() * case.maturity().sqrt() + asset.jumps.map_or(0.0, |_| 0.4);
        let (first, spacing) = (asset.spot.ln() - reach, 2.0 * reach / cells as f64);
        let mut nodes = Vec::from_iter((0..=cells).map(|at| first + at as f64 * spacing));
        let mut barriers = Vec::new();
        for monitor in &case.script.monitors {
            let unit = if let Price::Asset(_) = monitor.of { 0.0 } else { case.script.reference(&case.market, 0).ln() };
            let (lower, upper) = monitor.statistic.log_barriers();
            barriers.push((lower + unit, upper + unit));
            for level in [lower + unit, upper + unit] {
                if monitor.looks.is_continuous() && (level - asset.spot.ln()).abs() < reach {
                    nodes[((level - first) / spacing).round() as usize] = level;
                }
            }
        }
        Self { case, asset, turns: turns(case), nodes, spacing, barriers }
    }

    fn value(&self) -> f64 {
        let stages = self.stages();
        let mut layers = vec![vec![0.0; self.nodes.len()]; stages[stages.len() - 1].states.len()];
        for pair in stages.windows(2).rev().take_while(|pair| pair[1].day > 0) {
            layers = pair[1].pieces.iter().map(|pieces| self.before_day(pair[1].day, pieces, &layers)).collect();
            self.roll_back(&mut layers, &pair[0].states, pair[0].day, pair[1].day);
        }
        let mut values = Vec::from_iter(layers.iter().map(|layer| self.read(layer, self.asset.spot.ln())));
        for stage in stages.iter().rev().filter(|stage| stage.day <= 0) {
            values = stage.pieces.iter().map(|pieces| pieces[0].outcome.value(|next, _| values[next])).collect();
        }
        values[0]
    }

    fn read(&self, layer: &[f64], log: f64) -> f64 {
        interpolate(&self.nodes, |at| layer[at], log)
    }

    /// Runs the script forwards at every price, which finds the states that it can reach.
    fn stages(&self) -> Vec<Stage> {
        let (mut stages, mut before) = (Vec::new(), vec![State { variables: self.case.script.state, touched: 0 }]);
        for day in self.case.days() {
            let mut states = Vec::new();
            let pieces = before.iter().map(|&state| self.pieces(day, state, &mut states)).collect();
            for monitor in self.watching_after(day).filter(|_| day >= 0) {
                for state in states.clone() {
                    layer_of(&mut states, State { touched: state.touched | 1 << monitor, ..state });
                }
            }
            before.clone_from(&states);
            stages.push(Stage { day, pieces, states });
        }
        stages
    }

    fn pieces(&self, day: Day, state: State, states: &mut Vec<State>) -> Vec<Piece> {
        let mut outcome = |log: f64| self.outcome(day, log, state, states);
        if day <= 0 {
            return vec![Piece { node: 0, share: 1.0, outcome: outcome(self.asset.fixing(day).ln()) }];
        }
        let mut pieces = Vec::new();
        for (node, &log) in self.nodes.iter().enumerate() {
            let [left, right] = [node.saturating_sub(1), (node + 1).min(self.nodes.len() - 1)]
                .map(|neighbour| 0.5 * (log + self.nodes[neighbour]));
            let mut parts = vec![[left, log], [log, right]];
            while let Some([low, high]) = parts.pop() {
                let middle = outcome(0.5 * (low + high));
                if high - low < LEAST_PIECE * self.spacing || middle.is_in_line_with([low, high].map(&mut outcome)) {
                    pieces.push(Piece { node, share: (high - low) / (right - left), outcome: middle });
                } else {
                    parts.extend([[low, middle.log], [middle.log, high]]);
                }
            }
        }
        pieces
    }

    fn outcome(&self, day: Day, log: f64, state: State, states: &mut Vec<State>) -> Outcome {
        let Case { script, market, .. } = self.case;
        let mut touched = state.touched;
        for (at, (monitor, &(lower, upper))) in script.monitors.iter().zip(&self.barriers).enumerate() {
            touched |= u32::from((log <= lower || log >= upper) && monitor.looks.include(day)) << at;
        }
        let node = Node { price: log.exp(), reference: script.reference(market, 0), touched };
        let mut ledger = Ledger::new(state.variables);
        let flow = self.turns.iter().filter(|turn| turn.day == day).try_for_each(|turn| turn.run(&node, &mut ledger));
        let next = flow.is_continue().then(|| layer_of(states, State { variables: ledger.variables, touched }));
        Outcome { log, paid: ledger.paid, offer: ledger.offer, next }
    }

    /// The monitors that watch continuously from a day to the next.
    fn watching_after(&self, day: Day) -> impl Iterator<Item = usize> {
        let monitors = &self.case.script.monitors;
        (0..monitors.len())
            .filter(move |&at| matches!(monitors[at].looks, Looks::Between(from, until) if from <= day && day < until))
    }

    /// A layer's values just before a day's dividend and events.
    fn before_day(&self, day: Day, pieces: &[Piece], after: &[Vec<f64>]) -> Vec<f64> {
        let mut layer = vec![0.0; self.nodes.len()];
        for Piece { node, share, outcome } in pieces {
            layer[*node] += share * outcome.value(|next, log| self.read(&after[next], log));
        }
        let Some(amount) = self.asset.dividend(day) else { return layer };
        self.nodes.iter().map(|log| self.read(&layer, (log.exp() - amount).max(0.0).ln())).collect()
    }

    /// Solves the backward equation by explicit steps. The coefficients and the jumps' term are held over a period, whose
    /// length goes as the square of the spacing. The two end nodes keep their values.
    fn roll_back(&self, layers: &mut [Vec<f64>], states: &[State], from: Day, until: Day) {
        let [start, end] = [from, until].map(|day| self.case.calendar.years(day));
        let periods = ((end - start) / self.case.maturity() * self.nodes.len().pow(2) as f64 / 1000.0).ceil();
        let length = (end - start) / periods;
        let mut change = vec![0.0; self.nodes.len() - 2];
        let touches = self.touches(states, from);
        let touch = |layers: &mut [Vec<f64>]| {
            for (pair, beyond) in &touches {
                let [clear, touched] = layers.get_disjoint_mut(*pair).unwrap();
                clear[beyond.clone()].copy_from_slice(&touched[beyond.clone()]);
            }
        };
        touch(layers);
        for period in (0..periods as usize).rev() {
            let (down, up) = self.rates(start + period as f64 * length, length);
            let fastest = down.iter().zip(&up).map(|(down, up)| down + up).fold(0.0, f64::max);
            let steps = (1.1 * fastest * length).ceil();
            let (step, jumps) = (length / steps, Vec::from_iter(layers.iter().map(|layer| self.jump_term(layer))));
            for _ in 0..steps as usize {
                for (layer, jumps) in layers.iter_mut().zip(&jumps) {
                    let terms = layer.windows(3).zip(down.iter().zip(&up)).zip(&jumps[1..]);
                    for (change, ((v, (down, up)), jump)) in change.iter_mut().zip(terms) {
                        *change = step * (down * (v[0] - v[1]) + up * (v[2] - v[1]) + jump);
                    }
                    layer[1..].iter_mut().zip(&change).for_each(|(value, change)| *value += change);
                }
                touch(layers);
            }
        }
    }

    /// Pairs of an untouched layer and its touched one, with the nodes at or beyond a barrier, where they are equal.
    fn touches(&self, states: &[State], day: Day) -> Vec<([usize; 2], std::ops::Range<usize>)> {
        let mut touches = Vec::new();
        for monitor in self.watching_after(day) {
            let (lower, upper) = self.barriers[monitor];
            let below = 0..self.nodes.partition_point(|&node| node <= lower);
            let above = self.nodes.partition_point(|&node| node < upper)..self.nodes.len();
            for (clear, state) in states.iter().enumerate().filter(|(_, state)| state.touched >> monitor & 1 == 0) {
                let marked = State { touched: state.touched | 1 << monitor, ..*state };
                let pair = [clear, states.iter().position(|other| *other == marked).unwrap()];
                touches.extend([(pair, below.clone()), (pair, above.clone())]);
            }
        }
        touches
    }

    /// The rates a year at which the price moves down and up from each inner node.
    fn rates(&self, start: f64, length: f64) -> (Vec<f64>, Vec<f64>) {
        let coefficients = self.case.market.coefficients(self.asset, self.case.calendar, start, start + length);
        let rates = |nodes: &[f64]| {
            let (below, log, above) = (nodes[1] - nodes[0], nodes[1], nodes[2] - nodes[1]);
            let volatility = coefficients.volatility(log);
            let pull = self.asset.reversion.map_or(0.0, |to| to.speed * (to.mean / log.exp() - 1.0));
            let drift = coefficients.drift(volatility) + pull;
            // Far out, where the drift swamps the noise, this keeps both rates positive.
            let variance = (volatility * volatility).max(drift.abs() * below.max(above));
            (
                (variance - drift * above) / (below * (below + above)),
                (variance + drift * below) / (above * (below + above)),
            )
        };
        self.nodes.windows(3).map(rates).unzip()
    }

    /// The intensity times the mean change of the value in a jump, at each node.
    fn jump_term(&self, layer: &[f64]) -> Vec<f64> {
        let mut term = vec![0.0; layer.len()];
        let Some(Jumps::Merton { intensity, mean, volatility }) = self.asset.jumps else { return term };
        let reach = ((mean.abs() + 4.5 * volatility) / self.spacing) as usize;
        let padded = [&vec![layer[0]; reach], layer, &vec![layer[layer.len() - 1]; reach]].concat();
        for (shift, landed) in padded.windows(layer.len()).enumerate() {
            let below =
                |edge: f64| normal_cdf(((shift as f64 - reach as f64 + edge) * self.spacing - mean) / volatility);
            let rate = intensity * (below(0.5) - below(-0.5));
            for ((term, landed), value) in term.iter_mut().zip(landed).zip(layer) {
                *term += rate * (landed - value);
            }
        }
        term
    }
}
