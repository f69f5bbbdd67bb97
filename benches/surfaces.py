"""Quoted surfaces: the fit beside QuantLib's Andreasen-Huge interpolation, and Bates beside Heston.

    benches/python benches/surfaces.py MARKETS.json

The file maps names to `market` models of one asset with a `surface`, no yield and no dividends.
"""

import json
import math
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import QuantLib as ql
from peers import WARM_UP
from service import serving

RUNS = range(7)
HESTON = {"type": "heston", "v0": 0.1, "kappa": 1, "theta": 0.1, "sigma": 0.5, "rho": -0.5}
JUMPS = {"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.1}


def quotes(market: dict[str, Any]) -> list[tuple[float, float, float]]:
    """Each quote's time, strike and volatility."""
    slices = market["assets"][0]["volatility"]["slices"]
    return [
        (each["time"], *pair) for each in slices for pair in zip(each["strikes"], each["volatilities"], strict=True)
    ]


def call(strike: float, maturity: float) -> dict[str, Any]:
    return {"type": "european", "option": "call", "strike": strike, "maturity": maturity}


def quantlib_fit(market: dict[str, Any]) -> tuple[float, float]:
    """Its seconds with its default settings, and the root mean square miss of its surface."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate = market["rate"] if isinstance(market["rate"], dict) else {"times": [10], "rates": [market["rate"]]}
    dates = [today + round(365 * years) for years in [0, *rate["times"]]]
    curve = ql.ZeroCurve(dates, [rate["rates"][0], *rate["rates"]], days)
    curve.enableExtrapolation()
    curves = [ql.YieldTermStructureHandle(each) for each in (curve, ql.FlatForward(today, 0.0, days))]
    spot, options = market["assets"][0]["spot"], ql.CalibrationSet()
    for years, strike, volatility in quotes(market):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if strike < spot else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * years)))
        options.push_back((option, ql.SimpleQuote(volatility)))
    start = time.perf_counter()
    fit = ql.AndreasenHugeVolatilityInterpl(options, ql.QuoteHandle(ql.SimpleQuote(spot)), *curves)
    fit.calibrationError()
    seconds, surface = time.perf_counter() - start, ql.AndreasenHugeVolatilityAdapter(fit)
    misses = [surface.blackVol(today + round(365 * years), strike) - quoted for years, strike, quoted in quotes(market)]
    return seconds, math.sqrt(statistics.mean(miss**2 for miss in misses))


def telescope_fit(market: dict[str, Any]) -> tuple[float, float]:
    """The same of a whole request on a fresh server, for an option that expires today and so needs no paths."""
    with serving() as service:
        service.timed("/v1/prices", WARM_UP)
        result, seconds = service.timed("/v1/prices", {"model": market, "product": call(1, 0)})
    return seconds, result["surface_fits"][0]["rms_miss"]


def main() -> None:
    print("| Surface | QuantLib | Its miss | Telescope | Its miss | Heston | Bates |")
    print("|---" * 7 + "|")
    for name, market in json.loads(Path(sys.argv[1]).read_text()).items():
        cells, asset = [name], market["assets"][0]
        for fit in (quantlib_fit, telescope_fit):
            seconds, misses = zip(*(fit(market) for _ in RUNS), strict=True)
            cells += [f"{1e3 * statistics.median(seconds):.1f} ms", f"{100 * misses[0]:.3f}"]
        with serving() as service:
            targets = [{"product": call(k, years), "implied_volatility": quoted} for years, k, quoted in quotes(market)]
            for jumps in (None, JUMPS):
                guess = {**market, "assets": [{**asset, "volatility": HESTON, "jumps": jumps}]}
                fitted = service.timed("/v1/calibrations", {"model": guess, "quotes": targets})[0]
                cells.append(f"{100 * fitted['rmse']:.3f}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
