//! The knots, the samples and the bounds of a period's fit, which turn its unknowns into a [`Map`].
//!
//! The usual mesh is coarse, and keeps the whole upper wing under the expiry's ceiling, so that quotes with arbitrage cannot buy a
//! closer fit with a wild one. Quotes without it can still leave next to no chance between two strikes, or put a tail far beyond the
//! last. The map must then all but jump, which a refined mesh lets it do.

use nalgebra::DVector;

use super::expiry::Expiry;
use super::map::Map;

/// The most quotes of one expiry that have a knot of their own, and the least distance between knots in standard deviations.
const MOST_QUOTED_KNOTS: usize = 34;
const LEAST_KNOT_GAP: f64 = 0.1;
/// No quote's knot lies further out than this, and the last knots lie at least as far as the second, and the third beyond
/// the quotes. Those of a wing are at these shares of the way there.
const KNOT_REACHES: [f64; 3] = [8.0, 4.5, 1.5];
pub const WING_KNOTS: [f64; 3] = [0.25, 0.55, 1.0];
/// A refined mesh cuts the gaps between those into pieces of about this length, but into no more than this many in all.
const PIECES: (f64, f64) = (0.3, 24.0);
/// Its knots need reach no lower than this share of the lowest strike, where a put pays all but that share of the most that it can.
const LOWEST_REACH: f64 = 1e-3;
/// The samples of a map to a standard deviation of ln X.
pub const NODES_PER_DEVIATION: f64 = 16.0;

#[derive(Clone, Debug)]
pub struct Mesh {
    /// In standard deviations of ln X.
    pub knots: Vec<f64>,
    /// How often it has been refined. Each time doubles the samples.
    pub refinements: i32,
    /// Where each knot lies, counted in the usual ones from the first, so that it moves with them.
    places: Vec<f64>,
    spacing: f64,
}

impl Mesh {
    pub fn usual(expiry: &Expiry) -> Self {
        let knots = usual_knots(expiry);
        let places = (0..knots.len()).map(|at| at as f64).collect();
        Self { knots, refinements: 0, places, spacing: expiry.deviation() / (NODES_PER_DEVIATION * expiry.scale()) }
    }

    /// The same for nearby quotes.
    pub fn moved_to(&self, expiry: &Expiry) -> Self {
        Self { knots: knots_at(expiry, &self.places), ..self.clone() }
    }

    /// The next finer one. It cuts each gap once for each factor of e by which the volatility of this one's best map changes across it.
    pub fn refined(&self, expiry: &Expiry, best: &Map) -> Self {
        let places = if self.refinements == 0 { self.spread_out(expiry) } else { self.places.clone() };
        let logarithm = |knot: f64| libm::log(best.volatility(knot * expiry.deviation()));
        let knots = knots_at(expiry, &places);
        let places = cut(&places, knots.windows(2).map(|gap| (logarithm(gap[1]) - logarithm(gap[0])).abs()));
        Self {
            knots: knots_at(expiry, &places),
            refinements: self.refinements + 1,
            places,
            spacing: 0.5 * self.spacing,
        }
    }

    /// The places of knots that fill the usual gaps. Where the quotes put a tail beyond them, they go on to twice its least distance,
    /// or below the money to half its greatest mean. A jump to there and a light tail then serve in place of a wild one.
    fn spread_out(&self, expiry: &Expiry) -> Vec<f64> {
        let (z, last, (length, most)) = (&self.knots, self.knots.len() - 1, PIECES);
        let length = length.max((z[last] - z[0]) / most);
        let inner = cut(&self.places, z.windows(2).map(|gap| (gap[1] - gap[0]) / length));
        let Some([lower, upper]) = expiry.puts().tails() else { return inner };
        let ends = [
            (0.5 * (lower.strike - lower.distance)).max(LOWEST_REACH * lower.strike),
            upper.strike + 2.0 * upper.distance,
        ];
        let [low, high] = ends.map(|end| libm::log(end) / expiry.deviation());
        // These count the outermost gaps. Under half of one would only crowd the knots.
        let wing = |gaps: f64| WING_KNOTS.iter().filter(move |_| gaps > 0.5).map(move |share| share * gaps);
        let (below, above) = (wing((z[0] - low) / (z[1] - z[0])), wing((high - z[last]) / (z[last] - z[last - 1])));
        below.rev().map(|own| -own).chain(inner).chain(above.map(|own| last as f64 + own)).collect()
    }

    /// The least and the greatest volatility at a knot. The outermost hold for the whole of the tails. A refined mesh has twice the
    /// room each way between them, and the greatest doubles again with the samples, which then lie no further apart in ln X.
    fn bounds(&self, expiry: &Expiry, at: usize) -> [f64; 2] {
        let ([least, most], ceiling) = (expiry.bounds(), expiry.ceiling());
        if self.refinements == 0 {
            return [least, most * libm::pow(ceiling / most, self.knots[at].clamp(0.0, 1.0))];
        }
        let inner = most * 2f64.powi(self.refinements + 1);
        [
            0.5 * least,
            if at == 0 {
                most
            } else if at == self.knots.len() - 1 {
                ceiling
            } else {
                inner
            },
        ]
    }

    /// The map of a shape, and the derivative of each slowness by its own unknown. Volatilities near their bounds smoothly.
    pub fn map(&self, expiry: &Expiry, shape: &DVector<f64>) -> (Map, Vec<f64>) {
        let slowness = |(at, &logarithm): (usize, &f64)| {
            let bounds @ [least, most] = self.bounds(expiry, at);
            let free = unbounded(expiry.forward_volatility, bounds) * libm::exp(logarithm);
            ((1.0 + free / most) / (least + free), free * (least / most - 1.0) / (least + free).powi(2))
        };
        let (slownesses, slopes) = shape.iter().enumerate().map(slowness).unzip();
        let knots = self.knots.iter().map(|knot| knot * expiry.deviation()).collect();
        (Map { knots, slownesses, spacing: self.spacing }, slopes)
    }

    /// The shape with a volatility that is given by ln X. It stays a tenth clear of the bounds, where a search would have no slope.
    pub fn shape(&self, expiry: &Expiry, volatility: impl Fn(f64) -> f64) -> DVector<f64> {
        DVector::from_fn(self.knots.len(), |at, _| {
            let bounds @ [least, most] = self.bounds(expiry, at);
            let own = volatility(self.knots[at] * expiry.deviation()).min(0.9 * most).max(1.1 * least);
            libm::log(unbounded(own, bounds) / unbounded(expiry.forward_volatility, bounds))
        })
    }
}

/// It runs from 0 to infinity as a volatility crosses its bounds.
fn unbounded(volatility: f64, [least, most]: [f64; 2]) -> f64 {
    (volatility - least) / (1.0 - volatility / most)
}

/// One at each quote, so that each has a say, and three in each wing.
fn usual_knots(expiry: &Expiry) -> Vec<f64> {
    let ([furthest, least_reach, beyond], last) = (KNOT_REACHES, expiry.quotes.len() - 1);
    let count = expiry.quotes.len().min(MOST_QUOTED_KNOTS);
    let of_quote = |at: usize| libm::log(expiry.quotes[at * last / (count - 1).max(1)].strike) / expiry.deviation();
    let mut knots = Vec::from_iter((0..count).map(|at| of_quote(at).clamp(-furthest, furthest)));
    (count / 2 + 1..count).for_each(|at| knots[at] = knots[at].max(knots[at - 1] + LEAST_KNOT_GAP));
    (0..count / 2).rev().for_each(|at| knots[at] = knots[at].min(knots[at + 1] - LEAST_KNOT_GAP));
    let wing = |edge: f64| WING_KNOTS.map(|share| edge + share * (least_reach - edge).max(beyond));
    let (below, above) = (wing(-knots[0]), wing(knots[count - 1]));
    below.iter().rev().map(|knot| -knot).chain(knots).chain(above).collect()
}

fn knots_at(expiry: &Expiry, places: &[f64]) -> Vec<f64> {
    let usual = usual_knots(expiry);
    let between = |&place: &f64| {
        let at = (place as usize).min(usual.len() - 2);
        usual[at] * (at as f64 + 1.0 - place) + usual[at + 1] * (place - at as f64)
    };
    places.iter().map(between).collect()
}

/// Cuts each gap between some places into at least its number of equal pieces.
fn cut(places: &[f64], pieces: impl Iterator<Item = f64>) -> Vec<f64> {
    let of_gap = |(gap, pieces): (&[f64], f64)| {
        let (start, length, count) = (gap[0], gap[1] - gap[0], pieces.ceil().max(1.0));
        (1..=count as u32).map(move |at| start + length * f64::from(at) / count)
    };
    [places[0]].into_iter().chain(places.windows(2).zip(pieces).flat_map(of_gap)).collect()
}
