//! Paths that stop at a horizon, and start again from what they were there.
//!
//! Up to the horizon a [`Restartable`] follows increments that it is given, so that many contracts see one market. It
//! has no control variate, integrates no noise and skips no date: each of those keeps a price, and changes the value
//! given the past. A value function's martingale keeps that value too, if it starts at the horizon.

use std::ops::Range;
use std::sync::Arc;

use super::policy::Policy;
use super::policy::holder::{Holder, Role};
use crate::engine::draws::{Draws, Generator, Increments, Needs};
use crate::engine::grid::Grid;
use crate::engine::observers::Observers;
use crate::engine::payoff::{Payoff, Terms};
use crate::engine::profile::Profile;
use crate::engine::value::ValueFunction;
use crate::engine::value::chain::Chain;
use crate::engine::value::factors::Factors;
use crate::engine::value::follower::Follower;
use crate::engine::walker::{self, Route, Walker};
use crate::graph::input::Observation;
use crate::models::Scheme;
use crate::models::motion::{BridgeLayout, BridgeNoise, Setup};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::noise::Noise;

static ZERO: Row<f64> = Row([0.0; LANES]);

/// The best scheme that can be restarted. Under it an asset takes the same steps whichever others are beside it.
pub fn scheme(process: &Process) -> Scheme {
    let schemes = process.schemes();
    if schemes.contains(&Scheme::Qe) { Scheme::Qe } else { schemes[0] }
}

/// One level's steps, on both sides of the horizon.
pub struct Timetable {
    all: walker::Timetable,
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
        Self { all: walker::Timetable::new(Grid::new(times, 1), observations), early_steps }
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
    /// For the average of the bridges, if there is one.
    normal: Option<Box<Row<f64>>>,
    pub increments: Increments<f64>,
}

impl<'a> Segment<'a> {
    /// The steps of a timetable that ends at the horizon.
    pub fn early(
        process: &'a Process,
        factors: &'a [Vec<f64>],
        timetable: &'a Timetable,
        bridges: BridgeLayout,
    ) -> Self {
        Self::new(process, factors, &timetable.all.grid, 0..timetable.early_steps, bridges)
    }

    pub fn late(process: &'a Process, factors: &'a [Vec<f64>], timetable: &'a Timetable, profile: &Profile) -> Self {
        let (grid, bridged) =
            (&timetable.all.grid, || profile.timeline.needed(0).iter().filter(|each| each.watch.is_continuous()));
        let bridges =
            bridged().next().map(|_| profile.timeline.bridge_layout(process.assets.len())).unwrap_or_default();
        // One normal for the whole path would tell a policy about the future.
        let normal = (profile.right.is_none() && bridged().any(Observation::is_average)).then(Box::default);
        Self { normal, ..Self::new(process, factors, grid, timetable.early_steps..grid.count(), bridges) }
    }

    fn new(
        process: &'a Process,
        factors: &'a [Vec<f64>],
        grid: &'a Grid,
        steps: Range<usize>,
        bridges: BridgeLayout,
    ) -> Self {
        let setup = Setup::plain(scheme(process));
        let paths = Paths::new(process, factors, &setup, process.traits(setup.scheme, 0.0).space, &grid.times);
        let needs = Needs { layout: paths.layout(), spares_last_step: false, bridges, path_normal: false };
        let (generator, draws) = (Generator::new(needs), Draws::new(&needs, steps.len()));
        Self { grid, steps, paths, generator, draws, mirrored: None, normal: None, increments: Increments::default() }
    }

    /// Draws from today, in the order that suits Sobol points.
    pub fn draw_from_today(&mut self, noise: &mut Noise) {
        self.generator.start(self.grid, noise, &mut self.draws);
        self.draw(noise);
    }

    pub fn draw(&mut self, noise: &mut Noise) {
        self.generator.fill(self.grid, self.steps.clone(), noise, &mut self.draws);
        self.normal.iter_mut().for_each(|normal| noise.filler_normals(normal));
        self.increments.drive(&mut self.paths, &self.draws, self.grid, self.steps.clone());
    }

    /// Replaces the increments by their mirror image.
    pub fn mirror(&mut self) {
        let (mirrored, layout) = (self.mirrored.get_or_insert_with(|| self.draws.clone()), self.paths.layout());
        (0..self.steps.len()).for_each(|at| mirrored.copy_step(layout, &self.draws, at, at, true));
        self.normal.iter_mut().for_each(|normal| vectorised!(**normal = lanes!(i => -normal[i])));
        self.increments.drive(&mut self.paths, mirrored, self.grid, self.steps.clone());
    }

    /// The increments of the assets at these places in the process, as a process of them alone would have them.
    pub fn of_assets<'b>(&'b self, assets: &[usize], room: &'b mut Increments<f64>) -> &'b Increments<f64> {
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

struct NoPayoff;

impl Payoff<f64> for NoPayoff {
    fn settle(&mut self, _: &Paths<f64>, _: &Observers<f64>, _: &mut [Row<f64>]) {}
}

/// What a contract's paths follow. Both are of a process under the pricing measure.
pub enum Guidance<'a> {
    Function(Arc<ValueFunction>, &'a Chain),
    Policy(&'a Policy),
}

/// One contract's block of paths on one level.
pub struct Restartable<'a> {
    pub walker: Walker<'a, f64>,
    early_steps: usize,
    amounts: Vec<Row<f64>>,
}

impl<'a> Restartable<'a> {
    /// The finest level leaves an average's bridges to one normal that is drawn after the horizon. A coarse one that
    /// followed the fine increments would know more there than it does when it is the finest itself, so none does.
    pub fn new(process: &'a Process, profile: &'a Profile, timetable: &'a Timetable) -> Self {
        let route = Route::plain(process, scheme(process), &timetable.all, profile.timeline.needed(0));
        let walker = Walker::new(route, |paths| profile.payoff(&Terms::plain(process, &profile.timeline, paths.space)));
        let amounts = vec![Row::default(); profile.timeline.payments.len()];
        Self { walker, early_steps: timetable.early_steps, amounts }
    }

    /// The same under some guidance, which is of `pricing`.
    pub fn guided(
        [process, pricing]: [&'a Process; 2],
        profile: &'a Profile,
        timetable: &'a Timetable,
        guidance: Guidance<'a>,
    ) -> Self {
        let (timeline, factors) = (&profile.timeline, Factors::new(pricing));
        let discounts = Vec::from_iter(timeline.payments.iter().map(|&time| pricing.discount(time.max(0.0))));
        let (observations, hedges) = match guidance {
            Guidance::Function(..) => (&[][..], !factors.is_gaussian),
            Guidance::Policy(_) => (timeline.needed(0), true),
        };
        let mut route = Route::plain(process, scheme(process), &timetable.all, observations);
        (route.setup.hedges, route.setup.watches) = (hedges, !observations.is_empty());
        let walker = Walker::new(route, |paths| -> Box<dyn Payoff<f64>> {
            match guidance {
                Guidance::Function(function, chain) => {
                    let horizon = timetable.all.grid.times[timetable.early_steps];
                    Box::new(Follower::new(function, factors, chain, &discounts, true).hedging_from(horizon))
                }
                Guidance::Policy(policy) => {
                    let terms = Terms::plain(pricing, timeline, paths.space);
                    Box::new(Holder::new(profile, &terms, paths, &discounts, Role::Pays { policy, hedges: false }))
                }
            }
        });
        Self { walker, early_steps: timetable.early_steps, amounts: vec![Row::default(); discounts.len()] }
    }

    /// Paths that pay nothing.
    pub fn observing(process: &'a Process, observations: &'a [Observation], timetable: &'a Timetable) -> Self {
        let route = Route::plain(process, scheme(process), &timetable.all, observations);
        let walker = Walker::new(route, |_| Box::new(NoPayoff) as Box<dyn Payoff<f64>>);
        Self { walker, early_steps: timetable.early_steps, amounts: vec![] }
    }

    /// The observation at this place, as of the horizon.
    pub fn observed(&self, at: usize) -> &Row<f64> {
        &self.walker.observers.rows(at)[0]
    }

    fn start(&mut self) {
        // At the horizon a holder knows whether a barrier was touched, and not only the chance of it.
        self.walker.observers.sample_touches(true);
        self.walker.interpolates = true;
        self.walker.start();
    }

    /// Walks from today to the horizon.
    pub fn walk_early(&mut self, increments: &Increments<f64>) {
        self.start();
        self.walker.walk(increments, &ZERO);
        self.walker.observers.update(&ZERO);
    }

    /// Just after that, the amount of each payment. The contract has ended, or else a value function stands for the rest of it.
    pub fn mark(&mut self) -> Result<&[Row<f64>], String> {
        self.walker.settle(&ZERO, &mut self.amounts).map(|()| &self.amounts[..])
    }

    /// Goes from today to the horizon in a market that stands still.
    pub fn wait_for_horizon(&mut self) {
        self.start();
        self.walker.stand_still(self.early_steps);
    }

    /// Walks from a state at the horizon to the end, and gives the amount of each payment, early or late.
    pub fn walk_late(&mut self, segment: &Segment) -> Result<&[Row<f64>], String> {
        let normal = segment.normal.as_deref().unwrap_or(&ZERO);
        self.walker.observers.sample_touches(false);
        // A level's mean depends on the whole law of its inner samples. Bridges that followed the fine increments would keep their
        // mean, and change their variance.
        self.walker.interpolates = false;
        self.walker.walk(&segment.increments, normal);
        self.walker.settle(normal, &mut self.amounts).map(|()| &self.amounts[..])
    }

    pub fn transfer(&mut self, saved: &mut Transfer<f64>) {
        self.walker.transfer(saved);
    }
}
