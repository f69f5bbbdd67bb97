use super::convolution::Weights;
use super::frame::{Axis, Frame, Stencil};
use super::{Factors, convolution};
use crate::analytic::jump_exponent;
use crate::engine::grid::Grid;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::process::Process;
use crate::models::{HestonVolatility, Jumps, WeightedNormal};
use crate::numerics::lanes::{Row, lanes};

fn jumps() -> Vec<Jumps> {
    let laws = serde_json::json!([
        {"type": "merton", "intensity": 0.7, "mean": -0.2, "volatility": 0.1},
        {"type": "merton", "intensity": 300, "mean": 0.01, "volatility": 0},
        {"type": "variance_gamma", "sigma": 0.12, "nu": 0.4, "theta": -0.2},
        {"type": "variance_gamma", "sigma": 0.2, "nu": 0.001, "theta": 0.3},
        {"type": "nig", "alpha": 9, "beta": -4, "delta": 0.3},
    ]);
    serde_json::from_value(laws).unwrap()
}

#[test]
fn a_mixture_has_the_characteristic_function_of_its_jumps() {
    for (jumps, years) in jumps().into_iter().flat_map(|jumps| [1e-4, 0.02, 3.0].map(|years| (jumps, years))) {
        assert!(jumps.has_mixture(years));
        for frequency in [1.0, 20.0, 300.0] {
            let z = num_complex::Complex64::new(0.0, frequency);
            let of_normal =
                |normal: &WeightedNormal| normal.chance * (z * normal.mean + z * z * 0.5 * normal.variance).exp();
            let found: num_complex::Complex64 = jumps.mixture(years).iter().map(of_normal).sum();
            let expected = ((jump_exponent(&jumps, z) + z * jumps.compensator()) * years).exp();
            assert!((found - expected).norm() < 1e-9, "{jumps:?} over {years} at {frequency}: {found} for {expected}");
        }
    }
}

/// The table is noise, and the moves go far beyond the grid, so only exact weights and edges can pass.
#[test]
fn what_a_path_reads_after_the_noise_has_the_mean_that_it_read_before() {
    const POINTS: usize = 64 * 400;
    let axis = |count| Axis { first: 0.0, spacing: 1.0, count, is_root: false };
    let frame = Frame { axes: [axis(32), axis(7)], shear: 0.0 };
    for (along, mean, deviation) in [(0, 0.3, 0.2), (0, -11.6, 9.0), (0, 40.0, 25.0), (1, 1.4, 2.5)] {
        let mut table = Vec::from_iter((0..frame.nodes()).map(|at| (at as f64 * at as f64).sin()));
        let normal = WeightedNormal { chance: 1.0, mean, variance: deviation * deviation };
        let weights = Weights::new(&[normal], frame.axes[along].count);
        let before =
            convolution::expectation(&frame, [0, 1].map(|axis| (axis == along).then_some(&weights)), &mut table);
        for place in [[0.4, 0.0], [14.7, 3.3], [35.0, 5.8]] {
            let (mut stencil, mut displaced, layer) = (Stencil::default(), Stencil::default(), Row::default());
            frame.cubic(&place.map(Row::splat), &mut stencil);
            // The midpoint rule over eight standard deviations each way.
            let of_block = |block: usize| {
                let z: Row<f64> = lanes!(i => 16.0 * ((64 * block + i) as f64 + 0.5) / POINTS as f64 - 8.0);
                let mut moves = [Row::default(); 2];
                moves[along] = lanes!(i => mean + deviation * z[i]);
                frame.displace(&stencil, &moves, &mut displaced);
                let read = frame.read(&table, &layer, &displaced);
                (0..64).map(|i| read[i] * crate::numerics::normal::density(z[i])).sum::<f64>() * 16.0 / POINTS as f64
            };
            let (after, before) =
                ((0..POINTS / 64).map(of_block).sum::<f64>(), frame.read(&before, &layer, &stencil)[0]);
            assert!((after - before).abs() < 1e-6, "{after} for {before} from {place:?} by {mean} ± {deviation}");
        }
    }
}

/// Under Heston the mean of S v is known: with the price as numeraire, v reverts at the rate κ − ρσ.
#[test]
fn differences_give_a_moment_of_heston_that_needs_the_mixed_term() {
    let (law, years) = (HestonVolatility { v0: 0.05, kappa: 1.5, theta: 0.08, sigma: 0.4, rho: -0.7 }, 0.5);
    let process = Process::of_one(0.0, AssetProcess::growing(1.0, 0.0, Diffusion::Heston(law.law(0.0))));
    let factors = Factors::new(&process);
    let mesh = factors.meshes(&factors, &Grid::new(vec![0.0, years], 1), 4)[0];
    let [along, across] = mesh.frame.axes;
    let at_node = |node: usize| along.factor(node % along.count).exp() * across.factor(node / along.count);
    let mut table = Vec::from_iter((0..mesh.frame.nodes()).map(at_node));
    factors.generator(&mesh).apply(&mesh.frame, &mut table);

    let (mut places, mut expansion) = Default::default();
    mesh.frame.place(&factors.today().map(Row::splat), &mut places);
    mesh.frame.expansion(&table, &Row::default(), &places, &mut expansion);
    let speed = law.kappa - law.rho * law.sigma;
    let (limit, decay) = (law.kappa * law.theta / speed, (-speed * years).exp());
    let mean = limit + (law.v0 - limit) * decay;
    for ([by_price, by_variance], expected) in
        [([0, 0], mean), ([1, 0], mean), ([2, 0], 0.5 * mean), ([0, 1], decay), ([1, 1], decay)]
    {
        let found = expansion[by_price][by_variance][0];
        assert!((found / expected - 1.0).abs() < 2e-3, "{by_price}, {by_variance}: {found} for {expected}");
    }
}
