//! Dividing each payment by the numeraire on its path.
//!
//! The bank account of a known curve is a constant, which the sampler applies as a weight. Only a random one adds nodes.

use crate::contracts::lowered::Lowered;
use crate::graph::input::{Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::{Binary, Unary};
use crate::market::time::SAME_TIME;
use crate::models::numeraire::Numeraire;
use crate::models::process::Process;

/// The contract pays on no date before the last that it has reached.
pub fn deflate(contract: &mut Lowered, process: &Process) {
    let Numeraire::ShortRate(rate) = process.numeraire else { return };
    for at in 0..contract.payments.len() {
        let time = contract.payments[at].time;
        if time > SAME_TIME {
            contract.move_to(time);
            let place = contract.observe(Observation::new(
                Series::Price(rate),
                Statistic::Average,
                Watch::Between([0.0, time]),
            ));
            let graph = &mut contract.graph;
            let mean_rate = graph.input(Input::Observed(place), graph.date);
            let exponent = graph.with_constant(Binary::Multiply, mean_rate, -time);
            let deflator = graph.unary(Unary::Exp, exponent);
            contract.payments[at].amount = graph.binary(Binary::Multiply, contract.payments[at].amount, deflator);
        }
    }
}
