//! Sharing Sobol points among terms. They are best taken in nets, whose sizes are powers of two, so the term
//! that gains most for its cost is doubled (Giles and Waterhouse 2009).

use super::{Allotment, Work};
use crate::estimators::variance_forecast::VarianceForecast;
use crate::numerics::lanes::LANES;
use crate::numerics::sobol::MAX_BLOCKS;

/// A count between powers of two has to get this far under the target, if its variance is from the scrambles. That is
/// noisy, and a run that crept up to the target in small steps would stop at the first dip.
const PARTIAL_AIM: f64 = 0.85;

/// One net of an allotment's points.
#[derive(Clone, Copy)]
struct Net {
    forecast: VarianceForecast,
    blocks: u64,
    /// The factor by which a doubling cuts the measured variance.
    fall: f64,
}

impl Net {
    /// The smallest that holds the allotment's blocks.
    fn around(allotment: &Allotment) -> Self {
        let blocks = allotment.blocks.next_power_of_two();
        let forecast = allotment.forecast.projected(blocks as f64 * LANES as f64);
        Self { forecast, blocks, fall: libm::exp2(-forecast.decay) }
    }

    fn scaled(&self, ratio: f64, fall: f64) -> Self {
        let mut forecast = self.forecast;
        forecast.count *= ratio;
        forecast.measured *= fall;
        forecast.unseen.variance /= ratio * ratio;
        Self { forecast, blocks: (self.blocks as f64 * ratio) as u64, ..*self }
    }

    fn doubled(&self) -> Self {
        self.scaled(2.0, self.fall)
    }

    /// Its first few eighths, which are smaller nets: one for each bit of their number. They count as independent.
    fn part(&self, eighths: u64) -> Self {
        let squared_share = |bit: i32| (eighths & (1 << bit)).pow(2) as f64 / eighths.pow(2) as f64;
        self.scaled(eighths as f64 / 8.0, (0..3).map(|bit| squared_share(bit) * self.fall.powi(bit - 3)).sum())
    }
}

/// Raises the allotments' blocks until their variance is at most `target` or `budget` is spent.
pub fn allocate(allotments: &mut [Allotment], target: f64, budget: Work) {
    let nets = doubled(allotments, target, budget);
    trim(allotments, &nets, target);
}

fn variance(nets: &[Net]) -> f64 {
    nets.iter().map(|net| net.forecast.expected()).sum()
}

/// Doubles whichever term removes the most of the excess variance for its time, until there is none.
fn doubled(allotments: &[Allotment], target: f64, budget: Work) -> Vec<Net> {
    let mut nets: Vec<Net> = allotments.iter().map(Net::around).collect();
    let work = |at: usize, net: &Net| allotments[at].per_block.times(net.blocks as f64);
    let mut spent: Work = nets.iter().enumerate().map(|(at, net)| work(at, net)).sum();
    loop {
        let excess = variance(&nets) - target;
        let gain = |at: usize| {
            let removed = nets[at].forecast.expected() - nets[at].doubled().forecast.expected();
            (at, removed.min(excess) / work(at, &nets[at]).nanos)
        };
        let Some((at, _)) = (0..nets.len()).map(gain).max_by(|a, b| a.1.total_cmp(&b.1)) else { return nets };
        spent = spent.plus(work(at, &nets[at]));
        if excess <= 0.0 || nets[at].blocks >= MAX_BLOCKS || !spent.fits(budget) {
            return nets;
        }
        nets[at] = nets[at].doubled();
    }
}

/// Grants each term its net, less what the target can spare. The dearest term gives back first.
fn trim(allotments: &mut [Allotment], nets: &[Net], target: f64) {
    let mut variance = variance(nets);
    let nanos = |at: usize| allotments[at].per_block.nanos * nets[at].blocks as f64;
    let mut dearest_first: Vec<usize> = (0..nets.len()).collect();
    dearest_first.sort_by(|&a, &b| nanos(b).total_cmp(&nanos(a)));
    for at in dearest_first {
        let (allotment, net) = (&allotments[at], nets[at]);
        let others = variance - net.forecast.expected();
        let granted = (allotment.blocks, allotment.variance(allotment.blocks as f64), 1.0);
        let parts = (4..8).filter(|eighths| (net.blocks * eighths).is_multiple_of(8)).map(|eighths| {
            let part = net.part(eighths);
            (
                part.blocks,
                part.forecast.expected(),
                if eighths == 4 || net.forecast.decay == 1.0 { 1.0 } else { PARTIAL_AIM },
            )
        });
        let mut fewer = std::iter::once(granted).chain(parts.filter(|part| part.0 > granted.0));
        let (count, own, _) = fewer.find(|(_, own, aim)| others + own <= aim * target).unwrap_or((
            net.blocks,
            net.forecast.expected(),
            1.0,
        ));
        (allotments[at].blocks, variance) = (count, others + own);
    }
}
