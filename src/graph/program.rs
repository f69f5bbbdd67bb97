//! A graph as instructions on registers, date by date. A register is reused once its value has had its last use.

use super::input::Input;
use super::operations::{Binary, Unary};
use super::{Graph, Id, Node};

/// A node whose operands are registers, none of which is `out`.
#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    pub node: Node,
    pub out: Id,
}

#[derive(Debug)]
pub struct Program {
    /// The instructions of each date that is read. With no such date there is one list.
    pub dates: Vec<Vec<Instruction>>,
    pub registers: usize,
    pub outputs: Vec<Id>,
    /// See [`Graph::prices_reach_zero`].
    pub prices_reach_zero: bool,
}

impl Program {
    /// `read` are the dates of the graph's inputs, in order.
    pub fn new(graph: &Graph, outputs: &[Id], read: &[u32]) -> Self {
        let last = read.len().saturating_sub(1);
        Self::read_on_the_way(graph, &Vec::from_iter(outputs.iter().map(|&id| (id, last))), read)
    }

    /// Each output keeps its register only until the date at this place in `read` has run. They are in that order.
    pub fn read_on_the_way(graph: &Graph, outputs: &[(Id, usize)], read: &[u32]) -> Self {
        let date_of = |id: Id| read.partition_point(|&date| date <= graph.facts(id).date).saturating_sub(1);
        let node_of = |id: Id| match graph.node(id) {
            node @ Node::Unary(Unary::Exp, a) => match graph.node(a) {
                Node::Input(Input::LogPrice(series), date) if date == graph.facts(id).date => {
                    Node::Input(Input::Price(series), date)
                }
                _ => node,
            },
            node => node,
        };
        let mut computed = graph.reached_from(outputs.iter().map(|output| output.0), node_of);
        computed.retain(|&id| graph.value(id).is_none());
        computed.sort_by_key(|&id| date_of(id));

        // A constant is loaded just before its first use.
        let (mut order, mut uses) = (Vec::with_capacity(computed.len()), vec![0_u32; graph.len()]);
        let mut count_use = |id: Id, date: usize, order: &mut Vec<(Id, usize)>| {
            order.extend((uses[id.at()] == 0 && graph.value(id).is_some()).then_some((id, date)));
            uses[id.at()] += 1;
        };
        for id in computed {
            node_of(id).operands().for_each(|operand| count_use(operand, date_of(id), &mut order));
            order.push((id, date_of(id)));
        }
        outputs.iter().for_each(|&(id, date)| count_use(id, date, &mut order));

        let (mut dates, mut homes) = (vec![Vec::new(); read.len().max(1)], vec![Id(0); graph.len()]);
        let (mut free, mut registers) = (Vec::new(), 0);
        let mut unread = outputs.iter().peekable();
        for (id, date) in order {
            while let Some((output, _)) = unread.next_if(|output| output.1 < date) {
                uses[output.at()] -= 1;
                free.extend((uses[output.at()] == 0).then_some(homes[output.at()]));
            }
            homes[id.at()] = free.pop().unwrap_or_else(|| {
                registers += 1;
                Id(registers - 1)
            });
            dates[date].push(Instruction {
                node: node_of(id).with_operands(|operand| homes[operand.at()]),
                out: homes[id.at()],
            });
            for operand in node_of(id).operands() {
                uses[operand.at()] -= 1;
                free.extend((uses[operand.at()] == 0).then_some(homes[operand.at()]));
            }
        }
        Self {
            dates,
            registers: registers as usize,
            outputs: outputs.iter().map(|(id, _)| homes[id.at()]).collect(),
            prices_reach_zero: graph.prices_reach_zero,
        }
    }
}

/// The nominal nanoseconds of these nodes on one path, in double precision.
pub fn nanos(graph: &Graph, needed: &[Id]) -> f64 {
    let of = |&id: &Id| match graph.node(id) {
        Node::Unary(Unary::Exp | Unary::Ln, _) => 0.7,
        Node::Unary(Unary::Cdf, _) | Node::Binary(Binary::Power, ..) => 1.8,
        Node::Unary(Unary::Sqrt, _) | Node::Binary(Binary::Divide, ..) => 0.35,
        _ => 0.14,
    };
    needed.iter().map(of).sum()
}
