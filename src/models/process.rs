//! What is simulated: some correlated assets, and the curve that discounts what they pay.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::Scheme;
use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::jumps::Jumps;
use super::motion::Space;
use super::numeraire::Numeraire;
use super::traits::{Timing, Traits};
use crate::market::surface::Change;
use crate::market::term_structure::TermStructure;
use crate::market::time::SAME_TIME;
use crate::numerics::factors::leading_factors;

/// Beyond this on the diagonal of the inverse correlation, an asset is all but a mixture of the others.
const NEARLY_SINGULAR: f64 = 1e6;

#[derive(Clone, Debug)]
pub struct Process {
    /// The forward rate that discounts.
    pub rate: TermStructure,
    pub assets: Vec<AssetProcess>,
    /// Of all the model's assets, by their places.
    pub names: Arc<[Option<String>]>,
    /// Of the assets' Brownian motions, by rows.
    pub correlation: Arc<[f64]>,
    pub numeraire: Numeraire,
}

impl Process {
    /// `correlation` is that of all the model's assets, by their places.
    pub fn new(rate: TermStructure, assets: Vec<AssetProcess>, correlation: &[Vec<f64>]) -> Self {
        let entry =
            |a: &AssetProcess, b: &AssetProcess| if a.place == b.place { 1.0 } else { correlation[a.place][b.place] };
        let names = vec![None; correlation.len().max(1)].into();
        let correlation = assets.iter().flat_map(|a| assets.iter().map(move |b| entry(a, b))).collect();
        Self { rate, assets, names, correlation, numeraire: Numeraire::Curve }
    }

    pub fn of_one(rate: f64, asset: AssetProcess) -> Self {
        Self::new(TermStructure::flat(rate), vec![asset], &[])
    }

    /// Today's value of 1 paid at `time`.
    pub fn discount(&self, time: f64) -> f64 {
        libm::exp(-self.rate.integral(time))
    }

    /// The schemes that apply, the likeliest to be fastest first.
    pub fn schemes(&self) -> Vec<Scheme> {
        let lists: Vec<_> = self.assets.iter().map(|asset| asset.law().schemes()).collect();
        // The exact path of a variance is not driven by a Brownian motion that others could be correlated with. Beside
        // one, a lognormal asset takes its exact step under `qe`.
        match lists.iter().find(|schemes| schemes.contains(&Scheme::Qe)) {
            // All the assets move in one space, and a local volatility needs logarithms.
            Some(_) if self.has_local() => vec![Scheme::Qe],
            None if self.has_local() && !self.has_exact_steps() => vec![Scheme::Milstein, Scheme::Euler],
            Some(schemes) if lists.len() > 1 => {
                schemes.iter().copied().filter(|&scheme| scheme != Scheme::Exact).collect()
            }
            _ => lists[0].clone(),
        }
    }

    /// Whether the asset at this place, or with none any asset, has a volatility that is fitted to its forward.
    pub fn is_fitted(&self, place: Option<usize>) -> bool {
        self.has_surface(place)
            || self.diffusions(place).any(|each| matches!(each, Diffusion::Lognormal(law) if law.is_fitted))
    }

    /// Whether that volatility is a surface's.
    pub fn has_surface(&self, place: Option<usize>) -> bool {
        self.diffusions(place).any(|each| matches!(each, Diffusion::Local(law) if law.surface().is_some()))
    }

    /// Whether every price up to `horizon` is its spot times something that no spot moves.
    pub fn scales_with_spots(&self, horizon: f64) -> bool {
        self.traits(self.schemes()[0], horizon).proportional && !self.is_fitted(None)
    }

    fn diffusions(&self, place: Option<usize>) -> impl Iterator<Item = &Diffusion> {
        let assets = self.assets.iter().filter(move |asset| place.is_none_or(|place| place == asset.place));
        assets.map(|asset| &asset.diffusion)
    }

    pub fn has_local(&self) -> bool {
        self.assets.iter().any(|asset| matches!(asset.diffusion, Diffusion::Local(_)))
    }

    /// Whether every asset is lognormal or has a surface.
    fn has_exact_steps(&self) -> bool {
        let is_exact = |diffusion: &Diffusion| match diffusion {
            Diffusion::Local(law) => law.surface().is_some(),
            other => matches!(other, Diffusion::Lognormal(_)),
        };
        self.diffusions(None).all(is_exact)
    }

    /// What each asset does under the process's scheme. Beside a local volatility, a lognormal one takes its exact step. So
    /// does a surface, beside a table or a random variance.
    pub fn own_schemes(&self, scheme: Scheme) -> impl Iterator<Item = (&AssetProcess, Scheme)> {
        let lognormal = if self.has_local() { Scheme::Exact } else { scheme };
        let of_surface = if self.has_exact_steps() { scheme } else { Scheme::Exact };
        let own = move |asset: &AssetProcess| match &asset.diffusion {
            Diffusion::Lognormal(_) => lognormal,
            Diffusion::Local(law) if law.surface().is_some() => of_surface,
            _ => scheme,
        };
        self.assets.iter().map(move |asset| (asset, own(asset)))
    }

    /// Whether every step of a scheme can be taken backwards.
    pub fn goes_back(&self, scheme: Scheme) -> bool {
        let is_stepped = |(asset, own): (&AssetProcess, Scheme)| own != Scheme::Exact && asset.surface().is_some();
        self.traits(scheme, 0.0).space == Space::Log && !self.own_schemes(scheme).any(is_stepped)
    }

    /// Fits each surface as smoothly as that of a process of the same assets, which this one is a change of. It shares that one's
    /// correlation if it can.
    pub fn beside(mut self, base: &Self, change: Change) -> Self {
        if self.correlation == base.correlation {
            self.correlation = base.correlation.clone();
        }
        for (own, base) in self.assets.iter_mut().zip(&base.assets) {
            if let (Diffusion::Local(own), Diffusion::Local(base)) = (&mut own.diffusion, &base.diffusion) {
                own.fit_beside(base, change);
            }
        }
        self
    }

    /// Of a scheme that runs to `horizon`.
    pub fn traits(&self, scheme: Scheme, horizon: f64) -> Traits {
        let each = self.own_schemes(scheme).map(|(asset, scheme)| asset.traits(scheme, horizon));
        let traits = each.reduce(Traits::beside).expect("a process has an asset");
        let products = (self.assets.len() * (self.assets.len() - 1)) as f64;
        let correlating = Timing { draws: 0, drive: [0.05, 0.025, 0.05].map(|nanos| nanos * products), step: 0.0 };
        Traits { timing: traits.timing.plus(correlating), ..traits }
    }

    /// The times up to `horizon`, in no order, that a grid must hold for a scheme to have its [`Traits`].
    pub fn breakpoints(&self, traits: &Traits, horizon: f64, watched_between: bool) -> Vec<f64> {
        // A step of one logarithm needs only the means of its coefficients. A covariance, a bridge or the step of
        // a local volatility needs them smooth, and a surface's driver starts afresh at each of its knots.
        let needs_all = watched_between || traits.space == Space::Price;
        let mut times = Vec::new();
        for asset in &self.assets {
            let exact = asset.surface().filter(|_| traits.exact_on_grid && !needs_all);
            let is_crossed = |&time: &f64| exact.is_some_and(|law| law.crosses_dividend(time));
            times.extend(asset.dividends.iter().map(|dividend| dividend.time).filter(|time| !is_crossed(time)));
            let is_local = matches!(asset.diffusion, Diffusion::Local(_));
            times.extend(asset.growth.knots().filter(|_| needs_all || is_local && !traits.exact_on_grid));
            times.extend(asset.law().knots().into_iter().filter(|_| needs_all || is_local || self.assets.len() > 1));
        }
        times.retain(|&time| time < horizon - SAME_TIME);
        times
    }

    /// Each factor's loading on each asset. The first moves Σ `holdings`ᵢ Sᵢ most, or with no holdings Σ ln Sᵢ.
    pub fn factors(&self, holdings: &[f64], horizon: f64) -> Vec<Vec<f64>> {
        let holds_any = holdings.iter().any(|&units| units != 0.0);
        let exposure = |(asset, holding): (&AssetProcess, &f64)| {
            asset.law().log_variance(horizon).sqrt() * if holds_any { holding * asset.spot } else { 1.0 }
        };
        leading_factors(self.correlation.to_vec(), &self.assets.iter().zip(holdings).map(exposure).collect::<Vec<_>>())
    }

    /// The lower triangle L of the correlation L Lᵀ.
    fn cholesky(&self) -> Option<nalgebra::Cholesky<f64, nalgebra::Dyn>> {
        DMatrix::from_row_slice(self.assets.len(), self.assets.len(), &self.correlation).cholesky()
    }

    /// There is none if the correlation is singular, or nearly so.
    pub fn inverse_correlation(&self) -> Option<DMatrix<f64>> {
        Some(self.cholesky()?.inverse()).filter(|inverse| inverse.diagonal().max() < NEARLY_SINGULAR)
    }

    /// The weights on normals Z of this correlation C that give the standard normal G which moves them all alike: each is
    /// s G plus what is independent of G. They are s C⁻¹1, and add up to 1/s. There are none if s is next to nothing, as
    /// it is where two prices move against each other.
    pub fn common_weights(&self) -> Option<Vec<f64>> {
        const LEAST_LOADING: f64 = 0.05;
        // A ridge gives prices that move as one an answer too.
        let count = self.assets.len();
        let ridged = DMatrix::from_row_slice(count, count, &self.correlation) + DMatrix::identity(count, count) * 1e-9;
        let solved = ridged.cholesky()?.solve(&nalgebra::DVector::repeat(count, 1.0));
        let loading = 1.0 / solved.sum().sqrt();
        (loading >= LEAST_LOADING).then(|| solved.iter().map(|weight| loading * weight).collect())
    }

    /// Where the asset at this place in the model is among these.
    pub fn index_of(&self, place: Option<usize>) -> Option<usize> {
        self.assets.iter().position(|asset| Some(asset.place) == place)
    }

    /// How far the correlation of the assets at two places can fall and rise before the matrix is singular. With P its
    /// inverse, a change δ multiplies the determinant by (1 + δ P₁₂)² − δ² P₁₁ P₂₂.
    pub fn correlation_room(&self, first: Option<usize>, second: usize) -> [f64; 2] {
        let room = || {
            let (inverse, a, b) = (self.inverse_correlation()?, self.index_of(first)?, self.index_of(Some(second))?);
            Some([1.0, -1.0].map(|side| 1.0 / ((inverse[(a, a)] * inverse[(b, b)]).sqrt() + side * inverse[(a, b)])))
        };
        room().unwrap_or_default()
    }

    /// Factors of this correlation that lie beside those of another process's, and are smooth in the difference.
    pub fn factors_beside(&self, other: &Self, factors: &[Vec<f64>]) -> Option<Vec<Vec<f64>>> {
        let (own, other) = (self.cholesky()?.unpack(), other.cholesky()?.unpack());
        let moved = |factor: &Vec<f64>| {
            Some((&own * other.solve_lower_triangular(&DVector::from_column_slice(factor))?).data.into())
        };
        factors.iter().map(moved).collect()
    }

    /// The same market `years` later: rates, variances and dividends stay at their dates, and the spots stay put.
    pub fn age(&mut self, years: f64) {
        self.rate = self.rate.aged(years);
        self.assets.iter_mut().for_each(|asset| asset.age(years));
    }

    fn least(&self, of: impl Fn(&AssetProcess) -> f64) -> f64 {
        self.assets.iter().map(of).fold(f64::INFINITY, f64::min)
    }

    fn greatest(&self, of: impl Fn(&AssetProcess) -> f64) -> f64 {
        self.assets.iter().map(of).fold(0.0, f64::max)
    }

    pub fn least_spot(&self) -> f64 {
        self.least(|asset| asset.spot)
    }

    pub fn least_volatility(&self) -> f64 {
        self.least(|asset| asset.law().volatility())
    }

    /// Whether the Gaussian noise up to `time` is wide enough to smooth a payoff that jumps.
    pub fn diffuses(&self, time: f64) -> bool {
        /// With a lesser share of the variance it is narrower than the step of a smooth payoff's difference.
        const LEAST_SHARE: f64 = 1e-4;
        self.assets.iter().all(|asset| asset.law().log_variance(time) >= LEAST_SHARE * asset.log_variance(time))
    }

    pub fn vega_room(&self) -> f64 {
        self.least(|asset| asset.law().vega_room())
    }

    /// Roughly the variance of the logarithm of the most volatile price at `time`.
    pub fn log_variance(&self, time: f64) -> f64 {
        self.greatest(|asset| asset.log_variance(time))
    }

    /// The narrowest feature of the prices' density, as a fraction of that standard deviation.
    pub fn smoothness(&self) -> f64 {
        self.least(AssetProcess::smoothness) / (self.assets.len() as f64).sqrt().min(3.0)
    }

    /// How far one rare move can take a price, as a fraction of it.
    pub fn jump_size(&self) -> f64 {
        self.greatest(|asset| asset.jumps.map_or(0.0, |jumps| jumps.size()))
    }

    /// The least mean number of Merton jumps a year among the assets that have any.
    pub fn least_intensity(&self) -> f64 {
        self.least(|asset| match asset.jumps {
            Some(Jumps::Merton(law)) if law.intensity > 0.0 => law.intensity,
            _ => f64::INFINITY,
        })
    }

    /// Years beyond which a step is unstable or useless.
    pub fn longest_step(&self, scheme: Scheme) -> f64 {
        self.least(|asset| asset.longest_step(scheme))
    }

    /// Whether each asset's [`forward`](AssetProcess::forward) is exact.
    pub fn has_known_forwards(&self) -> bool {
        self.assets.iter().all(|asset| asset.law().keeps_forward())
    }

    pub fn pays_cash_by(&self, time: f64) -> bool {
        self.assets.iter().any(|asset| !asset.dividends_by(time).is_empty())
    }
}
