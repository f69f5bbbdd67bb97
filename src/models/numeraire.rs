//! The unit in which payments are valued.

/// A payment is worth its expectation once it is divided by the numeraire on its own path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Numeraire {
    /// The bank account of the known curve `Process::rate`.
    Curve,
    /// The bank account of a short rate that is the process's asset at this index.
    ShortRate(usize),
}
