//! A Crank-Nicolson solver for knock-out claims on one price, which shares nothing with the engine.

type Coefficient<'a> = &'a dyn Fn(f64, f64) -> f64;

/// dS = drift(t, S) dt + √variance(t, S) dW, with lognormal jumps.
#[derive(Clone, Copy)]
pub struct Dynamics<'a> {
    pub rate: &'a dyn Fn(f64) -> f64,
    pub drift: Coefficient<'a>,
    pub variance: Coefficient<'a>,
    /// The intensity, and the mean and the deviation of a jump's logarithm. The drift is before compensation.
    pub jumps: Option<[f64; 3]>,
    /// Each (time, amount).
    pub dividends: &'a [(f64, f64)],
}

#[derive(Clone, Copy)]
pub struct Claim<'a> {
    /// Times that matter must be whole thousandths of it.
    pub maturity: f64,
    pub payoff: &'a dyn Fn(f64) -> f64,
    /// The grid's ends. At or beyond them the claim pays `rebate` at once, so an end with no barrier must be far away.
    pub ends: [f64; 2],
    pub rebate: f64,
    /// A lower barrier that is looked at so many times. It must lie half way between two of the grid's prices.
    pub dated_barrier: Option<(f64, usize)>,
    pub cells: usize,
}

pub struct Solution {
    ends: [f64; 2],
    rebate: f64,
    values: Vec<f64>,
}

impl Solution {
    /// By the parabola through the nearest three values.
    pub fn at(&self, price: f64) -> f64 {
        if price <= self.ends[0] || price >= self.ends[1] {
            return self.rebate;
        }
        let place = (price - self.ends[0]) / (self.ends[1] - self.ends[0]) * (self.values.len() - 1) as f64;
        let middle = (place.round() as usize).clamp(1, self.values.len() - 2);
        let (x, [a, b, c]) = (place - middle as f64, [middle - 1, middle, middle + 1].map(|at| self.values[at]));
        b + 0.5 * x * (c - a) + 0.5 * x * x * (a - 2.0 * b + c)
    }

    /// The mean value after a jump from `price`, by the midpoint rule.
    fn after_jump(&self, price: f64, factors: &[(f64, f64)]) -> f64 {
        factors.iter().map(|(factor, chance)| chance * self.at(price * factor)).sum()
    }
}

pub fn solve(dynamics: Dynamics, claim: Claim) -> Solution {
    const STEPS: usize = 1000;
    let Claim { maturity, ends, rebate, cells, .. } = claim;
    let (width, dt) = ((ends[1] - ends[0]) / cells as f64, maturity / STEPS as f64);
    let prices: Vec<f64> = (0..=cells).map(|at| ends[0] + width * at as f64).collect();
    let mut solution = Solution { ends, rebate, values: prices.iter().map(|&price| (claim.payoff)(price)).collect() };
    let [intensity, mean, deviation] = dynamics.jumps.unwrap_or([0.0; 3]);
    let normals = (0..80).map(|at| (f64::from(at) - 39.5) / 8.0).filter(|_| intensity > 0.0);
    let factors: Vec<_> =
        normals.map(|z| ((mean + deviation * z).exp(), (-0.5 * z * z).exp() * 0.049_867_785)).collect();
    let compensator = intensity * (mean + 0.5 * deviation * deviation).exp_m1();
    let (mut since_kink, mut earlier_jumps) = (0, Vec::new());
    for step in (1..=STEPS).rev() {
        let time = step as f64 * dt;
        if let Some((barrier, _)) = claim.dated_barrier.filter(|&(_, count)| step % (STEPS / count) == 0) {
            prices.iter().zip(&mut solution.values).filter(|pair| *pair.0 <= barrier).for_each(|pair| *pair.1 = rebate);
            since_kink = 0;
        }
        for (_, amount) in dynamics.dividends.iter().filter(|dividend| (dividend.0 - time).abs() < 0.5 * dt) {
            (solution.values, since_kink) = (prices.iter().map(|price| solution.at(price - amount)).collect(), 0);
        }
        (solution.values[0], solution.values[cells]) = (rebate, rebate);
        // Jumps are explicit, by Adams and Bashforth. Implicit steps damp what a kink would set ringing (Rannacher).
        let jumps: Vec<f64> = prices.iter().map(|&price| intensity * solution.after_jump(price, &factors)).collect();
        let before = if since_kink == 0 { &jumps } else { &earlier_jumps };
        let (implicit, middle) = (if since_kink < 2 { 1.0 } else { 0.5 }, time - 0.5 * dt);
        let (values, mut sweeps) = (&mut solution.values, vec![(0.0, rebate)]);
        for at in 1..cells {
            let spread = 0.5 * (dynamics.variance)(middle, prices[at]) * dt / (width * width);
            let slope = 0.5 * ((dynamics.drift)(middle, prices[at]) - compensator * prices[at]) * dt / width;
            let [down, own, up] =
                [spread - slope, -2.0 * spread - ((dynamics.rate)(middle) + intensity) * dt, spread + slope];
            let explicit = (1.0 - implicit) * (down * values[at - 1] + own * values[at] + up * values[at + 1]);
            let known = values[at] + explicit + dt * (1.5 * jumps[at] - 0.5 * before[at]);
            let pivot = 1.0 - implicit * (own + down * sweeps[at - 1].0);
            sweeps.push((implicit * up / pivot, (known + implicit * down * sweeps[at - 1].1) / pivot));
        }
        (1..cells).rev().for_each(|at| values[at] = sweeps[at].0 * values[at + 1] + sweeps[at].1);
        (since_kink, earlier_jumps) = (since_kink + 1, jumps);
    }
    solution
}
