//! A market's curves and assets as they are simulated, each made when it is first needed and then kept.

use std::sync::{Arc, OnceLock};

use super::Market;
use crate::market::term_structure::TermStructure;
use crate::models::asset::AssetProcess;
use crate::models::parameters::Parameters;
use crate::models::process::Process;
use crate::stop::heed;

/// A value that several markets may have in common.
type Piece<T> = Arc<OnceLock<T>>;

#[derive(Clone, Debug)]
pub struct Pieces {
    names: Arc<[Option<String>]>,
    rate: Piece<TermStructure>,
    /// For each asset, its growth in its own currency and the whole of it.
    assets: Vec<(Piece<TermStructure>, Piece<AssetProcess>)>,
}

impl Pieces {
    pub fn new(market: &Market) -> Self {
        let names = market.names().into_iter().map(|name| name.map(String::from)).collect();
        Self { names, rate: Piece::default(), assets: market.assets.iter().map(|_| Default::default()).collect() }
    }

    /// The pieces of `changed`, which has the same assets as the `market` that these are of.
    pub fn carried_over(&self, market: &Market, changed: &Market) -> Self {
        fn kept<T>(piece: &Piece<T>, is_same: bool) -> Piece<T> {
            if is_same { piece.clone() } else { Piece::default() }
        }
        let has_rate = market.rate == changed.rate;
        let assets = self.assets.iter().zip(market.assets.iter().zip(&changed.assets));
        let assets = assets.map(|((growth, whole), (old, new))| {
            let has_growth = has_rate && (&old.dividend_yield, &old.quanto) == (&new.dividend_yield, &new.quanto);
            (kept(growth, has_growth), kept(whole, has_growth && old == new))
        });
        Self { names: self.names.clone(), rate: kept(&self.rate, has_rate), assets: assets.collect() }
    }

    pub fn process(&self, market: &Market, places: &[usize]) -> Process {
        let asset = |&place: &usize| {
            let (growth, whole) = &self.assets[place];
            let make = || {
                heed();
                market.asset_process(place, growth.get_or_init(|| market.own_growth(&market.assets[place])).clone())
            };
            whole.get_or_init(make).clone()
        };
        let (rate, correlation) =
            (self.rate.get_or_init(|| market.rate.forward_rates()), market.correlation.as_deref());
        let process = Process::new(rate.clone(), places.iter().map(asset).collect(), correlation.unwrap_or_default());
        Process { names: self.names.clone(), ..process }
    }
}
