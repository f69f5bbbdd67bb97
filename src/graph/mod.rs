//! Expressions with every date written out: a list of values, each a function of earlier ones.
//!
//! Equal nodes are stored once. There are no variables and no branches, so a pass over the list is a plain loop. A
//! [`program`] puts a graph on registers, and a [`machine`] runs that on a block of paths.

mod algebra;
pub mod input;
pub mod machine;
pub mod operations;
pub mod program;
pub mod reverse;

use foldhash::HashMap;

use self::input::{Input, Series};
use self::operations::{Binary, Unary};
use crate::stop::heed;

/// The logarithm of any price that matters is within this of zero.
const LOG_PRICE_RANGE: f64 = 150.0;
/// A log price with a greater standard deviation has a mean that no sample could show.
const LARGEST_DEVIATION: f64 = 30.0;
/// What stands for the logarithm of a price of zero. Its exponential is 0, and no other term can be seen beside it.
pub const LOG_OF_ZERO: f64 = -1e30;
/// The range of a value that may be infinite or NaN.
const UNDEFINED: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
/// Every pass that takes long adds nodes, so this is where compiling can be interrupted.
const NODES_BETWEEN_HEEDS: usize = 4096;

/// A node's place in its graph, or in a [`Program`](program::Program) a register's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u32);

impl Id {
    #[inline(always)]
    pub fn at(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an `f64`.
    Constant(u64),
    /// At the date in this place among those to come.
    Input(Input, u32),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// The second where the first is 1, and the third where it is 0.
    Select(Id, Id, Id),
    /// A payment that may not be finite, from this event and line.
    Checked(Id, [u32; 2]),
}

impl Node {
    pub fn operands(self) -> impl Iterator<Item = Id> {
        let (ids, count) = match self {
            Self::Constant(_) | Self::Input(..) => ([Id(0); 3], 0),
            Self::Unary(_, a) | Self::Checked(a, _) => ([a; 3], 1),
            Self::Binary(_, a, b) => ([a, b, b], 2),
            Self::Select(condition, a, b) => ([condition, a, b], 3),
        };
        ids.into_iter().take(count)
    }

    pub fn with_operands(self, mut new: impl FnMut(Id) -> Id) -> Self {
        match self {
            Self::Constant(_) | Self::Input(..) => self,
            Self::Unary(operation, a) => Self::Unary(operation, new(a)),
            Self::Binary(operation, a, b) => Self::Binary(operation, new(a), new(b)),
            Self::Select(condition, a, b) => Self::Select(new(condition), new(a), new(b)),
            Self::Checked(a, line) => Self::Checked(new(a), line),
        }
    }
}

/// What is known of a node on every path.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// Its least and greatest value.
    pub range: [f64; 2],
    /// Whether it is always 0 or 1.
    pub is_flag: bool,
    /// Whether it depends on prices only through comparisons, as a count of days does.
    pub is_stepwise: bool,
    /// The date on which it is worked out.
    pub date: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    nodes: Vec<(Node, Facts)>,
    known: HashMap<Node, Id>,
    /// The date that new nodes belong to, unless an operand's is later.
    pub date: u32,
    /// Whether a price can be exactly zero. It is set before the first input.
    pub prices_reach_zero: bool,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.nodes[id.at()].0
    }

    pub fn facts(&self, id: Id) -> Facts {
        self.nodes[id.at()].1
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        if let Node::Constant(bits) = self.node(id) { Some(f64::from_bits(bits)) } else { None }
    }

    /// Whether it is always a finite number.
    pub fn is_defined(&self, id: Id) -> bool {
        self.facts(id).range != UNDEFINED
    }

    pub fn is_positive(&self, id: Id) -> bool {
        self.facts(id).range[0] > 0.0
    }

    /// The nodes that these depend on, themselves included, in order.
    pub fn needed_by(&self, outputs: impl IntoIterator<Item = Id>) -> Vec<Id> {
        self.reached_from(outputs, |id| self.node(id))
    }

    /// The same, where `node_of` gives what each node is computed as.
    fn reached_from(&self, outputs: impl IntoIterator<Item = Id>, node_of: impl Fn(Id) -> Node) -> Vec<Id> {
        heed();
        let mut is_needed = vec![false; self.len()];
        outputs.into_iter().for_each(|id| is_needed[id.at()] = true);
        for at in (0..self.len()).rev() {
            if is_needed[at] {
                node_of(Id(at as u32)).operands().for_each(|id| is_needed[id.at()] = true);
            }
        }
        (0..self.len() as u32).map(Id).filter(|id| is_needed[id.at()]).collect()
    }

    /// The inputs that these nodes depend on, each with its date.
    pub fn inputs(&self, needed: &[Id]) -> impl Iterator<Item = (Input, u32)> {
        needed
            .iter()
            .filter_map(|&id| if let Node::Input(input, date) = self.node(id) { Some((input, date)) } else { None })
    }

    /// A node with one of the inputs that it depends on replaced by another.
    pub fn substituted(&mut self, output: Id, old: Input, new: Input) -> Id {
        let mut replaced = HashMap::default();
        for id in self.needed_by([output]) {
            let node = match self.node(id) {
                Node::Input(input, date) if input == old => Node::Input(new, date),
                node => node.with_operands(|operand| replaced[&operand]),
            };
            replaced.insert(id, self.insert(node));
        }
        replaced[&output]
    }

    pub fn input(&mut self, input: Input, date: u32) -> Id {
        self.insert(Node::Input(input, date))
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.insert(Node::Constant((value + 0.0).to_bits()))
    }

    /// Adds a node as it is. [`Self::simplified`] applies the identities first.
    pub fn insert(&mut self, node: Node) -> Id {
        let next = Id(self.len() as u32);
        let id = *self.known.entry(node).or_insert(next);
        if id == next {
            if self.len() % NODES_BETWEEN_HEEDS == NODES_BETWEEN_HEEDS - 1 {
                heed();
            }
            let [low, high] = self.range(node);
            let date = match node {
                Node::Constant(_) => 0,
                Node::Input(_, date) => date,
                _ => node.operands().map(|id| self.facts(id).date).fold(self.date, u32::max),
            };
            let compares = matches!(node, Node::Binary(operation, ..) if operation.compares());
            let follows_steps =
                !matches!(node, Node::Input(..)) && node.operands().all(|id| self.facts(id).is_stepwise);
            let facts = Facts {
                range: if low > -1e300 && high < 1e300 { [low, high] } else { UNDEFINED },
                is_flag: compares || self.is_flag(node),
                is_stepwise: compares || follows_steps,
                date,
            };
            self.nodes.push((node, facts));
        }
        id
    }

    fn is_flag(&self, node: Node) -> bool {
        match node {
            Node::Constant(bits) => [0.0, 1.0].contains(&f64::from_bits(bits)),
            Node::Binary(Binary::Multiply, a, b) => self.facts(a).is_flag && self.facts(b).is_flag,
            Node::Binary(Binary::Subtract, a, b) => self.value(a) == Some(1.0) && self.facts(b).is_flag,
            _ => false,
        }
    }

    /// By interval arithmetic.
    fn range(&self, node: Node) -> [f64; 2] {
        let of = |id: Id| self.facts(id).range;
        match node {
            Node::Constant(bits) => [f64::from_bits(bits); 2],
            Node::Input(Input::LogPrice(Series::Price(_)), _) if self.prices_reach_zero => {
                [LOG_OF_ZERO, LOG_PRICE_RANGE]
            }
            Node::Input(Input::Observed(_), _) if self.prices_reach_zero => [0.0, libm::exp(LOG_PRICE_RANGE)],
            Node::Input(Input::LogPrice(_) | Input::LogObserved(_) | Input::Normal, _) => {
                [-LOG_PRICE_RANGE, LOG_PRICE_RANGE]
            }
            Node::Input(Input::Mean(_) | Input::SafeShift { .. }, _) => {
                [-1.0, 1.0].map(|side| side * libm::exp(LOG_PRICE_RANGE))
            }
            Node::Input(Input::Deviation(_), _) => [libm::exp(-LOG_PRICE_RANGE), LARGEST_DEVIATION],
            Node::Input(Input::Survival(_) | Input::Uniform(_), _) => [0.0, 1.0],
            Node::Input(..) => [-LOG_PRICE_RANGE, LOG_PRICE_RANGE].map(libm::exp),
            Node::Binary(operation, ..) if operation.compares() => [0.0, 1.0],
            _ if !node.operands().all(|id| self.is_defined(id)) => UNDEFINED,
            Node::Unary(Unary::Abs, a) => [of(a)[0].max(-of(a)[1]).max(0.0), of(a)[1].max(-of(a)[0])],
            Node::Unary(operation, a) => of(a).map(|end| operation.apply(end)),
            Node::Binary(Binary::Divide, _, b) if of(b)[0] <= 0.0 && of(b)[1] >= 0.0 => UNDEFINED,
            Node::Binary(Binary::Power, a, b) if of(a)[0] < 0.0 || of(a)[0] == 0.0 && of(b)[0] < 0.0 => UNDEFINED,
            Node::Binary(operation, a, b) => {
                let corners = of(a).map(|a| of(b).map(|b| operation.apply(a, b)));
                let extreme = |pick: fn(f64, f64) -> f64| corners.as_flattened().iter().copied().fold(f64::NAN, pick);
                let floor = if operation == Binary::Multiply && a == b { 0.0 } else { f64::NEG_INFINITY };
                [extreme(f64::min).max(floor), extreme(f64::max)]
            }
            Node::Select(_, a, b) => [of(a)[0].min(of(b)[0]), of(a)[1].max(of(b)[1])],
            Node::Checked(a, _) => of(a),
        }
    }
}
