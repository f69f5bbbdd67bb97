"""The speed of risk: one short call, and delta-hedged books at the default accuracy.

benches/python benches/risk.py
"""

import math
import statistics
from typing import Any

from service import serving

SEEDS = range(1, 8)
SPOT, RATE, VOLATILITY = 100, 0.03, 0.25
MEASURES = {
    "value at risk": {"type": "value_at_risk", "confidence": 0.99},
    "shortfall": {"type": "expected_shortfall", "confidence": 0.975},
}
WARM_UP = {
    "model": {"type": "black_scholes", "spot": 50, "rate": 0, "volatility": 0.2},
    "product": {"type": "european", "option": "call", "strike": 50, "maturity": 1},
}
SHORT_CALL = {
    "model": {"type": "black_scholes", "spot": 48, "rate": 0.06, "volatility": 0.3},
    "portfolio": [{"quantity": -1, "product": {"type": "european", "option": "call", "strike": 50, "maturity": 0.75}}],
    "horizon": 0.04,
    "measure": MEASURES["value at risk"],
    "accuracy": {"rmse": 0.005},
}


def cold(request: dict[str, Any], seed: int) -> float:
    """The seconds of a whole request with an empty pilot cache."""
    with serving() as service:
        service.timed("/v1/prices", WARM_UP)
        result, seconds = service.timed("/v1/risks", {**request, "seed": seed})
        if not result["converged"]:
            raise RuntimeError(f"not converged: {result['warnings']}")
        return seconds


def short_call() -> None:
    seconds = statistics.geometric_mean(cold(SHORT_CALL, seed) for seed in SEEDS)
    print(f"One short call: {1e3 * seconds:.1f} ms\n")


def hedged_book(names: str, gamma: int) -> dict[str, Any]:
    """24 options, three quarters of them on the side of `gamma`, and the shares that cancel each asset's delta."""

    def position(quantity: float, option: str, strike: float, maturity: float, asset: str) -> dict[str, Any]:
        terms = {"option": option, "strike": strike, "maturity": maturity, "asset": asset}
        return {"quantity": quantity, "product": {"type": "european", **terms}}

    portfolio, deltas = [], dict.fromkeys(names, 0.0)
    for at in range(24):
        asset, is_call = names[at // (24 // len(names))], at % 5 < 3
        strike, maturity = 80 + 7 * at % 41, 0.25 * (1 + at % 6)
        quantity = gamma * (1 + at % 3) * (1 if at % 4 else -1)
        depth = (math.log(SPOT / strike) + (RATE + VOLATILITY**2 / 2) * maturity) / (VOLATILITY * math.sqrt(maturity))
        deltas[asset] += quantity * (statistics.NormalDist().cdf(depth) - (not is_call))
        portfolio.append(position(quantity, "call" if is_call else "put", strike, maturity, asset))
    # A call struck at zero is a share.
    portfolio += [position(-delta, "call", 0, 1, asset) for asset, delta in deltas.items()]
    assets = [{"name": name, "spot": SPOT, "volatility": VOLATILITY} for name in names]
    correlation = [[1 if row == column else 0.5 for column in names] for row in names]
    model = {"type": "market", "rate": RATE, "assets": assets, "correlation": correlation}
    return {"model": model, "portfolio": portfolio, "horizon": 0.04}


def hedged_books() -> None:
    print(f"| Assets | Gamma | {' | '.join(MEASURES)} |\n|---|---|---|---|")
    for names in ("A", "ABCD"):
        for side, gamma in (("short", -1), ("long", 1)):
            requests = [{**hedged_book(names, gamma), "measure": measure} for measure in MEASURES.values()]
            slowest = [max(cold(request, seed) for seed in SEEDS) for request in requests]
            print(f"| {len(names)} | {side} | {' | '.join(f'{1e3 * time:.0f} ms' for time in slowest)} |", flush=True)
    print(f"\nEach is the slowest of {len(SEEDS)} seeds (target: under a second)")


if __name__ == "__main__":
    short_call()
    hedged_books()
