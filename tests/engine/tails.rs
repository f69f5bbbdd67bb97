//! Rare events and heavy tails.

use serde_json::json;
use telescope::analytic::black;
use telescope::products::OptionKind::Call;

use crate::engine::{assert_near, case, estimate};

#[test]
fn importance_sampling_keeps_the_value_of_a_far_option() {
    let expected = (-0.05_f64).exp() * black(Call, 100.0 * 0.05_f64.exp(), 250.0, 0.04);
    for sampling in ["sobol", "pseudo"] {
        let method = json!({"importance_sampling": true, "smoothing": false, "sampling": sampling});
        let changes = json!({"product": {"strike": 250}, "accuracy": {"rmse": 0.01 * expected}, "method": method});
        let result = estimate(&case("european-call").with(changes));
        assert_near(&result, expected, 0.01 * expected);
        // One path in 200,000 pays, so plain sampling would take some billions.
        assert!(result.cost.sampling < 1e8, "{:?}", result.cost);
    }
}

#[test]
fn a_payoff_with_no_variance_does_not_claim_to_converge() {
    let model = json!({"kappa": 0.5, "sigma": 1.5, "rho": 0.7});
    let product = json!({"type": "lookback", "maturity": 5, "observation_count": 5});
    let result = estimate(
        &case("heston-call")
            .with(json!({"model": model, "product": product, "accuracy": {"rmse": 20, "max_cost": 1e7}})),
    );
    assert!(!result.converged && result.warnings.iter().any(|warning| warning.code == "heavy_tails"), "{result:?}");
}
