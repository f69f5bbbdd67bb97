"""Scripts beside the built-in products that they restate, under the default method, and the memory of a large note.

benches/python benches/scripts.py
"""

import statistics
from typing import Any

from service import serving

Json = dict[str, Any]

MODELS: list[Json] = [
    {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2},
    {"type": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7},
]
CALL = {"option": "call", "strike": 100, "maturity": 1}
BARRIER = CALL | {"type": "barrier", "barrier": 85, "direction": "down", "knock": "out"}
ASIAN = CALL | {"type": "asian"}
KNOCK = "if not m { pay max(spot - 100, 0) }"
SEEDS = 21


def dates(count: int) -> Json:
    return {"times": {"count": count, "end": 1}}


def script(line: str, monitor: Json | None = None, before: Json | None = None) -> Json:
    """A line at one year, with a monitor `m` or an event before it."""
    events = [*([before] if before else []), {"times": [1], "do": [line]}]
    return {"type": "script", "monitors": {"m": monitor} if monitor else {}, "events": events}


PAIRS: dict[str, tuple[Json, Json]] = {
    "European": (CALL | {"type": "european"}, script("pay max(spot - 100, 0)")),
    "Continuous Asian": (ASIAN, script("pay max(m - 100, 0)", {"type": "average", "until": 1})),
    "Asian, 73 fixings": (
        ASIAN | {"observation_count": 73},
        script("pay max(m - 100, 0)", {"type": "average"} | dates(73)),
    ),
    "The same by a running sum": (
        ASIAN | {"observation_count": 73},
        script("pay max(m / 73 - 100, 0)", before=dates(73) | {"do": ["m = m + spot"]}),
    ),
    "Continuous barrier": (BARRIER, script(KNOCK, {"type": "touched", "lower": 85, "until": 1})),
    "Barrier, 52 dates": (
        BARRIER | {"observation_count": 52},
        script(KNOCK, {"type": "touched", "lower": 85} | dates(52)),
    ),
    "On 252 dates, by a flag": (
        BARRIER | {"observation_count": 252},
        script(KNOCK, before=dates(252) | {"do": ["if spot <= 85 { m = 1 }"]}),
    ),
}


def cold(request: Json) -> float:
    """The milliseconds of an HTTP request to a server that is warm, but whose cache holds no pilot of it."""
    with serving() as service:
        service.timed("/v1/prices", {"model": MODELS[0], "product": CALL | {"type": "digital"}})
        return 1e3 * service.timed("/v1/prices", request)[1]


def beside_products() -> None:
    print("| Product | Model | Built in | Script | Ratio |\n" + "|---" * 5 + "|")
    for name, products in PAIRS.items():
        for model in MODELS:
            runs = [[cold({"model": model, "product": each, "seed": at}) for each in products] for at in range(SEEDS)]
            own, scripted = (statistics.median(times) for times in zip(*runs, strict=True))
            print(f"| {name} | {model['type']} | {own:.1f} ms | {scripted:.1f} ms | {scripted / own:.2f} |", flush=True)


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
