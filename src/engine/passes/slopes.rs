//! How fast a logarithm moves along the direction that is integrated.

use std::collections::{BTreeMap, HashMap};

use crate::graph::input::Input;
use crate::graph::operations::Binary;
use crate::graph::{Graph, Id, Node};

/// Σ mₜ Rₜ over some dates t, where Rₜ is the direction's reach, which is positive and grows with t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slope(usize);

/// Each slope's (date, bits of its multiple), in order, stored once.
pub struct Slopes {
    terms: Vec<Vec<(u32, u64)>>,
    known: HashMap<Vec<(u32, u64)>, Slope>,
    /// The terms written so far.
    pub work: usize,
}

impl Slope {
    pub const ZERO: Self = Self(0);
    /// The slope of the variable itself, where that is a uniform one or an undrawn Gaussian.
    pub const ONE: Self = Self(1);
}

impl Slopes {
    pub fn new() -> Self {
        let mut slopes = Self { terms: Vec::new(), known: HashMap::new(), work: 0 };
        slopes.intern(vec![]);
        slopes.reach(u32::MAX);
        slopes
    }

    fn intern(&mut self, terms: Vec<(u32, u64)>) -> Slope {
        self.work += terms.len();
        *self.known.entry(terms).or_insert_with_key(|terms| {
            self.terms.push(terms.clone());
            Slope(self.terms.len() - 1)
        })
    }

    fn multiples(&self, slope: Slope) -> impl DoubleEndedIterator<Item = (u32, f64)> {
        self.terms[slope.0].iter().map(|&(date, bits)| (date, f64::from_bits(bits)))
    }

    pub fn reach(&mut self, date: u32) -> Slope {
        self.intern(vec![(date, 1_f64.to_bits())])
    }

    /// a + `factor` × b.
    pub fn plus(&mut self, a: Slope, factor: f64, b: Slope) -> Slope {
        if b == Slope::ZERO || a == Slope::ZERO && factor == 1.0 {
            return if b == Slope::ZERO { a } else { b };
        }
        let mut sum: BTreeMap<u32, f64> = self.multiples(a).collect();
        self.multiples(b).for_each(|(date, multiple)| *sum.entry(date).or_default() += factor * multiple);
        self.intern(
            sum.into_iter().filter(|term| term.1 != 0.0).map(|(date, multiple)| (date, multiple.to_bits())).collect(),
        )
    }

    /// Whether a slope that is not zero is positive, if its sign is the same for any reaches. The gain in reach up to
    /// each date counts with the sum of the multiples from that date on.
    pub fn is_positive(&self, slope: Slope) -> Option<bool> {
        let (mut later, mut rises, mut falls) = (0.0, false, false);
        for (_, multiple) in self.multiples(slope).rev() {
            later += multiple;
            (rises, falls) = (rises || later > 0.0, falls || later < 0.0);
        }
        (rises != falls).then_some(rises)
    }

    pub fn node(&self, slope: Slope, graph: &mut Graph) -> Id {
        let mut sum = graph.constant(0.0);
        for (date, multiple) in self.multiples(slope) {
            let reach =
                if date == u32::MAX { graph.constant(1.0) } else { graph.insert(Node::Input(Input::Reach, date)) };
            let term = graph.with_constant(Binary::Multiply, reach, multiple);
            sum = graph.binary(Binary::Add, sum, term);
        }
        sum
    }
}
