//! A block of paths on one grid, with what its contract sees and pays. Prices, policies and risk all walk with this.

use super::draws::Increments;
use super::grid::Grid;
use super::observers::direction::Direction;
use super::observers::looks::Looks;
use super::observers::{ObserverSetup, Observers};
use super::payoff::Payoff;
use super::smoothing::Smoothing;
use crate::graph::input::Observation;
use crate::models::Scheme;
use crate::models::motion::{BridgeNoise, Setup, Step, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// One level's grid, and what each observation makes of it.
pub struct Timetable {
    pub grid: Grid,
    pub looks: Vec<Looks>,
}

impl Timetable {
    pub fn new(grid: Grid, observations: &[Observation]) -> Self {
        Self { looks: observations.iter().map(|each| Looks::new(&each.watch, &grid.times, grid.parts)).collect(), grid }
    }
}

/// Where a walker goes, and how.
pub struct Route<'a, R: Real> {
    pub process: &'a Process,
    /// Each factor's loading on each asset.
    pub factors: &'a [Vec<f64>],
    pub setup: Setup,
    pub timetable: &'a Timetable,
    pub observations: &'a [Observation],
    pub smoothing: Smoothing,
    pub direction: Option<Direction<'a, R>>,
    /// Whether a step's bridge follows the finest level's increments.
    pub interpolates: bool,
    /// That level, if an average follows them too.
    pub finest: Option<&'a Timetable>,
}

impl<'a, R: Real> Route<'a, R> {
    /// Whole paths with their bridges, of which nothing is integrated.
    pub fn plain(
        process: &'a Process,
        scheme: Scheme,
        timetable: &'a Timetable,
        observations: &'a [Observation],
    ) -> Self {
        let (setup, smoothing) = (Setup::plain(scheme), Smoothing::Nothing);
        Self {
            process,
            factors: &[],
            setup,
            timetable,
            observations,
            smoothing,
            direction: None,
            interpolates: true,
            finest: None,
        }
    }
}

pub struct Walker<'a, R: Real, P: ?Sized = dyn Payoff<R> + 'a> {
    pub grid: &'a Grid,
    pub next_step: usize,
    pub paths: Paths<'a, R>,
    pub observers: Observers<'a, R>,
    pub payoff: Box<P>,
    /// Whether the last step stops short of a Gaussian.
    finishes: bool,
    /// See [`Route::interpolates`].
    pub interpolates: bool,
}

impl<'a, R: Real, P: ?Sized + Payoff<R>> Walker<'a, R, P> {
    pub fn new(route: Route<'a, R>, payoff: impl FnOnce(&Paths<'a, R>) -> Box<P>) -> Self {
        let Route { process, factors, setup, timetable, observations, smoothing, direction, interpolates, finest } =
            route;
        let space = process.traits(setup.scheme, 0.0).space;
        let observer = |at: usize| ObserverSetup {
            looks: &timetable.looks[at],
            piece_looks: finest.map(|finest| &finest.looks[at]),
            space,
            bridges: setup.smoothing,
            smoothing,
            undrawn_until: setup.undrawn_until,
            process,
        };
        let paths = Paths::new(process, factors, &setup, space, &timetable.grid.times);
        let observers = Observers::new(observations, direction, observer);
        // A direction adds up all the increments of a step.
        let interpolates = interpolates || smoothing == Smoothing::Direction;
        Self {
            grid: &timetable.grid,
            next_step: 0,
            observers,
            payoff: payoff(&paths),
            paths,
            finishes: setup.conditional,
            interpolates,
        }
    }

    pub fn start(&mut self) {
        self.next_step = 0;
        self.paths.start();
        self.observers.start(&self.paths);
        self.payoff.start(&self.paths);
    }

    /// Takes those of its next steps that the increments cover. `normal` is one more standard normal for the whole path.
    #[inline]
    pub fn walk(&mut self, increments: &Increments<R>, normal: &Row<R>) {
        let (pieces, steps, mut first) = (&increments.steps, self.grid.count(), 0);
        while first < pieces.len() && self.next_step < steps {
            let step = self.grid.step(self.next_step);
            // The grids nest but for rounding, so a piece's middle says which step it is in.
            let is_inside = |piece: &&Step| piece.start + 0.5 * piece.length < step.start + step.length;
            let end = first + 1 + pieces[first + 1..].iter().take_while(is_inside).count();
            let stride = increments.stride(&step, first..end);
            self.paths.advance(&stride, self.finishes && self.next_step + 1 == steps);
            self.observe(&stride, normal);
            first = end;
        }
    }

    /// Takes some steps with prices and variances that stand still, but for cash dividends.
    pub fn stand_still(&mut self, steps: usize) {
        /// The length of a step in which nothing moves. Schemes divide by it.
        const INSTANT: f64 = 1e-18;
        let (channels, zero) = (self.paths.layout().channels, Row::default());
        let increments = &vec![zero; channels];
        for _ in 0..steps {
            let step = self.grid.step(self.next_step);
            let [instant, whole] = [[Step { start: step.start + step.length, length: INSTANT, ..step }], [step]];
            let stride = Stride { step: &whole[0], pieces: &whole, increments, channels, bridges: BridgeNoise::NONE };
            self.paths.advance(&Stride { step: &instant[0], pieces: &instant, ..stride }, false);
            self.observe(&stride, &zero);
        }
    }

    #[inline]
    fn observe(&mut self, stride: &Stride<R>, normal: &Row<R>) {
        self.next_step += 1;
        let pieces = if self.interpolates { stride.pieces } else { std::slice::from_ref(stride.step) };
        self.observers.observe(&self.paths, &Stride { pieces, ..*stride });
        self.payoff.advance(&self.paths, &mut self.observers, stride, normal);
    }

    /// Saves or restores all that the block keeps between steps.
    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_step);
        self.paths.transfer(saved);
        self.observers.transfer(saved);
        self.payoff.transfer(saved);
    }

    /// Writes the payoff's outputs, or says why they are no use.
    pub fn settle(&mut self, normal: &Row<R>, out: &mut [Row<R>]) -> Result<(), String> {
        self.observers.update(normal);
        self.payoff.settle(&self.paths, &self.observers, out);
        self.payoff.fault().map_or(Ok(()), Err)
    }
}
