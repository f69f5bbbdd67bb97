"""Scripts beside the built-in products under one pinned method, and the memory of a large note.

benches/python benches/scripts.py
"""

import statistics
from typing import Any

from release import cold
from service import BINARY, serving

MODEL = {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2}
CALL = {"option": "call", "strike": 100, "maturity": 1}
BARRIER = {"type": "barrier", "barrier": 85, "direction": "down", "knock": "out", "observation_count": 52}
# The built-in product, the script's line and its monitor, and the accuracy.
PAIRS: list[tuple[dict[str, Any], str, dict[str, Any], float]] = [
    ({"type": "european"}, "pay max(spot - 100, 0)", {}, 0.002),
    ({"type": "asian", "observation_count": 73}, "pay max(m - 100, 0)", {"type": "average"}, 0.001),
    (BARRIER, "if not m { pay max(spot - 100, 0) }", {"type": "touched", "lower": 85}, 0.005),
]


def beside_products() -> None:
    print("| Product | Sampling | Built in | Script | Ratio | Difference, in errors |\n" + "|---" * 6 + "|")
    for terms, line, monitor, rmse in PAIRS:
        dates = terms.get("observation_count", 1)
        monitors = {"m": {**monitor, "times": {"count": dates, "end": 1}}} if monitor else {}
        products = [CALL | terms, {"type": "script", "monitors": monitors, "events": [{"times": [1], "do": [line]}]}]
        for sampling in ("sobol", "pseudo"):
            method: dict[str, Any] = {"estimator": "mc", "scheme": "exact", "sampling": sampling, "precision": "double"}
            method |= {"base_steps": dates, "antithetic": False, "control_variate": True, "smoothing": dates > 1}
            common = {"model": MODEL, "method": method, "accuracy": {"rmse": rmse}}
            requests = [{**common, "product": product} for product in products]
            runs = [[cold(BINARY, {**request, "seed": seed})[0] for request in requests] for seed in range(9)]
            built_in, script = (1e3 * statistics.median(times) for times in zip(*runs, strict=True))
            with serving() as service:
                a, b = (service.timed("/v1/prices", {**each, "seed": at})[0] for at, each in enumerate(requests))
            gap = abs(a["value"] - b["value"]) / abs(complex(a["rmse"], b["rmse"]))
            cells = [terms["type"], sampling, f"{built_in:.1f} ms", f"{script:.1f} ms", f"{script / built_in:.2f}"]
            print(f"| {' | '.join(cells)} | {gap:.1f} |", flush=True)


def large_note() -> None:
    """Five years on ten assets, with a knock-in on every business day, at the default accuracy."""
    assets = [{"name": f"A{at}", "spot": 100, "volatility": 0.18 + 0.015 * at} for at in range(10)]
    correlation = [[1 if a == b else 0.6 for a in range(10)] for b in range(10)]
    days = {"count": 1260, "end": 5}
    events = [
        {"times": {"count": 20, "end": 5}, "do": ["if worst >= 0.7 { pay 3 }", "if worst >= 1 { pay 100; stop }"]},
        {"times": [5], "do": ["if knocked { pay 100 * worst } else { pay 100 }"]},
    ]
    monitors = {"knocked": {"type": "touched", "of": "worst", "lower": 0.6, "times": days}}
    model = {"type": "market", "rate": 0.03, "assets": assets, "correlation": correlation}
    with serving() as service:
        request = {"model": model, "product": {"type": "script", "monitors": monitors, "events": events}, "seed": 1}
        result, seconds = service.timed("/v1/prices", request)
        figures = f"{result['value']:.3f} ± {result['rmse']:.3f}, converged: {result['converged']}"
        print(f"\nTen assets: {figures}, {seconds:.2f} s, {service.peak_megabytes():.0f} MB at the peak")


if __name__ == "__main__":
    beside_products()
    large_note()
