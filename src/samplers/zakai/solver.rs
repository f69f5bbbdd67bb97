//! The density of distances to default on one grid, for a block of market paths.
//!
//! A step applies the Milstein terms and then the drift and diffusion A = −μ∂ₓ + ½∂ₓₓ implicitly:
//!
//! (1 − kA + ½k²A²) v′ = (1 − √ρ ΔM ∂ₓ + ½ρ (ΔM² − k) ∂ₓₓ) v.
//!
//! With λ = kξ², a Fourier mode's mean square grows by at most (1 + ρλ + ½ρ²λ²)/(1 + ½λ + ⅛λ²)², which is below 1 for
//! every h, k and ρ. Without the term in A² it would tend to 2ρ², and be unstable from ρ = 1/√2.

use num_complex::Complex64;

use crate::numerics::lanes::{LANES, Row, lanes};

/// The equation in units of the maturity and its square root.
#[derive(Clone, Copy, Debug)]
pub struct Equation {
    pub start: f64,
    pub drift: f64,
    pub correlation: f64,
}

/// The nodes j × `spacing` for `lower` < j < `upper`. The density is zero at both ends.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    pub spacing: f64,
    pub lower: i64,
    pub upper: i64,
    pub steps: u64,
}

impl Grid {
    pub fn refined(&self, space_level: u8, time_level: u8) -> Self {
        Self {
            spacing: self.spacing / f64::from(1_u32 << space_level),
            lower: self.lower << space_level,
            upper: self.upper << space_level,
            steps: self.steps << (2 * time_level),
        }
    }

    pub fn nodes(&self) -> usize {
        (self.upper - self.lower - 1) as usize
    }
}

/// One row of the LU factors of 1 − kA − i. The left side of a step is half of that times its conjugate, so its
/// inverse is twice the imaginary part of one tridiagonal solve, and no worse conditioned.
struct Elimination {
    from_below: Complex64,
    pivot_inverse: Complex64,
    from_above: Complex64,
}

/// The real and imaginary parts of a node's values.
pub type ComplexRow = [Row<f64>; 2];

pub struct Solver {
    equation: Equation,
    pub grid: Grid,
    eliminations: Vec<Elimination>,
    /// The mass at each node, from one below the lower end to one above the upper.
    masses: Vec<Row<f64>>,
}

impl Solver {
    pub fn new(equation: Equation, grid: Grid) -> Self {
        let step = 1.0 / grid.steps as f64;
        let (diffusion, advection) =
            (0.5 * step / (grid.spacing * grid.spacing), 0.5 * equation.drift * step / grid.spacing);
        let (below, above) = (diffusion + advection, diffusion - advection);
        let mut previous = Complex64::default();
        let eliminate = |_| {
            let from_below = previous * below;
            previous = (Complex64::new(1.0 + 2.0 * diffusion, -1.0) - from_below * above).inv();
            Elimination { from_below, pivot_inverse: previous, from_above: previous * above }
        };
        let eliminations = (0..grid.nodes()).map(eliminate).collect();
        Self { equation, grid, eliminations, masses: vec![Row::default(); grid.nodes() + 4] }
    }

    /// Spreads the unit mass over four nodes by cubic interpolation. That keeps its first three moments, so the
    /// error of order h² does not depend on where the start falls between nodes.
    pub fn reset(&mut self) {
        // A trace of mass everywhere keeps the tails clear of subnormal numbers, which are slow.
        self.masses.fill(Row::splat(1e-100));
        let position = self.equation.start / self.grid.spacing - self.grid.lower as f64;
        let first = (position as usize).saturating_sub(1);
        for node in first..first + 4 {
            let others = (first..first + 4).filter(|&other| other != node).map(|other| other as f64);
            self.masses[node + 1] =
                Row::splat(others.map(|other| (position - other) / (node as f64 - other)).product());
        }
        self.masses[1] = Row::default();
    }

    /// Takes one time step, over which the market factor moves by `increment`.
    #[inline(always)]
    pub fn step(&mut self, increment: &Row<f64>, scratch: &mut [ComplexRow]) {
        let Grid { spacing, steps, .. } = self.grid;
        let (first_order, step) = (self.equation.correlation.sqrt() / spacing, 1.0 / steps as f64);
        // All three carry the factor 2 of the solve.
        let skew: Row<f64> = lanes!(i => first_order * increment[i]);
        let curve: Row<f64> = lanes!(i => 0.25 * first_order * first_order * increment[i].mul_add(increment[i], -step));
        // The density is odd about a barrier.
        self.masses[0] = lanes!(i => -self.masses[2][i]);
        let mut carried = ComplexRow::default();
        for ((around, row), solved) in self.masses.windows(5).zip(&self.eliminations).zip(&mut *scratch) {
            for i in 0..LANES {
                let twice = around[2][i] + around[2][i];
                // The second difference is the first taken twice. A narrower one would leave an error of order √k.
                let (first, second) = (around[1][i] - around[3][i], around[0][i] + around[4][i] - twice);
                let source = curve[i].mul_add(second, skew[i].mul_add(first, twice));
                [carried[0][i], carried[1][i]] = multiply_add(row.from_below, &carried, i, [source, 0.0]);
            }
            *solved = carried;
        }
        carried = ComplexRow::default();
        let interior = self.masses[2..].iter_mut().zip(&self.eliminations).zip(&*scratch);
        for ((mass, row), solved) in interior.rev() {
            for i in 0..LANES {
                let own = multiply_add(row.pivot_inverse, solved, i, [0.0, 0.0]);
                [carried[0][i], carried[1][i]] = multiply_add(row.from_above, &carried, i, own);
            }
            *mass = carried[1];
        }
    }

    /// 1 − ∫₀^∞ v dx, by the trapezoid rule.
    #[inline(always)]
    pub fn lost_fraction(&self) -> Row<f64> {
        let mut lost = Row::splat(1.0);
        for (node, mass) in (self.grid.lower - 1..).zip(&self.masses).filter(|&(node, _)| node >= 0) {
            let weight = if node == 0 { 0.5 } else { 1.0 };
            lost = lanes!(i => lost[i] - weight * mass[i]);
        }
        lost
    }
}

/// `factor` × one lane of `row` + `term`.
#[inline(always)]
fn multiply_add(factor: Complex64, [re, im]: &ComplexRow, lane: usize, term: [f64; 2]) -> [f64; 2] {
    [
        factor.re.mul_add(re[lane], (-factor.im).mul_add(im[lane], term[0])),
        factor.re.mul_add(im[lane], factor.im.mul_add(re[lane], term[1])),
    ]
}
