//! The arithmetic of a graph, on one number.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Abs,
    Exp,
    Ln,
    Sqrt,
    /// The standard normal distribution function, which only integration brings in.
    Cdf,
}

/// A comparison gives 1 or 0, and 0 if either side is NaN. Every other operation passes NaN on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Min,
    Max,
    /// (a − b)⁺, which only integration brings in.
    Excess,
    Greater,
    AtLeast,
    Equal,
}

impl Unary {
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Abs => x.abs(),
            Self::Exp => libm::exp(x),
            Self::Ln => libm::log(x),
            Self::Sqrt => x.sqrt(),
            Self::Cdf => 0.5 * libm::erfc(-x * std::f64::consts::FRAC_1_SQRT_2),
        }
    }
}

impl Binary {
    pub fn compares(self) -> bool {
        matches!(self, Self::Greater | Self::AtLeast | Self::Equal)
    }

    pub fn commutes(self) -> bool {
        matches!(self, Self::Add | Self::Multiply | Self::Min | Self::Max | Self::Equal)
    }

    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Greater => f64::from(a > b),
            Self::AtLeast => f64::from(a >= b),
            Self::Equal => f64::from(a == b),
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => libm::pow(a, b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Excess => (a - b).max(0.0),
        }
    }
}
