//! Paths that stop at a horizon, and start again from what they were there.
//!
//! Up to the horizon a [`Restartable`] follows increments that it is given, so that many contracts see one market. It
//! has no control variate, integrates no noise and skips no date: each of those keeps a price, and changes the value
//! given the past.

use std::ops::Range;

use super::draws::{Draws, Generator, Needs};
use super::grid::Grid;
use crate::models::Scheme;
use crate::models::motion::{BridgeLayout, BridgeNoise, Chunk, Setup, Step, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::observers::looks::Looks;
use crate::observers::{Observation, ObserverSetup, Observers};
use crate::products::Product;
use crate::products::contract::{Payoff, Profile, Terms};

/// The length of a step in which nothing moves. Schemes divide by it.
const INSTANT: f64 = 1e-18;

/// The best scheme that can be restarted. Under it an asset takes the same steps whichever others are beside it.
pub fn scheme(process: &Process) -> Scheme {
    let schemes = process.schemes();
    if schemes.contains(&Scheme::Qe) { Scheme::Qe } else { schemes[0] }
}

/// One level's grid, and what each observation makes of it.
pub struct Timetable {
    grid: Grid,
    looks: Vec<Looks>,
    /// The steps up to the horizon.
    early_steps: usize,
}

impl Timetable {
    /// `early` and `late` are the ends of the steps up to the horizon and after it.
    pub fn new(
        early: impl Iterator<Item = f64>,
        late: impl Iterator<Item = f64>,
        observations: &[Observation],
    ) -> Self {
        let mut times: Vec<f64> = [0.0].into_iter().chain(early).collect();
        let early_steps = times.len() - 1;
        times.extend(late);
        let looks = observations.iter().map(|each| Looks::new(&each.watch, &times, 1)).collect();
        Self { grid: Grid::new(times, 1), looks, early_steps }
    }

    fn early(&self) -> Range<usize> {
        0..self.early_steps
    }

    fn late(&self) -> Range<usize> {
        self.early_steps..self.grid.count()
    }

    fn paths<'a>(&self, process: &'a Process, factors: &'a [Vec<f64>]) -> Paths<'a, f64> {
        let setup = Setup {
            scheme: scheme(process),
            conditional: false,
            integrates: false,
            undrawn_until: 0.0,
            hedges: false,
            smoothing: true,
            by_inversion: false,
            // The first normal then drives the price, which matters most.
            correlated: true,
            least_intensity: 0.0,
        };
        let space = process.traits(setup.scheme, 0.0).space;
        Paths::new(process, factors, &setup, space, &self.grid.times)
    }
}

/// The random increments of some consecutive steps of a group's finest level.
#[derive(Default)]
pub struct Increments {
    steps: Vec<Step>,
    /// By step, then by channel.
    rows: Vec<Row<f64>>,
    channels: usize,
    bridge_rows: Vec<Row<f64>>,
    bridge_layout: BridgeLayout,
    /// For the average of the bridges.
    normal: Row<f64>,
}

impl Increments {
    #[inline]
    fn stride<'a>(&'a self, step: &'a Step, pieces: Range<usize>) -> Stride<'a, f64> {
        Stride {
            step,
            increments: &self.rows[pieces.start * self.channels..],
            channels: self.channels,
            bridges: BridgeNoise { rows: &self.bridge_rows, layout: self.bridge_layout }.skipping(pieces.start),
            pieces: &self.steps[pieces],
        }
    }
}

/// Draws the [`Increments`] of the steps before the horizon, or of those after it.
pub struct Segment<'a> {
    grid: &'a Grid,
    steps: Range<usize>,
    paths: Paths<'a, f64>,
    generator: Generator<f64>,
    draws: Draws<f64>,
    mirrored: Option<Draws<f64>>,
    averages: bool,
    pub increments: Increments,
}

impl<'a> Segment<'a> {
    /// The steps of a timetable that ends at the horizon.
    pub fn early(
        process: &'a Process,
        factors: &'a [Vec<f64>],
        timetable: &'a Timetable,
        bridges: BridgeLayout,
    ) -> Self {
        Self::new(timetable.paths(process, factors), &timetable.grid, timetable.early(), bridges)
    }

    pub fn late(process: &'a Process, factors: &'a [Vec<f64>], timetable: &'a Timetable, profile: &Profile) -> Self {
        let bridged = || profile.timeline.needed(0).iter().filter(|each| each.watch.is_continuous());
        let bridges =
            bridged().next().map(|_| profile.timeline.bridge_layout(process.assets.len())).unwrap_or_default();
        let segment = Self::new(timetable.paths(process, factors), &timetable.grid, timetable.late(), bridges);
        Self { averages: bridged().any(Observation::is_average), ..segment }
    }

    fn new(paths: Paths<'a, f64>, grid: &'a Grid, steps: Range<usize>, bridges: BridgeLayout) -> Self {
        let layout = paths.layout();
        let needs = Needs { layout, spares_last_step: false, bridges, path_normal: false };
        let increments = Increments {
            steps: steps.clone().map(|at| grid.step(at)).collect(),
            rows: vec![Row::default(); steps.len() * layout.channels],
            channels: layout.channels,
            bridge_layout: bridges,
            ..Increments::default()
        };
        let (generator, draws) = (Generator::new(needs), Draws::new(&needs, steps.len()));
        Self { grid, steps, paths, generator, draws, mirrored: None, averages: false, increments }
    }

    /// Draws from today, in the order that suits Sobol points.
    pub fn draw_from_today(&mut self, noise: &mut Noise) {
        self.generator.start(self.grid, noise, &mut self.draws);
        self.draw(noise);
    }

    pub fn draw(&mut self, noise: &mut Noise) {
        self.generator.fill(self.grid, self.steps.clone(), noise, &mut self.draws);
        if self.averages {
            noise.filler_normals(&mut self.increments.normal);
        }
        let (drawn, rows) = (self.draws.bridges(self.steps.len()), &mut self.increments.bridge_rows);
        if drawn.layout.correlated_assets > 0 {
            self.paths.drive_bridges(drawn, rows);
        } else {
            drawn.rows.clone_into(rows);
        }
        drive(&mut self.paths, &self.draws, &mut self.increments);
    }

    /// Replaces the increments by their mirror image.
    pub fn mirror(&mut self) {
        let (mirrored, layout) = (self.mirrored.get_or_insert_with(|| self.draws.clone()), self.paths.layout());
        (0..self.steps.len()).for_each(|at| mirrored.copy_step(layout, &self.draws, at, at, true));
        if self.averages {
            vectorised!(self.increments.normal = lanes!(i => -self.increments.normal[i]));
        }
        drive(&mut self.paths, mirrored, &mut self.increments);
    }

    /// The increments of the assets at these places in the process, as a process of them alone would have them.
    pub fn of_assets<'b>(&'b self, assets: &[usize], room: &'b mut Increments) -> &'b Increments {
        let (all, own) = (&self.increments, || assets.iter().flat_map(|&asset| self.paths.channels(asset)));
        room.channels = own().count();
        if room.channels == all.channels {
            return all;
        }
        room.steps.clone_from(&all.steps);
        room.bridge_layout = all.bridge_layout;
        room.bridge_rows.clear();
        if all.bridge_layout.correlated_assets > 0 {
            let noise = BridgeNoise { rows: &all.bridge_rows, layout: all.bridge_layout };
            let of_step = |step| assets.iter().flat_map(move |&asset| noise.of(step, asset));
            room.bridge_rows.extend((0..all.steps.len()).flat_map(of_step));
            room.bridge_layout.correlated_assets = assets.len();
        } else {
            room.bridge_rows.extend(&all.bridge_rows);
        }
        room.rows.clear();
        room.rows.extend(all.rows.chunks(all.channels).flat_map(|step| own().map(|channel| step[channel])));
        room
    }
}

fn drive(paths: &mut Paths<f64>, Draws { normals, words, .. }: &Draws<f64>, out: &mut Increments) {
    let layout = paths.layout();
    paths.drive(&mut Chunk { steps: &out.steps, normals, words, increments: &mut out.rows, layout });
}

struct NoPayoff;

impl Payoff<f64> for NoPayoff {
    fn settle(&mut self, _: &Paths<f64>, _: &Observers<f64>, _: &mut [Row<f64>]) {}
}

/// One contract's block of paths on one level.
pub struct Restartable<'a> {
    timetable: &'a Timetable,
    pub paths: Paths<'a, f64>,
    observers: Observers<'a, f64>,
    payoff: Box<dyn Payoff<f64> + 'a>,
    has_events: bool,
    amounts: Vec<Row<f64>>,
}

impl<'a> Restartable<'a> {
    pub fn new(product: &Product, process: &'a Process, profile: &'a Profile, timetable: &'a Timetable) -> Self {
        let observing = Self::observing(process, profile.timeline.needed(0), timetable);
        let terms = Terms {
            process,
            profile,
            space: observing.paths.space,
            controls: 0,
            conditional: false,
            integrates: false,
            ramp_width: 0.0,
            skips_dates: false,
            stops: false,
        };
        Self {
            payoff: product.payoff(&terms),
            has_events: !profile.timeline.events.is_empty(),
            amounts: vec![Row::default(); profile.timeline.payments.len()],
            ..observing
        }
    }

    /// Paths that pay nothing.
    pub fn observing(process: &'a Process, observations: &'a [Observation], timetable: &'a Timetable) -> Self {
        let paths = timetable.paths(process, &[]);
        let observer = |at: usize| {
            let (looks, space) = (&timetable.looks[at], paths.space);
            ObserverSetup {
                looks,
                // The finest level leaves an average's bridges to one normal that is drawn after the horizon. A coarse one
                // that followed the fine increments would know more there than it does when it is the finest itself.
                piece_looks: None,
                space,
                smoothing: true,
                integrates: false,
                undrawn_until: 0.0,
                conditional: false,
                rate: &process.rate,
            }
        };
        Self {
            timetable,
            observers: Observers::new(observations, observer),
            paths,
            payoff: Box::new(NoPayoff),
            has_events: false,
            amounts: vec![],
        }
    }

    /// The observation at this place, as of the horizon or the end.
    pub fn observed(&self, at: usize) -> &Row<f64> {
        &self.observers.rows(at)[0]
    }

    fn start(&mut self) {
        // At the horizon a holder knows whether a barrier was touched, and not only the chance of it.
        self.observers.sample_touches(true);
        self.paths.start();
        self.observers.start(&self.paths);
        self.payoff.start(&self.paths);
    }

    /// Walks from today to the horizon, with this many of the increments' steps in each of its own.
    pub fn walk_early(&mut self, increments: &Increments, pieces: usize) {
        self.start();
        self.walk(self.timetable.early(), increments, pieces);
        self.observers.update(&increments.normal);
    }

    /// Goes from today to the horizon with prices and variances that stand still, but for cash dividends.
    pub fn wait_for_horizon(&mut self) {
        self.start();
        let (channels, zero) = (self.paths.layout().channels, Row::default());
        let increments = &vec![zero; channels];
        for step in self.timetable.early().map(|at| self.timetable.grid.step(at)) {
            let [instant, whole] = [[Step { start: step.start + step.length, length: INSTANT, ..step }], [step]];
            let stride = Stride { step: &whole[0], pieces: &whole, increments, channels, bridges: BridgeNoise::NONE };
            self.paths.advance(&Stride { step: &instant[0], pieces: &instant, ..stride }, false);
            self.observe(&stride, &zero);
        }
    }

    /// Walks from a state at the horizon to the end, and gives the amount of each payment, early or late.
    pub fn walk_late(&mut self, increments: &Increments) -> Result<&[Row<f64>], String> {
        let steps = self.timetable.late();
        self.observers.sample_touches(false);
        self.walk(steps.clone(), increments, increments.steps.len() / steps.len().max(1));
        self.observers.update(&increments.normal);
        self.payoff.settle(&self.paths, &self.observers, &mut self.amounts);
        self.payoff.fault().map_or(Ok(&self.amounts), Err)
    }

    fn walk(&mut self, steps: Range<usize>, increments: &Increments, pieces: usize) {
        for (done, at) in steps.enumerate() {
            let step = self.timetable.grid.step(at);
            let stride = increments.stride(&step, done * pieces..(done + 1) * pieces);
            self.paths.advance(&stride, false);
            self.observe(&stride, &increments.normal);
        }
    }

    #[inline]
    fn observe(&mut self, stride: &Stride<f64>, normal: &Row<f64>) {
        self.observers.observe(&self.paths, stride);
        if self.has_events {
            self.payoff.advance(&self.paths, &mut self.observers, stride, normal);
        }
    }

    pub fn transfer(&mut self, saved: &mut Transfer<f64>) {
        self.paths.transfer(saved);
        self.observers.transfer(saved);
        self.payoff.transfer(saved);
    }
}
