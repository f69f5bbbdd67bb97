"""This build beside an earlier release, on the workloads of peers.py, and its cost on ten times the market data.

git worktree add ../release 091d35c && cargo build --release --manifest-path ../release/Cargo.toml
benches/python benches/release.py ../release/target/release/telescope
"""

import statistics
import sys
from typing import Any

from peers import WARM_UP, WORKLOADS
from service import BINARY, serving

SEEDS = range(1, 122)


def as_market(model: dict[str, Any]) -> dict[str, Any]:
    heston = {name: value for name, value in model.items() if name not in ("spot", "rate")}
    asset = {"name": "A", "spot": model["spot"], "volatility": model.get("volatility", heston)}
    return {"type": "market", "rate": model["rate"], "assets": [asset]}


def cold(binary: str, request: dict[str, Any]) -> tuple[float, float]:
    """The seconds of a whole request with an empty pilot cache, and the megabytes that it adds to the peak."""
    with serving(binary=binary) as service:
        service.timed("/v1/prices", WARM_UP)
        before = service.peak_megabytes()
        result, seconds = service.timed("/v1/prices", request)
        if not result["converged"]:
            raise RuntimeError(f"not converged: {result['warnings']}")
        return seconds, service.peak_megabytes() - before


def seeded(request: dict[str, Any], seed: int) -> dict[str, Any]:
    """A pilot's seed comes from the contract, and its luck can change a time threefold. A tiny shift draws another."""
    product = {**request["product"], "strike": request["product"]["strike"] + 1e-6 * seed}
    return {**request, "product": product, "seed": seed}


def beside_release(release: str) -> None:
    print("| Workload | Release | This build | Ratio | As a flat `market` | Ratio |\n|---|---|---|---|---|---|")
    for workload in WORKLOADS:
        request = {"model": workload.model, "product": workload.product, "accuracy": {"rmse": workload.rmse}}
        sides = [(release, request), (BINARY, request), (BINARY, {**request, "model": as_market(workload.model)})]
        # The sides take turns, so that a slow spell slows them all.
        runs = [[cold(binary, seeded(body, seed))[0] for binary, body in sides] for seed in SEEDS]
        old, new, market = (1e3 * statistics.geometric_mean(times) for times in zip(*runs, strict=True))
        cells = [f"{old:.2f} ms", f"{new:.2f} ms", f"{new / old:.2f}", f"{market:.2f} ms", f"{market / old:.2f}"]
        print(f"| {workload.name} | {' | '.join(cells)} |", flush=True)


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
    print("\n| | " + " | ".join(f"{count:,}" for count in counts) + " |\n" + "|---" * (1 + len(counts)) + "|")
    for what in ("knots", "dividends", "dates"):
        cells = []
        for count in counts:
            runs = [cold(BINARY, {**sized(what, count), "seed": seed}) for seed in SEEDS[:5]]
            seconds, megabytes = (statistics.median(column) for column in zip(*runs, strict=True))
            cells.append(f"{1e3 * seconds:.0f} ms, {megabytes:.1f} MB")
        print(f"| {what} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        beside_release(sys.argv[1])
    scaling()
