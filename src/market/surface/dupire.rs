//! Dupire's forward equation (1994) for calls on a martingale X that starts at 1: ∂c/∂t = ½ σ²(k) k² ∂²c/∂k².
//!
//! What is stored is the time value, c − (1 − k)⁺, which keeps its digits in both wings.

use std::f64::consts::FRAC_1_SQRT_2;

/// The step in asinh(ln k / width). The error of a price is about its square over 12.
const SPACING: f64 = 0.035;
/// The steps between two slices. Each is the two-stage, L-stable implicit Runge-Kutta step with this γ (Alexander 1977).
const STEPS: usize = 12;
const GAMMA: f64 = 1.0 - FRAC_1_SQRT_2;

/// Strikes that crowd round the forward.
pub struct Grid {
    pub strikes: Vec<f64>,
    /// At each inner strike, the weights of its two neighbours in ½ k² ∂²/∂k².
    weights: Vec<[f64; 2]>,
}

/// The derivatives of ln σ at one strike: by the parameter at this place, and by the next.
pub type Loading = (usize, [f64; 2]);

impl Grid {
    /// Evenly spaced within `width` of the forward, out to `reach`. Both are in logarithms.
    pub fn new(width: f64, reach: f64) -> Self {
        let half = (libm::asinh(reach / width) / SPACING).ceil() as i32;
        let strikes: Vec<f64> =
            (-half..=half).map(|at| libm::exp(width * libm::sinh(SPACING * f64::from(at)))).collect();
        let inner =
            strikes.windows(3).map(|k| [k[1] - k[0], k[2] - k[1]].map(|gap| k[1] * k[1] / (gap * (k[2] - k[0]))));
        Self { weights: [[0.0; 2]].into_iter().chain(inner).chain([[0.0; 2]]).collect(), strikes }
    }

    /// The time values `years` later under these volatilities, one for each strike, and their derivatives by N parameters.
    pub fn advance<const N: usize>(
        &self,
        start: &[f64],
        years: f64,
        volatilities: &[f64],
        loadings: &[Loading],
    ) -> (Vec<f64>, Vec<[f64; N]>) {
        let system = System::new(self, GAMMA * years / STEPS as f64, volatilities);
        let (mut values, mut slopes) = (start.to_vec(), vec![[0.0; N]; start.len()]);
        let stage = |values: &[f64], mut slopes: Vec<[f64; N]>| {
            let mut next: Vec<[f64; 1]> = values.iter().map(|&value| [value]).collect();
            next[values.len() / 2][0] += system.source;
            system.solve(&mut next);
            // An implicit step's change is proportional to σ².
            for (at, &(place, shares)) in loadings.iter().enumerate() {
                let change = 2.0 * (next[at][0] - values[at]);
                slopes[at][place] += shares[0] * change;
                slopes[at][place + 1] += shares[1] * change;
            }
            system.solve(&mut slopes);
            (next.into_flattened(), slopes)
        };
        let blend = |first: &mut [f64], second: &[f64]| {
            first.iter_mut().zip(second).for_each(|(first, second)| *first += (second - *first) * (1.0 / GAMMA - 1.0));
        };
        for _ in 0..STEPS {
            (values, slopes) = stage(&values, slopes);
            let second = stage(&values, slopes.clone());
            blend(&mut values, &second.0);
            blend(slopes.as_flattened_mut(), second.1.as_flattened());
        }
        (values, slopes)
    }

    /// How to read the time value at any strike.
    pub fn reader(&self, strike: f64) -> Reader {
        let last = self.strikes.len() - 1;
        let strike = strike.clamp(self.strikes[0], self.strikes[last]);
        let first = self.strikes.partition_point(|&node| node <= strike).clamp(2, last - 1) - 2;
        let nodes = &self.strikes[first..first + 4];
        let others = |at: usize| (0..4).filter(move |&other| other != at).map(|other| nodes[other]);
        let weights: [f64; 4] =
            std::array::from_fn(|at| others(at).map(|other| (strike - other) / (nodes[at] - other)).product());
        // The time value has a kink at the forward, and the option on the strike's own side of it has none.
        let intrinsic = |node: f64| if strike < 1.0 { node - 1.0 } else { 1.0 - node }.max(0.0);
        Reader {
            first,
            weights,
            offset: nodes.iter().zip(weights).map(|(&node, weight)| weight * intrinsic(node)).sum(),
        }
    }
}

/// The cubic through four nodes.
pub struct Reader {
    first: usize,
    weights: [f64; 4],
    offset: f64,
}

impl Reader {
    pub fn value(&self, values: &[f64]) -> f64 {
        self.offset + self.change(|node| values[node])
    }

    /// The change in the value when the nodes change by these amounts.
    pub fn change(&self, at_node: impl Fn(usize) -> f64) -> f64 {
        (self.first..).zip(self.weights).map(|(node, weight)| weight * at_node(node)).sum()
    }
}

/// The tridiagonal matrix of one implicit step, factorised.
struct System {
    /// For each row: its pivot's reciprocal, and the multiples of the rows below and above.
    rows: Vec<[f64; 3]>,
    /// What the payoff's kink adds at the forward.
    source: f64,
}

impl System {
    fn new(grid: &Grid, years: f64, volatilities: &[f64]) -> Self {
        let mut above = 0.0;
        let row = |(weights, volatility): (&[f64; 2], &f64)| {
            let [lower, upper] = weights.map(|weight| weight * volatility * volatility * years);
            let scale = 1.0 / (1.0 + lower + upper - lower * above);
            above = upper * scale;
            [scale, lower * scale, above]
        };
        let rows = grid.weights.iter().zip(volatilities).map(row).collect();
        let middle = grid.strikes.len() / 2;
        let kink = grid.weights[middle][0] * (1.0 - grid.strikes[middle - 1]);
        Self { rows, source: kink * volatilities[middle] * volatilities[middle] * years }
    }

    fn solve<const N: usize>(&self, columns: &mut [[f64; N]]) {
        let mut last = [0.0; N];
        for (entry, [scale, lower, _]) in columns.iter_mut().zip(&self.rows) {
            last = std::array::from_fn(|at| entry[at] * scale + last[at] * lower);
            *entry = last;
        }
        for (entry, [.., upper]) in columns.iter_mut().zip(&self.rows).rev() {
            last = std::array::from_fn(|at| entry[at] + last[at] * upper);
            *entry = last;
        }
    }
}
