//! The search for the number that gives a price.

use super::unknown::Unknown;
use crate::estimators::driver::{Ending, Figure};
use crate::invalid::excerpt;
use crate::tasks::estimate::{Estimate, Quantity};
use crate::tasks::price::Valuation;
use crate::tasks::price::comparison::{Comparison, Held, World};
use crate::tasks::price::path::Wanted;
use crate::tasks::simulation::shortfall_warning;
use crate::tasks::{Context, RunError};

/// A rough price may have this many times the error of the last, or this share of its distance from the target.
const ROUGHNESS: f64 = 4.0;
const OF_DISTANCE: f64 = 0.01;
/// The error allowed in a slope, as a share of it.
const SLOPE_ERROR: f64 = 0.03;
/// The last price has this share of its tolerance, and leaves the rest to the last step.
const LAST_SHARE: f64 = 0.95;
/// The first step of the differences, as a share of the number.
const FIRST_STEP: f64 = 0.2;
/// A step is not cut below one that moves the price by this many rough errors.
const LEAST_MOVE: f64 = 4.0;
/// Newton's method has this many turns to pass the target before the range is scanned, and this many in all.
const TURNS: [usize; 2] = [6, 60];
/// A scan tries this many points between the bounds, or else doubles its distance from the guess this many times.
const SCAN: i32 = 16;
/// The share of the time that is left that one rough price may take.
const ROUGH_TIME: f64 = 0.2;

/// The price near one number, as a parabola.
#[derive(Clone, Copy)]
struct Parabola {
    step: f64,
    value: Figure,
    slope: Figure,
    /// Half the second derivative.
    bend: Figure,
}

impl Parabola {
    /// The way to where it meets a price, or where its tangent does. There is none if the slope may be noise.
    fn way_to(&self, price: f64) -> Option<f64> {
        let (miss, slope) = (price - self.value.value, self.slope.value);
        let square = slope * slope + 4.0 * self.bend.value * miss;
        let at_root = if square > 0.0 { square.sqrt().copysign(slope) } else { slope };
        (slope.abs() > 3.0 * self.slope.rmse()).then(|| 2.0 * miss / (slope + at_root))
    }

    /// The slope some way off, and its error as a share of it. Beyond the points, the bend itself is in doubt.
    fn slope_after(&self, way: f64) -> [f64; 2] {
        let (slope, bend) = (self.slope.value + 2.0 * self.bend.value * way, self.bend.value.abs());
        let of_bend = 2.0 * way.abs() * self.bend.rmse() + bend * way * way / self.step;
        // The third derivative is taken to be the square of the second over the first, as it is for an exponential.
        let truncation = (bend * self.step).powi(2) / self.slope.value.abs();
        [slope, (self.slope.rmse() + of_bend + truncation) / slope.abs()]
    }
}

pub struct Search<'a> {
    unknown: Unknown<'a>,
    target: f64,
    seed: u64,
    context: &'a Context,
    /// Each number that has been tried, with its price.
    tried: Vec<(f64, Figure)>,
    /// The error that the price may have, once a run has shown the payoff's size.
    tolerance: f64,
    cost: f64,
}

impl<'a> Search<'a> {
    pub fn new(unknown: Unknown<'a>, target: f64, seed: u64, context: &'a Context) -> Self {
        Self { unknown, target, seed, context, tried: vec![], tolerance: 0.0, cost: 0.0 }
    }

    pub fn run(mut self) -> Result<(Estimate, Valuation), RunError> {
        let (mut number, mut step) = (self.unknown.guess, FIRST_STEP * self.scale());
        for turn in 1..=TURNS[1] {
            let near = self.parabola(number, step)?;
            let way = near.and_then(|near| near.way_to(self.target));
            let is_in_reach = |next: &f64| {
                self.bracket().map_or(turn <= TURNS[0], |[low, high]| (low..=high).contains(next))
                    && self.unknown.at(*next).is_ok()
            };
            let next = match near.zip(way).filter(|(_, way)| is_in_reach(&(number + way))) {
                Some((near, way)) => {
                    let [slope, doubt] = near.slope_after(way);
                    let is_near =
                        doubt * (way * slope).abs() <= 2.0 * ROUGHNESS * self.tolerance && doubt < 5.0 * SLOPE_ERROR;
                    if (is_near || self.context.is_late())
                        && let Some(found) = self.finish(number + way, [slope, doubt])?
                    {
                        return Ok(found);
                    }
                    step = (0.5 * way.abs()).max(LEAST_MOVE * ROUGHNESS * self.tolerance / slope.abs()).min(near.step);
                    number + way
                }
                None => {
                    let [low, high] = self.bracket().map_or_else(|| self.scan(), Ok)?;
                    step = 0.25 * (high - low);
                    low.midpoint(high)
                }
            };
            number = next;
        }
        Err(self.failure(format!("near {number} the price jumps, or moves by too little to tell at this accuracy")))
    }

    fn scale(&self) -> f64 {
        let of_guess = if self.unknown.guess == 0.0 { 1.0 } else { self.unknown.guess.abs() };
        self.unknown.bounds.map_or(of_guess, |[low, high]| of_guess.min(high - low))
    }

    fn failure(&self, reason: String) -> RunError {
        let (pointer, target) = (excerpt(&self.unknown.pointer), self.target);
        RunError::Failed(format!("/solve/value: no one value of {pointer} gives a price of {target}: {reason}"))
    }

    /// Of the numbers whose prices are clearly on opposite sides of the target, the two that lie closest.
    fn bracket(&self) -> Option<[f64; 2]> {
        let clear = self.tried.iter().filter(|(_, price)| (price.value - self.target).abs() > 3.0 * price.rmse());
        let mut sides = Vec::from_iter(clear.map(|&(number, price)| (number, price.value > self.target)));
        sides.sort_by(|a, b| a.0.total_cmp(&b.0));
        let pairs = sides.windows(2).filter(|pair| pair[0].1 != pair[1].1).map(|pair| [pair[0].0, pair[1].0]);
        pairs.min_by(|a, b| (a[1] - a[0]).total_cmp(&(b[1] - b[0])))
    }

    /// Looks further and further from the guess for a bracket, and fails with the range of the prices if there is none.
    fn scan(&mut self) -> Result<[f64; 2], RunError> {
        let (guess, scale) = (self.unknown.guess, self.scale());
        let mut numbers = Vec::from_iter((0..=SCAN).flat_map(|at| match self.unknown.bounds {
            Some([low, high]) => vec![low + (high - low) * f64::from(at) / f64::from(SCAN)],
            None => {
                let (distance, nearer_zero) = (libm::ldexp(scale, at - 4), libm::ldexp(guess, -2 - at / 2));
                vec![guess - distance, guess + distance, nearer_zero]
            }
        }));
        numbers.sort_by(|a, b| (a - guess).abs().total_cmp(&(b - guess).abs()).then(a.total_cmp(b)));
        numbers.dedup();
        for number in numbers {
            // A request that cannot be priced so far out is past the range.
            match self.unknown.at(number).map(|request| self.compare(number, &[request], &[vec![1.0]])) {
                Ok(Ok(_) | Err(RunError::Failed(_))) | Err(_) => {}
                Ok(Err(error)) => return Err(error),
            }
            if let Some(bracket) = self.bracket() {
                return Ok(bracket);
            }
        }
        let range = |of: fn(&(f64, Figure)) -> f64| {
            let ends =
                self.tried.iter().map(of).fold([f64::MAX, f64::MIN], |[low, high], own| [low.min(own), high.max(own)]);
            ends.map(|end| format!("{end:.4e}").parse::<f64>().unwrap_or(end))
        };
        let ([low, high], [least, most]) = (range(|own| own.0), range(|own| own.1.value));
        let is_within = self.tried.iter().any(|(_, price)| (price.value - self.target).abs() <= 3.0 * price.rmse());
        let remark =
            if is_within { "; it comes within its error of the target, but never clearly passes it" } else { "" };
        Err(self.failure(format!("from {low} to {high}, the price ranges from about {least} to {most}{remark}")))
    }

    /// There is none if no two valid numbers lie beside this one.
    fn parabola(&mut self, at: f64, step: f64) -> Result<Option<Parabola>, RunError> {
        let requests = |offsets: [f64; 2]| {
            let all = [0.0, offsets[0], offsets[1]].map(|offset| self.unknown.at(at + offset).ok());
            Some((offsets, all.into_iter().collect::<Option<Vec<_>>>()?))
        };
        let sides = [step, 0.1 * step].into_iter().flat_map(|h| [[-h, h], [h, 2.0 * h], [-h, -2.0 * h]]);
        let Some(([a, b], requests)) = sides.filter(|[offset, _]| at + offset != at).find_map(requests) else {
            return Ok(None);
        };
        // These are the coefficients of the Lagrange polynomials through 0, a and b.
        let bend = vec![1.0 / (a * b), 1.0 / (a * (a - b)), 1.0 / (b * (b - a))];
        let slope = vec![-(a + b) * bend[0], -b * bend[1], -a * bend[2]];
        let sums = self.compare(at, &requests, &[vec![1.0], slope, bend])?;
        Ok(Some(Parabola { step: a.abs(), value: sums[0], slope: sums[1], bend: sums[2] }))
    }

    /// Sums of some requests' rough prices: the first request's price, which is that at a number, and then any slope and bend.
    fn compare(&mut self, at: f64, requests: &[Valuation], sums: &[Vec<f64>]) -> Result<Vec<Figure>, RunError> {
        let world = |request: &Valuation| {
            let (pointer, name) = ("/solve".into(), format!("the search near {at}"));
            World { model: request.model.clone(), products: vec![Some(request.product.clone())], pointer, name }
        };
        let (request, target) = (self.budgeted(self.unknown.request, ROUGHNESS), self.target);
        let tolerance = |value: &Quantity| self.unknown.request.accuracy.target(value.unit).tolerance(target);
        let tolerances = |found: &[Quantity]| {
            let of_value = (ROUGHNESS * tolerance(&found[0])).max(OF_DISTANCE * (found[0].figure.value - target).abs());
            let of_slope =
                |slope: &Quantity| (SLOPE_ERROR * slope.figure.value.abs()).max(0.25 * of_value * sums[1][1].abs());
            [of_value]
                .into_iter()
                .chain(found.get(1).map(of_slope))
                .chain([f64::MAX.sqrt()])
                .take(found.len())
                .collect()
        };
        let nonzero = |weights: &Vec<f64>| weights.iter().copied().enumerate().filter(|own| own.1 != 0.0).collect();
        let comparison = Comparison {
            request: &request,
            held: &[Held::alone(&request.product)],
            worlds: &Vec::from_iter(requests.iter().map(world)),
            sums: &Vec::from_iter(sums.iter().map(nonzero)),
            tolerances: &tolerances,
            aim: request.accuracy.clone(),
            seed: !self.seed,
        };
        let compared = comparison.run(&self.context.within([0.0, 0.0]).for_share(ROUGH_TIME))?;
        (self.tolerance, self.cost) = (tolerance(&compared.sums[0]), self.cost + compared.cost);
        self.tried.push((at, compared.sums[0].figure));
        Ok(compared.sums.iter().map(|sum| sum.figure).collect())
    }

    fn budgeted(&self, request: &Valuation, roughness: f64) -> Valuation {
        Valuation { accuracy: request.accuracy.times(roughness).after(self.cost), ..request.clone() }
    }

    /// Prices a number in full, and takes the last step from there if that is short enough. `doubt` is the slope's.
    fn finish(&mut self, number: f64, [slope, doubt]: [f64; 2]) -> Result<Option<(Estimate, Valuation)>, RunError> {
        let request = self.budgeted(&self.unknown.at(number)?, LAST_SHARE);
        let mut estimate = request.solve(Wanted::default(), self.seed, self.context)?;
        let Estimate { value, standard_error, bias, .. } = estimate;
        let (miss, tolerance) = (self.target - value, estimate.tolerance / LAST_SHARE);
        let price = Figure { value: self.target, standard_error, bias: libm::hypot(bias, doubt * miss) };
        // With no error to hide in, the last step has to be all but nothing.
        let is_short = price.rmse() <= tolerance.max(1e-12 * value.abs())
            && miss.abs() <= 4.0 * ROUGHNESS * tolerance.max(1e-12 * value.abs());
        let solved = self
            .unknown
            .at(number + miss / slope)
            .ok()
            .filter(|_| is_short || !estimate.converged || self.context.is_late());
        let Some(solved) = solved else {
            self.tried.push((number, Figure { value, standard_error, bias }));
            self.cost += estimate.cost.total;
            return Ok(None);
        };
        let [standard_error, bias] =
            [price.standard_error, price.bias].map(|error| error * (1.0 + doubt) / slope.abs());
        let bias = bias + if is_short { 0.0 } else { (miss / slope).abs() };
        estimate.solution = Some(Figure { value: number + miss / slope, standard_error, bias }.into());
        let warning = shortfall_warning(Ending::OutOfTime).filter(|_| estimate.converged && !is_short);
        estimate.add_runs(is_short, Vec::from_iter(warning), self.cost);
        Ok(Some((moved(Estimate { tolerance, ..estimate }, price), solved)))
    }
}

/// An estimate with another price. The difference is shared among the cash flows by their sizes, and counts in their errors.
fn moved(mut estimate: Estimate, price: Figure) -> Estimate {
    let (change, flows) = (price.value - estimate.value, estimate.cash_flows.as_deref_mut().unwrap_or_default());
    let size: f64 = flows.iter().map(|flow| flow.value.abs()).sum();
    for flow in flows.iter_mut().filter(|flow| flow.value != 0.0) {
        (flow.value, flow.standard_error) =
            (flow.value + change * flow.value.abs() / size, libm::hypot(flow.standard_error, change));
    }
    estimate
        .bounds
        .iter_mut()
        .flat_map(|bounds| [&mut bounds.lower, &mut bounds.upper])
        .for_each(|bound| bound.value += change);
    estimate.set_figure(price);
    estimate
}
