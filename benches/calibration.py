"""A Heston fit to implied volatilities against QuantLib's, and the same fit from scattered guesses.

    benches/python benches/calibration.py REQUEST.json

The file is a calibration request with a heston model and European quotes, each with a rate. Their maturities must be
whole days of a 365-day year. Our time is the whole HTTP request; QuantLib's is HestonModel.calibrate alone.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql  # type: ignore[import-untyped]
from service import serving

ROUNDS = 9
NAMES = ("v0", "kappa", "theta", "sigma", "rho")


def squares(residuals: list[float]) -> float:
    """The sum of squares in volatility points."""
    return sum((100 * residual) ** 2 for residual in residuals)


def quantlib_fit(request: dict[str, Any]) -> tuple[float, float]:
    """The sum of squares and the seconds, with the 64-point analytic engine and Levenberg-Marquardt."""
    start, calendar, day_count = request["model"], ql.NullCalendar(), ql.Actual365Fixed()
    today = ql.Settings.instance().evaluationDate
    days = [round(365 * quote["product"]["maturity"]) for quote in request["quotes"]]
    rates = sorted({day: quote["rate"] for day, quote in zip(days, request["quotes"], strict=True)}.items())
    pillars = [(0, rates[0][1]), *rates]
    curve = ql.ZeroCurve([today + day for day, _ in pillars], [rate for _, rate in pillars], day_count)
    rate = ql.YieldTermStructureHandle(curve)
    dividends = ql.YieldTermStructureHandle(ql.FlatForward(today, start.get("dividend_yield", 0.0), day_count))
    spot = ql.QuoteHandle(ql.SimpleQuote(start["spot"]))
    model = ql.HestonModel(ql.HestonProcess(rate, dividends, spot, *(start[name] for name in NAMES)))
    engine = ql.AnalyticHestonEngine(model, 64)
    options = []
    for day, quote in zip(days, request["quotes"], strict=True):
        volatility = ql.QuoteHandle(ql.SimpleQuote(quote["implied_volatility"]))
        terms = ql.Period(day, ql.Days), calendar, start["spot"], quote["product"]["strike"], volatility
        options.append(ql.HestonModelHelper(*terms, rate, dividends, ql.BlackCalibrationHelper.ImpliedVolError))
        options[-1].setPricingEngine(engine)
    began = time.perf_counter()
    model.calibrate(options, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    seconds = time.perf_counter() - began
    return squares([option.calibrationError() for option in options]), seconds


def scattered_guesses(count: int) -> list[dict[str, float]]:
    random = np.random.default_rng(1)
    ranges = {"v0": (1e-3, 2.0), "kappa": (0.01, 50.0), "theta": (1e-3, 2.0), "sigma": (0.01, 10.0)}
    return [
        {name: float(np.exp(random.uniform(*np.log(ends)))) for name, ends in ranges.items()}
        | {"rho": random.uniform(-1, 1)}
        for _ in range(count)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("request", type=Path)
    request = json.loads(parser.parse_args().request.read_text())
    with serving(threads=1) as service:

        def our_fit(guess: dict[str, float]) -> tuple[float, float]:
            result, seconds = service.timed("/v1/calibrations", request | {"model": request["model"] | guess})
            return squares([quote["residual"] for quote in result["quotes"]]), seconds

        rounds = [(our_fit({}), quantlib_fit(request)) for _ in range(ROUNDS)]
        scattered = [our_fit(guess)[0] for guess in scattered_guesses(10)]
    ours, theirs = (min(fits, key=lambda fit: fit[1]) for fits in zip(*rounds, strict=True))
    print("| | Sum of squares | ms |\n|---|---|---|")
    for name, (fit, seconds) in (("Telescope", ours), ("QuantLib", theirs)):
        print(f"| {name} | {fit:.2f} | {1e3 * seconds:.1f} |")
    print(f"\nQuantLib's time over ours: {theirs[1] / ours[1]:.1f}")
    print(f"From ten scattered guesses, our sums of squares run from {min(scattered):.2f} to {max(scattered):.2f}")


if __name__ == "__main__":
    main()
