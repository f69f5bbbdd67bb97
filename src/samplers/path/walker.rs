//! The walker of one scenario on one level, and the random numbers that a group of them needs.

use super::PathSampler;
use super::adjoint::Adjoint;
use super::adjoint::exercise::Exercised;
use super::policy::holder::{Holder, Role};
use super::trade::Trade;
use crate::engine::draws::Needs;
use crate::engine::observers::direction::Direction;
use crate::engine::passes::importance::LEAST_JUMPS;
use crate::engine::payoff::{Further, Payoff, Terms};
use crate::engine::smoothing::{Gaussian, Smoothing};
use crate::engine::value::factors::Factors;
use crate::engine::value::follower::Follower;
use crate::engine::walker::{Route, Walker};
use crate::graph::input::Observation;
use crate::market::time::SAME_TIME;
use crate::models::motion::{BridgeLayout, Layout, Setup};
use crate::numerics::real::Real;

impl PathSampler {
    /// For a group of these levels, whose paths have this layout.
    pub(super) fn needs(&self, levels: &[u8], layout: Layout) -> Needs {
        let (scenario, profile) = (&self.scenarios[0], self.profile());
        let observations = profile.timeline.needed(scenario.controls);
        let is_bridged = |wanted: fn(&Observation) -> bool| {
            let is_inside = |at: usize| levels.iter().any(|&level| scenario.level(level).looks[at].inside);
            self.spec.smoothing && observations.iter().enumerate().any(|(at, each)| wanted(each) && is_inside(at))
        };
        let of_control = usize::from(observations.iter().any(Observation::is_bridged_survival));
        Needs {
            layout,
            spares_last_step: self.gaussian() == Some(Gaussian::LastStep),
            bridges: if is_bridged(Observation::draws_extremes) {
                self.bridges
            } else {
                BridgeLayout { sides: of_control, correlated_assets: 0 }
            },
            // One normal for the whole path would tell a policy about the future.
            path_normal: profile.right.is_none() && is_bridged(Observation::is_average),
        }
    }

    /// `levels` are its own and its group's finest.
    pub(super) fn walker<R: Real>(&self, scenario: usize, levels: [u8; 2], by_inversion: bool) -> Walker<'_, R> {
        let ((route, terms), own) = (self.route(scenario, levels, by_inversion), &self.scenarios[scenario]);
        Walker::new(route, |paths| -> Box<dyn Payoff<R>> {
            let (grid, columns) = (&own.level(levels[0]).grid, self.spec.adjoint.as_ref().filter(|_| scenario == 0));
            match (&self.spec.exercise, columns) {
                (Some(_), Some(columns)) => {
                    let (follower, (factors, chain)) =
                        (self.follower(scenario, levels[0], &terms), self.markovian(scenario));
                    let (contract, coefficients) = ((factors.process, &*chain), self.coefficients());
                    Box::new(Exercised::new(
                        follower,
                        contract,
                        (self.spec.scheme, terms.smoothing),
                        grid,
                        coefficients,
                        columns,
                    ))
                }
                _ if self.spec.grid.is_some() => Box::new(self.follower(scenario, levels[0], &terms)),
                (Some(exercise), _) => {
                    let role = Role::Pays { policy: exercise.policy(scenario, levels[0]), hedges: exercise.hedges };
                    Box::new(Holder::new(&own.trade.profile, &terms, paths, &own.discounts, role))
                }
                (_, Some(columns)) => Box::new(Adjoint::new(
                    &own.trade.profile,
                    &terms,
                    self.spec.scheme,
                    grid,
                    self.coefficients(),
                    columns,
                )),
                _ => own.trade.profile.payoff(&terms),
            }
        })
    }

    fn follower<'a, R: Real>(&'a self, scenario: usize, level: u8, terms: &Terms<'a>) -> Follower<'a, R> {
        let ((factors, chain), own) = (self.markovian(scenario), &self.scenarios[scenario]);
        let function = self.value_function(scenario, level).expect("it was rolled back for the kernel");
        let follower = Follower::new(function, factors, &chain, &own.discounts, self.spec.hedges());
        match &self.spec.exercise {
            Some(exercise) if exercise.turns => follower.turning(&chain),
            Some(_) => follower,
            None => follower.controlling(own.trade.profile.payoff(terms)),
        }
    }

    pub(super) fn route<R: Real>(
        &self,
        scenario: usize,
        [level, finest]: [u8; 2],
        by_inversion: bool,
    ) -> (Route<'_, R>, Terms<'_>) {
        let (spec, own) = (&self.spec, &self.scenarios[scenario]);
        let Trade { process, profile, .. } = &own.trade;
        let (timeline, smoothing, skips_dates) =
            (&profile.timeline, self.smoothing(level), level < own.hierarchy.resolved());
        // Windows that lie apart may share a step that skips dates, and the pieces would give them another joint law.
        let interpolates = self.traits.interpolates && !(skips_dates && timeline.needed(0).len() > 1);
        let setup = Setup {
            scheme: spec.scheme,
            conditional: matches!(smoothing, Smoothing::Undrawn(Gaussian::LastStep | Gaussian::GivenVariance)),
            integrates: smoothing == Smoothing::Direction,
            undrawn_until: if smoothing == Smoothing::Undrawn(Gaussian::BeforeFirstDate) {
                timeline.first_date()
            } else {
                0.0
            },
            hedges: if spec.grid.is_some() { !Factors::new(process).is_gaussian } else { profile.right.is_some() },
            smoothing: spec.smoothing,
            watches: spec.smoothing && own.level(level).looks.iter().any(|looks| looks.inside),
            by_inversion,
            correlated: process.assets.len() > 1,
            least_intensity: spec
                .importance
                .map_or(0.0, |_| LEAST_JUMPS / (timeline.horizon.max(SAME_TIME) * process.assets.len() as f64)),
        };
        let route = Route {
            process,
            factors: self.factors_in(own),
            setup,
            timetable: own.level(level),
            observations: timeline.needed(own.controls),
            smoothing,
            direction: profile.common_factor().filter(|_| setup.integrates).map(Direction::new),
            interpolates,
            finest: self.averages_follow_pieces().then(|| own.level(if interpolates { finest } else { level })),
        };
        let (controls, further) = (own.controls, if scenario == 0 { self.further } else { Further::Nothing });
        (route, Terms { process, timeline, space: self.traits.space, controls, smoothing, skips_dates, further })
    }
}
