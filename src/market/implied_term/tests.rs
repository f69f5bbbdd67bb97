//! The fit against backward induction on a grid, which shares no formula with it.

use implied_vol::{DefaultSpecialFn, ImpliedBlackVolatility};

use super::*;

const RATE: f64 = 0.03;

/// Quotes as (time, volatility), and dividends as (time, amount) on a spot of 100.
struct Quoted(Vec<(f64, f64)>, Vec<(f64, f64)>);

fn yearly(first: f64, count: u32, amount: f64) -> Vec<(f64, f64)> {
    (0..count).map(|year| (first + f64::from(year), amount)).collect()
}

impl Quoted {
    fn implied(&self) -> TermStructure {
        TermStructure::through(self.0.iter().map(|&(time, volatility)| (time, volatility * volatility * time)))
    }

    fn fit(&self, spot: f64) -> TermStructure {
        let dividends = Vec::from_iter(self.1.iter().map(|&(time, amount)| Dividend { time, amount }));
        let left = SharesLeft::new(&dividends, spot, &TermStructure::flat(RATE));
        own_variance(&self.implied(), &Vec::from_iter(self.0.iter().map(|quote| quote.0)), &left)
    }

    /// How far the implied volatility of the call at the forward is from the interpolated one, in points.
    fn miss(&self, maturity: f64) -> f64 {
        const WIDTH: f64 = 0.008;
        const HALF: i32 = 1600;
        // Prices are discounted, so the logarithm drifts by minus half its variance.
        let paid = self.1.iter().filter(|dividend| dividend.0 <= maturity);
        let paid = Vec::from_iter(paid.map(|&(time, amount)| (time, amount * (-RATE * time).exp() / 100.0)));
        let (own, strike) = (self.fit(100.0), 1.0 - paid.iter().map(|dividend| dividend.1).sum::<f64>());
        let price = |node: i32| (WIDTH * f64::from(node)).exp();
        let read = |values: &[f64], node: i32| values[(node.clamp(-HALF, HALF) + HALF) as usize];
        // The kink of the payoff is taken in closed form, with the dividends of the last moment added to the strike.
        let (earlier, last) = paid.split_at(paid.partition_point(|dividend| dividend.0 < maturity));
        let (mut time, shifted) = (maturity, strike + last.iter().map(|dividend| dividend.1).sum::<f64>());
        let mut values = Vec::new();
        for &(start, amount) in earlier.iter().rev().chain([&(0.0, 0.0)]) {
            let variance = own.integral(time) - own.integral(start);
            let reach = (9.0 * variance.sqrt() / WIDTH) as i32;
            let density = |gap: i32| (-(WIDTH * f64::from(gap) + 0.5 * variance).powi(2) / (2.0 * variance)).exp();
            let weights = Vec::from_iter((-reach..=reach).map(density));
            let total: f64 = weights.iter().sum();
            let expected = |node: i32| {
                weights.iter().zip(node - reach..).map(|(weight, at)| weight * read(&values, at)).sum::<f64>() / total
            };
            let after = Vec::from_iter((-HALF..=HALF).filter(|_| time < maturity).map(expected));
            let value_at = |price: f64| {
                if time == maturity {
                    return (price - shifted).max(0.0) + crate::numerics::black::time_value(price, shifted, variance);
                }
                let place = price.ln() / WIDTH;
                let (x, [a, b, c]) =
                    (place - place.round(), [-1, 0, 1].map(|by| read(&after, place.round() as i32 + by)));
                b + 0.5 * x * (c - a) + 0.5 * x * x * (a - 2.0 * b + c)
            };
            values = (-HALF..=HALF).map(|node| value_at((price(node) - amount).max(1e-9))).collect();
            time = start;
        }
        let terms = ImpliedBlackVolatility::builder().forward(strike).strike(strike).expiry(maturity).is_call(true);
        let found = terms.option_price(read(&values, 0)).build().unwrap().calculate::<DefaultSpecialFn>().unwrap();
        100.0 * (found - self.implied().mean(0.0, maturity).sqrt())
    }
}

#[test]
fn every_quote_is_met() {
    let day = 1.0 / 365.0;
    for quoted in [
        Quoted(vec![(1.0, 0.23), (5.0, 0.2)], yearly(0.5, 5, 3.0)),
        Quoted(vec![(1.0, 0.3), (2.0, 0.28), (4.0, 0.3)], yearly(1.0, 6, 6.0)),
        Quoted(vec![(1.0, 0.3), (2.0, 0.28), (4.0, 0.3)], yearly(1.0 - day, 6, 6.0)),
        Quoted(vec![(1.0, 0.3), (2.0, 0.28), (4.0, 0.3)], yearly(1.0 + day, 6, 6.0)),
        Quoted(vec![(0.1, 0.6), (2.0, 0.65)], vec![(1.0, 50.0)]),
        Quoted(vec![(10.0, 0.54)], yearly(0.5, 10, 6.9)),
        Quoted(vec![(5.0, 0.25), (30.0, 0.31)], yearly(0.5, 30, 3.0)),
        Quoted(vec![(3.0, 0.2)], (1..=72).map(|at| (f64::from(at) / 24.0, 0.3)).collect()),
    ] {
        for &(time, _) in &quoted.0 {
            let miss = quoted.miss(time);
            assert!(miss.abs() < 0.005, "{:?} at {time}: {miss}", quoted.0);
        }
    }
}

/// Just before and after an ex-date the implied volatility is 0.3 of a point to each side, whatever the model.
#[test]
fn away_from_the_ex_dates_the_interpolation_is_followed() {
    let quotes = vec![(1.0, 0.23), (5.0, 0.2)];
    for (dividends, times) in [
        (yearly(0.5, 10, 3.0), [0.25, 0.75, 2.0, 3.0, 4.0, 7.0, 9.0]),
        (vec![(1.5, 10.0)], [0.5, 1.1, 1.9, 3.0, 4.0, 7.0, 15.0]),
        (vec![(7.0, 5.0)], [0.5, 2.0, 6.0, 6.5, 7.5, 10.0, 15.0]),
    ] {
        let quoted = Quoted(quotes.clone(), dividends);
        for time in times {
            let miss = quoted.miss(time);
            assert!(miss.abs() < 0.005, "{:?} at {time}: {miss}", quoted.1);
        }
    }
}

#[test]
fn where_the_line_is_impossible_some_volatility_is_kept() {
    let own = Quoted(vec![(1.0, 0.2)], yearly(0.5, 40, 3.0)).fit(100.0);
    assert!(own.rates().all(|variance| (0.001..0.06).contains(&variance)), "{own:?}");
}

/// A pathwise Greek takes a step as short as a millionth.
#[test]
fn a_tiny_move_of_the_spot_gives_the_slope_of_a_longer_one() {
    let quoted = Quoted(vec![(0.02, 0.3), (1.0, 0.23), (5.0, 0.2)], yearly(0.5, 8, 3.0));
    let slope = |step: f64| (quoted.fit(100.0 + step).integral(6.0) - quoted.fit(100.0 - step).integral(6.0)) / step;
    assert!(slope(0.01) > 1e-4 && (slope(1e-6) / slope(0.01) - 1.0).abs() < 1e-4, "{} {}", slope(1e-6), slope(0.01));
}

#[test]
fn extreme_inputs_give_finite_variances() {
    for volatility in [0.0, 1e-9, 1e-3, 3.0, 12.0, 500.0] {
        for dividends in [vec![(1e-9, 99.0)], vec![(0.5, 1e-12), (0.5, 200.0), (199.0, 1.0)], yearly(1.0, 150, 2.9)] {
            let own = Quoted(vec![(1e-9, volatility), (2.0, volatility)], dividends).fit(100.0);
            assert!(own.rates().all(|variance| (0.0..1e9).contains(&variance)), "{volatility}: {own:?}");
        }
    }
}
