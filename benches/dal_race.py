"""Time to the same accuracy on notes and Bermudan options, beside DAL on the same threads. It takes a few minutes.

    benches/python benches/dal_race.py [WORKLOAD...]

DAL takes a path count and no accuracy. It runs its compiled evaluator on Sobol points with a Brownian bridge, and is
timed at the first power of two from which three in a row lie within the target of the known value. With early
exercise that is its lower bound alone, fitted on half as many paths again, against Telescope's two bounds.
"""

import json
import math
import os
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from service import serving

THREADS = os.cpu_count() or 1
os.environ["DAL_NUM_THREADS"] = str(THREADS)
import dal  # noqa: E402 (it reads its thread count on import)

SEEDS = range(1, 22)
CASES = {
    case["name"]: case for case in json.loads((Path(__file__).parent.parent / "tests/fixtures/cases.json").read_text())
}
WARM_UP = {
    "model": {"type": "black_scholes", "spot": 50, "rate": 0, "volatility": 0.2},
    "product": {"type": "european", "option": "call", "strike": 50, "maturity": 1},
}
# DAL counts whole days. On a clock that runs four times as long, a quarter is 365 of them.
STRETCH = 4
# With half as many, DAL's bias alone is about the target.
LOCAL_STEPS_A_YEAR = 96
TODAY = dal.Date_(2025, 1, 1)
dal.EvaluationDate_Set(TODAY)


def dal_note(note: dict[str, Any], names: list[str]) -> object:
    """The autocallable in DAL's language. It has no `stop`, so a flag stands for that."""
    fixings = ", ".join(f"FIX(EQ[{name}])" for name in names)
    notional, count = note["notional"], note["times"]["count"]
    coupon = (
        f"w = MIN({fixings}) / {note['references'][0]} IF called = 0 THEN owed = owed + {note['coupon'] * notional} "
        f"IF w >= {note['coupon_barrier']} THEN total PAYS owed owed = 0 END "
    )
    call = f"IF w >= {note['autocall_barrier']} THEN total PAYS {notional} called = 1 END END"
    repay = f"IF w > {note['protection_barrier']} THEN total PAYS {notional} ELSE total PAYS {notional} * w END END"
    period = round(365 * STRETCH * note["times"]["end"] / count)
    dates = [dal.Cell_(TODAY.AddDays(period * (at + 1))) for at in range(count)]
    return dal.Product_New(dates, [coupon + call] * (count - 1) + [coupon + repay])


def dal_local_asset(asset: dict[str, Any]) -> object:
    """DAL's tables are linear in the logarithm of the spot. Cutting each interval in eight makes the two agree."""
    name, table = asset["name"], asset["volatility"]
    places = np.arange(8 * len(table["spots"]) - 7) / 8

    def refined(row: list[float]) -> np.ndarray:
        return np.interp(places, np.arange(len(row)), row)

    by_spot = np.array([refined(row) for row in table["volatilities"]]).T / math.sqrt(STRETCH)
    times, spots = [STRETCH * time for time in table["times"]], refined(table["spots"]).tolist()
    surface = dal.LocalVolSurfaceData_New(name, spots, times, dal.DoubleMatrix_(by_spot.tolist()))
    terms = asset["spot"], asset["dividend_yield"] / STRETCH, surface, STRETCH / LOCAL_STEPS_A_YEAR
    return dal.HybridLocalVolEquityData_New(name, f"EQ[{name}]", "USD", name, *terms)


def dal_market(market: dict[str, Any], stretch: int = STRETCH) -> object:
    def column(field: str, scale: float) -> list[float]:
        return [asset[field] / scale for asset in market["assets"]]

    names = [f"EQ[{asset['name']}]" for asset in market["assets"]]
    correlation = dal.DoubleMatrix_([[float(entry) for entry in row] for row in market["correlation"]])
    if isinstance(market["assets"][0]["volatility"], dict):
        rate = dal.HybridDeterministicRateData_New("rate", "USD", market["rate"] / STRETCH)
        factors = [asset["name"] for asset in market["assets"]]
        among = dal.HybridConstantCorrelationData_New("among", factors, correlation)
        return dal.HybridModelData_New("market", "USD", [rate, *map(dal_local_asset, market["assets"])], among)
    volatilities, yields = column("volatility", math.sqrt(stretch)), column("dividend_yield", stretch)
    return dal.CorrelatedBSModelData_New(
        names, column("spot", 1), volatilities, yields, market["rate"] / stretch, correlation
    )


def dal_problem(case: dict[str, Any]) -> tuple[object, object, dict[str, int], float]:
    """The product, the model, the regression's settings, and the multiple of the target that DAL may miss by."""
    model, product = case["request"]["model"], case["request"]["product"]
    if product["type"] == "autocallable":
        return dal_note(product, [asset["name"] for asset in model["assets"]]), dal_market(model), {}, 1
    if product["type"] == "american":
        # Ten times as long a clock makes a fiftieth of a year 73 days.
        dates = [dal.Cell_(TODAY.AddDays(round(3650 * time))) for time in product["exercise_times"]]
        put = dal.Product_New(dates, [f"EXERCISE MAX({product['strike']} - SPOT(), 0)"] * len(dates))
        market = dal.BSModelData_New(model["spot"], model["volatility"] / math.sqrt(10), model["rate"] / 10, 0)
        return put, market, {"lsmc_basis_degree": 5}, 1
    # With two regressors DAL stops at cubics, which stay low by about the target, so it is allowed twice that.
    count, end = product["events"][0]["times"].values()
    dates = [dal.Cell_(TODAY.AddDays(round(365 * 3 * end * (at + 1) / count))) for at in range(count)]
    prices = "FIX(EQ[A]), FIX(EQ[B])"
    lines = [f"high = MAX({prices}) low = MIN({prices}) EXERCISE MAX(high - 100, 0)"] * count
    regressors = dal.ScriptProductSettings_(regression_features=["VAR[high]", "VAR[low]"])
    return dal.Product_New(dates, lines, settings=regressors), dal_market(model, 3), {"lsmc_basis_degree": 3}, 2


def dal_run(case: dict[str, Any]) -> tuple[int, float, float]:
    """The paths, the seconds, and the root mean square miss of the three runs that were close enough."""
    note, market, regression, slack = dal_problem(case)
    streak: list[tuple[int, float, float]] = []
    for power in range(12, 27):
        training = {"lsmc_training_paths": 2**power // 2} if regression else {}
        settings = dal.MonteCarloSettings_(use_bb=True, compiled=True, **regression, **training)
        start = time.perf_counter()
        miss = dal.MonteCarlo_ValueWithSettings(note, market, 2**power, simulation=settings)["PV"] - case["value"]
        is_close = abs(miss) <= slack * case["request"]["accuracy"]["rmse"] + case["uncertainty"] / 3
        streak = [*streak, (2**power, time.perf_counter() - start, miss)] if is_close else []
        if len(streak) == 3:
            return streak[0][0], streak[0][1], math.sqrt(statistics.mean(run[2] ** 2 for run in streak))
    raise RuntimeError("DAL did not come within the target")


def telescope_run(case: dict[str, Any]) -> tuple[float, float]:
    """The median seconds of a whole request with an empty pilot cache, and the true root mean square error."""
    runs = []
    for seed in SEEDS:
        with serving(THREADS) as service:
            service.timed("/v1/prices", WARM_UP)
            result, seconds = service.timed("/v1/prices", {**case["request"], "seed": seed})
        if result["pilot_cache"] != "miss" or not result["converged"]:
            raise RuntimeError(f"{case['name']}: not a cold, converged run")
        runs.append((seconds, (result["value"] - case["value"]) ** 2))
    return statistics.median(run[0] for run in runs), math.sqrt(statistics.mean(run[1] for run in runs))


def main() -> None:
    print(f"Both sides on {THREADS} threads.\n\n| Workload | rmse | DAL | Its error | Telescope | Its error | Ratio |")
    print("|---" * 7 + "|")
    for names in [["phoenix", "phoenix-script"], ["local-worst-of-phoenix"], ["bermudan-put"], ["max-call-two"]]:
        if sys.argv[1:] and names[0] not in sys.argv[1:]:
            continue
        paths, theirs, their_error = dal_run(CASES[names[0]])
        for name in names:
            ours, our_error = telescope_run(CASES[name])
            cells = [
                name,
                CASES[name]["request"]["accuracy"]["rmse"],
                f"{theirs:.2f} s, {paths:,} paths",
                f"{their_error:.4f}",
            ]
            cells += [f"{1e3 * ours:.1f} ms", f"{our_error:.4f}", f"{theirs / ours:.0f}×"]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
