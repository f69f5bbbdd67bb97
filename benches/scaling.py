"""The time and memory of a price on more and more market data.

benches/python benches/scaling.py
"""

import statistics
from typing import Any

from peers import WARM_UP
from service import serving

SEEDS = range(1, 6)


def cold(request: dict[str, Any]) -> tuple[float, float]:
    """The seconds of a whole request with an empty pilot cache, and the megabytes that it adds to the peak."""
    with serving() as service:
        service.timed("/v1/prices", WARM_UP)
        before = service.peak_megabytes()
        result, seconds = service.timed("/v1/prices", request)
        if not result["converged"]:
            raise RuntimeError(f"not converged: {result['warnings']}")
        return seconds, service.peak_megabytes() - before


def sized(what: str, count: int) -> dict[str, Any]:
    """A five-year contract with `count` knots in each curve, dividends or observation dates."""
    times = [5 * (at + 0.5) / count for at in range(count)]
    asset: dict[str, Any] = {"name": "A", "spot": 100, "volatility": 0.2}
    model = {"type": "market", "rate": 0.03, "assets": [asset]}
    product = {"type": "barrier", "option": "call", "strike": 100, "maturity": 5, "barrier": 80}
    product |= {"direction": "down", "knock": "out"}
    if what == "knots":
        model["rate"] = {"times": times, "rates": [0.05 - 0.004 * time for time in times]}
        asset["volatility"] = {"type": "term", "times": times, "volatilities": [0.25 - 0.01 * time for time in times]}
    elif what == "dividends":
        asset["dividends"] = [{"time": time, "amount": 12 / count} for time in times]
    else:
        product["observation_times"] = times
    return {"model": model, "product": product, "accuracy": {"rmse": 0.02}}


def scaling() -> None:
    counts = (20, 200, 2000, 20_000)
    print("| | " + " | ".join(f"{count:,}" for count in counts) + " |\n" + "|---" * (1 + len(counts)) + "|")
    for what in ("knots", "dividends", "dates"):
        cells = []
        for count in counts:
            runs = [cold({**sized(what, count), "seed": seed}) for seed in SEEDS]
            seconds, megabytes = (statistics.median(column) for column in zip(*runs, strict=True))
            cells.append(f"{1e3 * seconds:.0f} ms, {megabytes:.1f} MB")
        print(f"| {what} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    scaling()
