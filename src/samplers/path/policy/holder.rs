//! The side that has the right, on a block of paths: what it is paid, what it is offered, and what it does.

use super::Policy;
use super::regressors::Regressors;
use crate::engine::exercise::{Amounts, Exercisable, Flow, Outputs};
use crate::engine::observers::Observers;
use crate::engine::payoff::{Payoff, Terms};
use crate::engine::profile::Profile;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, set_lanes, vectorised, write};
use crate::numerics::real::Real;

/// What a holder does at an offer.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    /// Waits to be asked for it, with the regressors of this ranking.
    Waits(Option<usize>),
    /// Follows a policy, and keeps only the total.
    Follows(&'a Policy),
    /// The same, and keeps each payment. The last one is net of the hedge's gains if it `hedges`.
    Pays { policy: &'a Policy, hedges: bool },
}

pub struct Holder<'a, R: Real> {
    contract: Box<dyn Exercisable<R> + 'a>,
    role: Role<'a>,
    /// For each payment, today's value of 1 to the side that decides.
    discounts: Vec<f64>,
    pub amounts: Amounts<R>,
    pub regressors: Regressors<'a, R>,
    /// The offers so far, and the payment that the last one would make.
    pub stage: usize,
    payment: usize,
    /// 1 where the contract still runs.
    holds: Row<R>,
    /// The same when the paths left the last offer. The hedge is held there until the next one even if the contract
    /// stops: its gains have mean zero only if whether it is held is known before the noise that it is held in.
    is_hedged: Row<R>,
    /// The value of what has been paid, and the hedge's gains.
    pub total: Row<R>,
    pub gains: Row<R>,
    /// Each payment's amount, and then for each the flag that the contract ended with it.
    listed: Vec<Row<R>>,
    /// What the policy makes of the last offer: see [`Stage`](super::Stage).
    pub advantage: Row<R>,
    hedge: Vec<Row<R>>,
    scratch: Vec<Row<R>>,
}

impl<'a, R: Real> Holder<'a, R> {
    pub fn new(profile: &'a Profile, terms: &Terms<'a>, paths: &Paths<R>, discounts: &[f64], role: Role<'a>) -> Self {
        let contract = profile.programs().and_then(|programs| Some(programs.offers.as_ref()?.exercisable(terms)));
        let (right, contract) =
            profile.right.as_ref().zip(contract).expect("only a contract with a right has a holder");
        let (ranking, listed) = match role {
            Role::Waits(ranking) => (ranking, 0),
            Role::Follows(policy) => (policy.ranking, 0),
            Role::Pays { policy, .. } => (policy.ranking, Outputs::of(discounts.len()).gains),
        };
        let regressors =
            Regressors::new(terms.process, paths, right.variables, ranking.map(|at| &right.rankings[at][..]));
        Self {
            contract,
            role,
            discounts: discounts.iter().map(|discount| right.side * discount).collect(),
            amounts: Amounts { variables: vec![Row::default(); right.variables], ..Amounts::default() },
            stage: 0,
            payment: 0,
            holds: Row::default(),
            is_hedged: Row::default(),
            total: Row::default(),
            gains: Row::default(),
            listed: vec![Row::default(); listed],
            advantage: Row::default(),
            hedge: vec![Row::default(); regressors.innovations.len()],
            scratch: Vec::new(),
            regressors,
        }
    }

    /// Takes the payments up to the next offer, and says whether the paths have come to one.
    pub fn next_offer(&mut self, paths: &Paths<R>) -> bool {
        while let Some(flow) = self.contract.next(paths, &mut self.amounts) {
            match flow {
                Flow::Payment(payment) => self.pay(payment, false),
                Flow::Offer(payment) => {
                    self.close_period();
                    (self.stage, self.payment) = (self.stage + 1, payment);
                    self.open_period(paths);
                    return true;
                }
            }
        }
        false
    }

    /// Pays the amount where the contract runs, or if that `ends` it, only where the flag is set.
    fn pay(&mut self, payment: usize, ends: bool) {
        let Self { amounts: Amounts { amount, flag, .. }, holds, total, listed, .. } = self;
        let (discount, payments) = (R::of(self.discounts[payment]), self.discounts.len());
        vectorised! {
            set_lanes!(flag, i => flag[i] * holds[i]);
            let receives = if ends { &*flag } else { &*holds };
            set_lanes!(amount, i => amount[i] * receives[i]);
            set_lanes!(total, i => amount[i].fma(discount, total[i]));
            set_lanes!(holds, i => holds[i] - flag[i]);
            if let Ok([paid, stopped]) = listed.get_disjoint_mut([payment, payments + payment]) {
                set_lanes!(paid, i => paid[i] + amount[i]);
                set_lanes!(stopped, i => stopped[i] + flag[i]);
            }
        }
    }

    fn open_period(&mut self, paths: &Paths<R>) {
        let (Amounts { amount, variables, .. }, discount) = (&self.amounts, R::of(self.discounts[self.payment]));
        vectorised! {
            write(&mut self.regressors.rows[0], #[inline(always)] |i| amount[i] * discount);
            self.regressors.rows[1..=variables.len()].copy_from_slice(variables);
        }
        self.regressors.read(paths);
    }

    pub fn close_period(&mut self) {
        self.regressors.close();
        vectorised! {
            let Self { gains, is_hedged, .. } = self;
            for (units, innovation) in self.hedge.iter().zip(&self.regressors.innovations) {
                set_lanes!(gains, i => (units[i] * is_hedged[i]).fma(innovation[i], gains[i]));
            }
        }
    }

    /// Reads the advantage and the hedge off a policy.
    pub fn consult(&mut self, policy: &Policy) {
        let Self { advantage, regressors, scratch, .. } = self;
        let stage = &policy.stages[self.stage];
        match &stage.advantage {
            Some(fit) => fit.evaluate(&regressors.rows, scratch, std::slice::from_mut(advantage)),
            None => *advantage = Row::default(),
        }
        if !matches!(self.role, Role::Pays { hedges: false, .. }) {
            stage.hedge.evaluate(&regressors.rows, scratch, &mut self.hedge);
        }
    }

    /// Acts on each offer that the paths have come to, unless it waits.
    pub fn decide(&mut self, paths: &Paths<R>) {
        let (Role::Follows(policy) | Role::Pays { policy, .. }) = self.role else { return };
        while self.next_offer(paths) {
            self.consult(policy);
            let (flag, advantage) = (&mut self.amounts.flag, &self.advantage);
            vectorised!(set_lanes!(flag, i => flag[i] * advantage[i].indicator()));
            self.pay(self.payment, true);
        }
    }

    /// Whether nothing more can be paid or gained on any path.
    pub fn has_ended(&self) -> bool {
        self.regressors.is_at_offer()
            && vectorised! {
                let mut runs = false;
                for lane in 0..self.holds.width() {
                    runs |= self.holds[lane] > R::ZERO;
                }
                !runs
            }
    }

    /// Counts from here on, as if no offer so far had been taken.
    pub fn reset(&mut self) {
        vectorised! {
            self.is_hedged = Row::default();
            (self.holds, self.total, self.gains) = (Row::splat(R::ONE), Row::default(), Row::default());
            self.listed.iter_mut().for_each(#[inline(always)] |row| *row = Row::default());
        }
    }
}

impl<R: Real> Payoff<R> for Holder<'_, R> {
    /// Today is a stage whose offer is not open.
    fn start(&mut self, paths: &Paths<R>) {
        self.contract.start(paths);
        self.reset();
        let Amounts { amount, flag, alive, variables } = &mut self.amounts;
        variables.iter_mut().chain([amount, flag]).for_each(|row| *row = Row::default());
        (*alive, self.stage) = (Row::splat(R::ONE), 0);
        self.open_period(paths);
        if let Role::Follows(policy) | Role::Pays { policy, .. } = self.role {
            self.consult(policy);
        }
        self.decide(paths);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        if self.regressors.is_at_offer() {
            vectorised!(self.is_hedged = self.holds);
        }
        self.regressors.advance(paths, stride);
        self.contract.advance(paths, observers, stride, normal);
        self.decide(paths);
    }

    fn settle(&mut self, _: &Paths<R>, _: &Observers<R>, out: &mut [Row<R>]) {
        self.close_period();
        let last = self.discounts.len() - 1;
        let (gains, per_discount) = (&self.gains, R::of(-1.0 / self.discounts[last]));
        out.iter_mut().zip(self.listed.iter().chain([gains])).for_each(|(out, row)| *out = *row);
        vectorised!(set_lanes!(out[last], i => gains[i].fma(per_discount, out[last][i])));
    }

    /// Once every offer so far has been consulted.
    fn transfer(&mut self, saved: &mut Transfer<R>) {
        self.contract.transfer(saved);
        self.regressors.transfer(saved);
        saved.count(&mut self.stage);
        saved.rows(&mut self.hedge);
        if let Role::Pays { .. } = self.role {
            saved.rows(self.listed.iter_mut().chain([&mut self.holds, &mut self.is_hedged, &mut self.gains]));
        }
    }

    fn fault(&self) -> Option<String> {
        self.contract.fault()
    }
}
