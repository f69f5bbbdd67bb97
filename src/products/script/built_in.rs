//! The built-in products that look at prices only on dates, written as graphs so that they have a gradient.

use super::compile;
use super::graph::{Graph, Id};
use super::monitors::Needs;
use super::names::Price;
use super::operations::Binary::*;
use super::operations::Unary;
use super::prices::{Prices, Settled};
use super::unroll::{Payment, Unrolled};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;
use crate::observers::looks::Watch;
use crate::observers::{Corridor, Observation, Statistic};
use crate::products::contract::Profile;
use crate::products::knock::KnockOption;
use crate::products::{Asian, Average, Knock, Lookback, OptionKind, Product};

/// The profile of the graph that pays what a product does, given the product's own.
pub fn as_graph(product: &Product, process: &Process, own: &Profile) -> Option<Profile> {
    let mut writer =
        Writer { prices: Prices::new(process, Settled::default()), payments: vec![], maturity: product.maturity() };
    let amount = match (product, own.timeline.observations.first()) {
        (Product::European(terms), _) => {
            let price = writer.final_price();
            vanilla(writer.graph(), terms.option, price, terms.strike)
        }
        (Product::Digital(terms), _) => {
            let (price, graph) = (writer.final_price(), writer.graph());
            let strike = graph.constant(terms.strike);
            let [high, low] = if terms.option == OptionKind::Call { [price, strike] } else { [strike, price] };
            let pays = graph.binary(Greater, high, low);
            graph.with_constant(Multiply, pays, terms.payout)
        }
        (Product::Basket(terms), _) => {
            writer.prices.move_to(terms.maturity);
            let mut sum = None;
            for (place, &weight) in terms.weights.iter().enumerate() {
                let (price, graph) = (writer.prices.price(Price::Asset(place)), writer.graph());
                let holding = graph.with_constant(Multiply, price, weight);
                sum = Some(graph.fold(Add, sum, holding));
            }
            vanilla(writer.graph(), terms.option, sum?, terms.strike)
        }
        (_, Some(Observation { watch: watch @ Watch::Dates(dates), statistic, .. })) => match (product, *statistic) {
            (Product::Asian(terms), _) => writer.asian(terms, watch)?,
            (Product::Lookback(terms), Statistic::Extreme { side, so_far }) => {
                writer.lookback(terms, dates, side, so_far)
            }
            (Product::Barrier(terms), Statistic::Survival(corridor)) => {
                writer.knock(&terms.contract(), dates, corridor)
            }
            (Product::DoubleBarrier(terms), Statistic::Survival(corridor)) => {
                writer.knock(&terms.contract(), dates, corridor)
            }
            (Product::Touch(terms), Statistic::Survival(corridor)) => writer.knock(&terms.contract(), dates, corridor),
            _ => return None,
        },
        _ => return None,
    };
    writer.pay(writer.maturity, amount);
    let Writer { prices, payments, .. } = writer;
    let unrolled =
        Unrolled { prices, payments, entries: vec![], side: None, needs: Needs::default(), warnings: vec![] };
    Some(compile::profile(unrolled))
}

struct Writer<'a> {
    prices: Prices<'a>,
    payments: Vec<Payment>,
    maturity: f64,
}

fn vanilla(graph: &mut Graph, option: OptionKind, price: Id, strike: f64) -> Id {
    let strike = graph.constant(strike);
    exchange(graph, option, price, strike)
}

/// (price − strike)⁺ for a call.
fn exchange(graph: &mut Graph, option: OptionKind, price: Id, strike: Id) -> Id {
    let gain = if option == OptionKind::Call {
        graph.binary(Subtract, price, strike)
    } else {
        graph.binary(Subtract, strike, price)
    };
    graph.with_constant(Max, gain, 0.0)
}

impl Writer<'_> {
    fn graph(&mut self) -> &mut Graph {
        &mut self.prices.graph
    }

    /// Of the one asset. Times come in order.
    fn price(&mut self, time: f64) -> Id {
        if time > self.prices.time + SAME_TIME {
            self.prices.move_to(time);
        }
        self.prices.price(Price::Asset(self.prices.process.assets[0].place))
    }

    fn final_price(&mut self) -> Id {
        self.price(self.maturity)
    }

    fn pay(&mut self, time: f64, amount: Id) {
        let stops = self.graph().constant(0.0);
        self.payments.push(Payment { time, amount, stops });
    }

    fn asian(&mut self, terms: &Asian, watch: &Watch) -> Option<Id> {
        let (past, weight) = terms.split(&self.prices.process.assets[0], watch);
        let (is_geometric, mut sum) = (terms.average == Average::Geometric, None);
        self.prices.fixings.extend(terms.monitoring().fixings(&self.prices.process.assets[0].history));
        for &date in watch.times() {
            let (price, graph) = (self.price(date), self.graph());
            let level = if is_geometric { graph.unary(Unary::Ln, price) } else { price };
            sum = Some(graph.fold(Add, sum, level));
        }
        let graph = self.graph();
        let to_come = graph.with_constant(Multiply, sum?, weight / watch.times().len() as f64);
        let mean = graph.with_constant(Add, to_come, past);
        let average = if is_geometric { graph.unary(Unary::Exp, mean) } else { mean };
        Some(vanilla(graph, terms.option, average, terms.strike))
    }

    fn lookback(&mut self, terms: &Lookback, dates: &[f64], side: f64, so_far: f64) -> Id {
        if so_far == self.prices.process.assets[0].spot {
            self.prices.fixings.push((0, 0.0));
        }
        let mut extreme = self.graph().constant(so_far);
        for &date in dates {
            let price = self.price(date);
            extreme = self.graph().binary(if side > 0.0 { Max } else { Min }, extreme, price);
        }
        let extreme = self.graph().with_constant(Multiply, extreme, terms.extremum_factor);
        match terms.strike {
            Some(strike) => vanilla(self.graph(), terms.option, extreme, strike),
            None => {
                let price = self.final_price();
                exchange(self.graph(), terms.option, price, extreme)
            }
        }
    }

    /// No barrier has been touched yet.
    fn knock(&mut self, terms: &KnockOption, dates: &[f64], corridor: Corridor) -> Id {
        let mut survives = self.graph().constant(1.0);
        for &date in dates {
            let (before, price, graph) = (survives, self.price(date), self.graph());
            for (barrier, side) in corridor.barriers() {
                let barrier = graph.constant(barrier);
                let is_clear = if side > 0.0 {
                    graph.binary(Greater, price, barrier)
                } else {
                    graph.binary(Greater, barrier, price)
                };
                survives = graph.and(survives, is_clear);
            }
            if corridor.pays_at_hit {
                let hits = graph.binary(Subtract, before, survives);
                let rebate = graph.with_constant(Multiply, hits, terms.rebate);
                self.pay(date, rebate);
            }
        }
        let option = match terms.option {
            Some((option, strike)) => {
                let price = self.final_price();
                vanilla(self.graph(), option, price, strike)
            }
            None => self.graph().constant(0.0),
        };
        let graph = self.graph();
        let rebate = graph.constant(if corridor.pays_at_hit { 0.0 } else { terms.rebate });
        if terms.knock == Knock::Out {
            graph.select(survives, option, rebate)
        } else {
            graph.select(survives, rebate, option)
        }
    }
}
