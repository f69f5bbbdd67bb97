"""Random American options beside QuantLib, to test the error bars. It takes a minute or two, mostly in QuantLib.

    benches/python benches/americans.py [COUNT [KIND...]]

Each kind has COUNT options, and Heston a fifth as many. A fifth of the rates and yields are negative, and strikes reach
far into the money and out of it. The reference is the fixed-point method where that applies. Cash dividends, Heston and
two exercise boundaries take finite differences, extrapolated in time and in space.
"""

import math
import os
import random
import statistics
import sys
from collections.abc import Callable
from typing import Any

import QuantLib as ql
from service import serving

TODAY = ql.Date(2, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY
DAYS = ql.Actual365Fixed()
# For each kind, the ranges of the days to maturity, of the volatility, and of the rate and the yield.
KINDS = {
    "plain": ((20, 1825), (0.08, 0.6), (-0.025, 0.1)),
    "extreme-carry": ((20, 1825), (0.03, 0.4), (-0.15, 0.6)),
    "tiny-volatility": ((20, 1825), (0.0005, 0.02), (-0.025, 0.1)),
    "long": ((1825, 14600), (0.08, 0.6), (-0.025, 0.1)),
    "dividends": ((60, 1825), (0.08, 0.6), (-0.025, 0.1)),
    "heston": ((30, 1095), (0.12, 0.4), (-0.025, 0.1)),
}


def log_uniform(chance: random.Random, low: float, high: float) -> float:
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def random_request(kind: str, chance: random.Random) -> dict[str, Any]:
    lives, volatilities, rates = KINDS[kind]
    days, volatility = round(log_uniform(chance, *lives)), log_uniform(chance, *volatilities)
    option, depth = chance.choice(["call", "put"]), chance.uniform(-1.5, 1.5) + chance.uniform(-1, 1.5)
    moneyness = depth * min(volatility * math.sqrt(days / 365), 0.6)
    model: dict[str, Any] = {"spot": 100, "rate": chance.uniform(*rates), "dividend_yield": chance.uniform(*rates)}
    if kind == "heston":
        model |= {"type": "heston", "v0": volatility**2, "theta": log_uniform(chance, *volatilities) ** 2}
        model |= {"kappa": chance.uniform(0.5, 5), "sigma": chance.uniform(0.1, 0.8), "rho": chance.uniform(-0.9, 0.3)}
    elif kind == "dividends":
        ex_days = range(chance.randint(1, 59), days, chance.choice([91, 182, 365]))
        dividends = [{"time": day / 365, "amount": chance.uniform(0.3, 2.5)} for day in ex_days]
        asset = {"name": "A", "spot": 100, "volatility": volatility, "dividends": dividends}
        model = {"type": "market", "rate": model["rate"], "assets": [asset]}
    else:
        model |= {"type": "black_scholes", "volatility": volatility}
    strike = 100 * math.exp(moneyness if option == "put" else -moneyness)
    return {"model": model, "product": {"type": "american", "option": option, "strike": strike, "maturity": days / 365}}


def extrapolated(value: Callable[[int, int], float]) -> tuple[float, float]:
    """Takes out a first-order error in time and a second-order one in space. A third of that stands for the rest."""
    base = value(1, 1)
    in_time, in_space = 2 * (value(2, 1) - base), 4 / 3 * (value(1, 2) - base)
    return base + in_time + in_space, (abs(in_time) + abs(in_space)) / 3


def reference(model: dict[str, Any], product: dict[str, Any]) -> tuple[float, float]:
    """The value, and how far it may be out."""
    asset = model.get("assets", [model])[0]
    rate, income = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAYS))
        for level in (model["rate"], asset.get("dividend_yield", 0))
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(asset["spot"]))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if product["option"] == "call" else ql.Option.Put, product["strike"])
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(365 * product["maturity"])))

    def by(engine: ql.PricingEngine) -> float:
        option.setPricingEngine(engine)
        return float(option.NPV())

    if model["type"] == "heston":
        parameters = (model[name] for name in ("v0", "kappa", "theta", "sigma", "rho"))
        heston = ql.HestonModel(ql.HestonProcess(rate, income, spot, *parameters))
        return extrapolated(lambda t, x: by(ql.FdHestonVanillaEngine(heston, 100 * t, 200 * x, 40 * x, 2)))
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), asset["volatility"], DAYS))
    process = ql.BlackScholesMertonProcess(spot, income, rate, flat)
    dividends = [
        ql.FixedDividend(each["amount"], TODAY + round(365 * each["time"])) for each in asset.get("dividends", [])
    ]
    if not dividends:
        try:
            return by(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())), 0
        except RuntimeError:
            pass
    return extrapolated(lambda t, x: by(ql.FdBlackScholesVanillaEngine(process, dividends, 2000 * t, 1500 * x, 2)))


def main() -> None:
    count, kinds = int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or list(KINDS)
    print("| Kind | Options | Converged | In the 95% interval | Miss over rmse | At worst | Median | Longest |")
    print("|---|---|---|---|---|---|---|---|")
    with serving(os.cpu_count() or 1) as service:
        for kind in kinds:
            chance, misses, times, covered, converged = random.Random(kind), [], [], 0, 0
            for seed in range(count // 5 if kind == "heston" else count):
                request = random_request(kind, chance)
                value, doubt = reference(request["model"], request["product"])
                result, seconds = service.timed("/v1/prices", {**request, "seed": seed})
                interval = result["confidence_interval"]
                misses.append(max(abs(result["value"] - value) - doubt, 0) / result["rmse"])
                times.append(1e3 * seconds)
                covered += interval["lower"] - doubt <= value <= interval["upper"] + doubt
                converged += result["converged"]
                if misses[-1] > 2.5 or not result["converged"] or seconds > 1:
                    found = f"{result['value']:.7g} ± {result['rmse']:.2g} for {value:.7g} ± {doubt:.2g}"
                    print(f"{found} in {seconds:.1f} s: {request}", file=sys.stderr, flush=True)
            spread = math.sqrt(statistics.fmean(miss * miss for miss in misses))
            print(
                f"| {kind} | {len(misses)} | {converged} | {covered} | {spread:.2f} | {max(misses):.1f} "
                f"| {statistics.median(times):.0f} ms | {max(times):.0f} ms |",
                flush=True,
            )


if __name__ == "__main__":
    main()
