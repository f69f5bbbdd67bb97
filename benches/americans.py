"""Random American options beside QuantLib's QdFpAmericanEngine, to test the error bars. It takes a few minutes.

    benches/python benches/americans.py [COUNT]

A fifth of the rates and yields are negative, and strikes reach far into the money. Where a put has q < r < 0, or a call
r < q < 0, there are two exercise boundaries, which that engine refuses. Finite differences stand in there.
"""

import math
import os
import random
import statistics
import sys
from typing import Any

import QuantLib as ql
from service import serving

TODAY = ql.Date(2, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY


def random_request(chance: random.Random) -> dict[str, Any]:
    days, volatility = round(math.exp(chance.uniform(math.log(20), math.log(1825)))), chance.uniform(0.08, 0.6)
    option, depth = chance.choice(["call", "put"]), chance.uniform(-1.5, 3) * volatility * math.sqrt(days / 365)
    rates = {name: chance.uniform(-0.025, 0.1) for name in ("rate", "dividend_yield")}
    strike = 100 * math.exp(depth if option == "put" else -depth)
    return {
        "model": {"type": "black_scholes", "spot": 100, "volatility": volatility, **rates},
        "product": {"type": "american", "option": option, "strike": strike, "maturity": days / 365},
    }


def reference(model: dict[str, Any], product: dict[str, Any]) -> tuple[float, bool]:
    """The value, and whether it is the fixed-point method's."""
    days = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, model[of], days)) for of in ("dividend_yield", "rate")]
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), model["volatility"], days)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(model["spot"])), *curves, volatility)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if product["option"] == "call" else ql.Option.Put, product["strike"])
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(365 * product["maturity"])))
    try:
        option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
        return option.NPV(), True
    except RuntimeError:
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 4000, 4000))
        return option.NPV(), False


def main() -> None:
    chance, count = random.Random(20), int(sys.argv[1]) if sys.argv[1:] else 200
    misses: list[float] = []
    times, covered, converged, by_fixed_point = [], 0, 0, 0
    with serving(os.cpu_count() or 1) as service:
        while by_fixed_point < count:
            request = random_request(chance)
            value, is_fixed_point = reference(request["model"], request["product"])
            result, seconds = service.timed("/v1/prices", {**request, "seed": len(misses)})
            interval = result["confidence_interval"]
            misses.append((result["value"] - value) / result["rmse"])
            times.append(seconds)
            covered += interval["lower"] <= value <= interval["upper"]
            converged += result["converged"]
            by_fixed_point += is_fixed_point
            if abs(misses[-1]) > 2.5 or not result["converged"] or seconds > 5:
                print(f"{misses[-1]:+.1f} errors from {value:.6g} in {seconds:.1f} s: {request}", flush=True)
    print(f"{len(misses)} options, of which {len(misses) - by_fixed_point} have two boundaries; {converged} converged.")
    print(f"The 95% interval holds {covered}. In units of the reported rmse the miss is", end=" ")
    print(
        f"{math.sqrt(statistics.mean(miss * miss for miss in misses)):.2f}, and at worst {max(map(abs, misses)):.1f}."
    )
    print(f"The median time is {1e3 * statistics.median(times):.0f} ms, and the longest {max(times):.1f} s.")


if __name__ == "__main__":
    main()
