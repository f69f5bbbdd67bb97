//! The periods of a surface, each fitted when it is first read, and the fits that a process keeps.

use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError, Weak};

use hashlink::LruCache;
use sha2::{Digest, Sha256};

use super::expiry::Expiry;
use super::mesh::NODES_PER_DEVIATION;
use super::period::{Optimum, Period, Problem};
use super::tables::Tables;
use crate::market::time::MAX_YEARS;
use crate::stop::heed;

/// The fits that a process keeps. One takes about 5 kB for each expiry.
const CACHED_FITS: usize = 512;

/// How far a surface lies from the one that it is fitted beside.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Finite,
    /// So little that first order is enough.
    Infinitesimal,
}

#[derive(Debug)]
struct Periods {
    key: [u8; 32],
    expiries: Vec<Expiry>,
    beside: Option<(Arc<Self>, Change)>,
    fitted: Vec<OnceLock<Period>>,
    optima: Vec<OnceLock<Optimum>>,
}

impl Periods {
    fn problem(&self, at: usize, like: Option<&Period>) -> Problem<'_> {
        Problem::new(&self.expiries[at], at.checked_sub(1).map(|before| self.period(before)), like)
    }

    fn period(&self, at: usize) -> &Period {
        self.fitted[at].get_or_init(|| match &self.beside {
            None => self.problem(at, None).solve(),
            Some((base, _)) if base.expiries[..=at] == self.expiries[..=at] => base.period(at).clone(),
            Some((base, Change::Finite)) => self.problem(at, Some(base.period(at))).solve_like(base.period(at)),
            Some((base, Change::Infinitesimal)) => {
                let optimum =
                    base.optima[at].get_or_init(|| base.problem(at, Some(base.period(at))).optimum(base.period(at)));
                self.problem(at, Some(base.period(at))).follow(base.period(at), optimum)
            }
        })
    }
}

type SharedTables = Vec<OnceLock<Tables>>;

#[derive(Clone, Debug)]
pub struct Fit {
    periods: Arc<Periods>,
    /// When each period ends. Those after the last expiry have its volatilities, and double in length as far as those allow.
    pub ends: Vec<f64>,
    /// They are far larger than the periods, so they are kept only while some request holds them.
    tables: Arc<SharedTables>,
}

impl Fit {
    /// It is shared with any recent one of the same numbers. The expiries are in order of time.
    pub fn new(expiries: Vec<Expiry>, beside: Option<(&Self, Change)>) -> Self {
        type Kept = (Arc<Periods>, Weak<SharedTables>);
        static RECENT: LazyLock<Mutex<LruCache<[u8; 32], Kept>>> =
            LazyLock::new(|| Mutex::new(LruCache::new(CACHED_FITS)));
        let (key, ends) = (key(&expiries, beside.map(|(base, _)| base.periods.key)), ends(&expiries));
        let no_tables = || Arc::new(Vec::from_iter(ends.iter().map(|_| OnceLock::new())));
        let (fitted, optima) = expiries.iter().map(|_| Default::default()).unzip();
        let beside = beside.map(|(base, change)| (base.periods.clone(), change));
        let periods = Arc::new(Periods { key, expiries, beside, fitted, optima });
        if matches!(periods.beside, Some((_, Change::Infinitesimal))) {
            return Self { periods, tables: no_tables(), ends };
        }
        let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
        let (periods, tables) = recent.get(&key).cloned().unwrap_or((periods, Weak::new()));
        let tables = tables.upgrade().unwrap_or_else(no_tables);
        recent.insert(key, (periods.clone(), Arc::downgrade(&tables)));
        Self { periods, ends, tables }
    }

    pub fn expiries(&self) -> &[Expiry] {
        &self.periods.expiries
    }

    /// The period that ends at the expiry at this place, or else the last that does.
    pub fn period(&self, at: usize) -> &Period {
        self.periods.period(at.min(self.expiries().len() - 1))
    }

    pub fn tables(&self, at: usize) -> &Tables {
        self.tables[at].get_or_init(|| {
            heed();
            let (mut map, start) = (self.period(at).map.clone(), at.checked_sub(1).map_or(0.0, |at| self.ends[at]));
            if at >= self.expiries().len() {
                map.spacing = map.spacing.max((self.ends[at] - start).sqrt() / NODES_PER_DEVIATION);
            }
            Tables::new(map, self.ends[at] - start)
        })
    }

    #[cfg(test)]
    pub fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.periods, &other.periods)
    }
}

fn ends(expiries: &[Expiry]) -> Vec<f64> {
    let last = &expiries[expiries.len() - 1];
    let longest = (Expiry::WIDEST / last.bounds()[1]).powi(2);
    let later = std::iter::successors(Some(last.time), |&end| (end < MAX_YEARS).then(|| end + end.min(longest)));
    expiries.iter().map(|expiry| expiry.time).chain(later.skip(1)).collect()
}

fn key(expiries: &[Expiry], beside: Option<[u8; 32]>) -> [u8; 32] {
    let mut content = Sha256::new_with_prefix(beside.unwrap_or_default());
    for Expiry { time, volatility, forward_volatility, tolerance, quotes, caps, .. } in expiries {
        let numbers = quotes
            .iter()
            .chain(caps.iter().map(|cap| &cap.option))
            .flat_map(|quote| [quote.strike, quote.volatility, quote.time_value, quote.log_vega]);
        let own = [*time, *volatility, *forward_volatility, *tolerance, quotes.len() as f64, caps.len() as f64];
        own.into_iter()
            .chain(numbers)
            .chain(caps.iter().map(|cap| cap.later_value))
            .for_each(|number| content.update(number.to_le_bytes()));
    }
    content.finalize().into()
}
