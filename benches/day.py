"""An equity desk's daily run, beside the time that DAL takes for one note. It takes a few minutes.

    benches/python benches/day.py [STEP...]

The desk has five shares on quoted surfaces, and is short of worst-of and callable notes, which it hedges with options.
Each step is a whole request to a fresh server. `haste` stops the book early, and `growth` makes it ten times as large.
"""

import math
import random
import sys
import time
from typing import Any

from dal_race import CASES, THREADS, WARM_UP, dal, dal_problem
from service import serving

Json = dict[str, Any]
# Of each kind of trade, in a hundred.
MIX = {"worst-of": 20, "single": 10, "callable": 5, "american": 25, "barrier": 10, "european": 30}
EXPIRIES = [0.1, 0.25, 0.5, 1, 1.5, 2, 3]
GREEKS = ["delta", "gamma", "vega", "theta", "rho"]
# The paths with which DAL gets within 0.02 in dal_race.py.
DAL_PATHS = 2**19
LONGEST = 120


def smile(years: float, level: float, skew: float) -> Json:
    """Nine quotes of the SSVI surface of Gatheral and Jacquier (2014), from 2.5 deviations below the spot."""
    variance = level * level * years
    curvature = 0.8 / math.sqrt(variance * (1 + variance))
    logarithms = [(0.5 * at - 2.5) * math.sqrt(variance) for at in range(9)]
    wings = [math.hypot(curvature * k + skew, math.sqrt(1 - skew * skew)) + curvature * k * skew for k in logarithms]
    return {
        "time": years,
        "strikes": [round(100 * math.exp(k), 1) for k in logarithms],
        "volatilities": [round(level * math.sqrt(0.5 + 0.5 * wing), 4) for wing in wings],
    }


def market(shares: int) -> Json:
    """Every other share pays cash twice a year."""
    chance, assets = random.Random(1), []
    for at in range(shares):
        level, skew, ex_date = chance.uniform(0.2, 0.32), chance.uniform(-0.7, -0.4), chance.randint(20, 160) / 365
        cash = [{"time": ex_date + half / 2, "amount": 1} for half in range(6)]
        surface = {"type": "surface", "slices": [smile(years, level, skew) for years in EXPIRIES]}
        income: Json = {"dividend_yield": 0.02} if at % 2 else {"dividends": cash}
        assets.append({"name": f"S{at}", "spot": 100, "volatility": surface, **income})
    correlation = [[0.5 + 0.5 * (row == column) for column in range(shares)] for row in range(shares)]
    rate = {"times": [0.5, 2, 5], "rates": [0.035, 0.031, 0.029]}
    return {"type": "market", "rate": rate, "assets": assets, "correlation": correlation}


def product(kind: str, names: list[str], chance: random.Random) -> Json:
    days = chance.randint(5, 91)
    quarters = [day / 365 for day in range(days, 1092 if kind != "callable" else 728, 91)]
    if kind in ("worst-of", "single"):
        held = chance.sample(names, 3 if kind == "worst-of" else 1)
        struck = {"assets": held, "references": [chance.randint(95, 115) for _ in held], "times": quarters}
        levels = {"coupon_barrier": 0.7, "autocall_barrier": 1, "protection_barrier": 0.6}
        return {"type": "autocallable", "notional": 100, "coupon": 0.02, "memory": True, **struck, **levels}
    if kind == "callable":
        events = [
            {"times": quarters, "do": ["if worst >= 0.7 { pay 2.5 }"]},
            {"times": quarters[:-1], "do": ["redeem 100"]},
            {"times": quarters[-1:], "do": ["pay 100", "if worst <= 0.6 { pay 100 * (worst - 1) }"]},
        ]
        return {"type": "script", "assets": chance.sample(names, 2), "references": [100, 100], "events": events}
    months, strike = chance.choice([3, 6, 12, 24]), chance.randrange(80, 120, 5)
    option = {"type": kind, "asset": chance.choice(names), "strike": strike, "maturity": months / 12}
    if kind == "barrier":
        knock_in = {"barrier": 70, "direction": "down", "knock": "in", "observation_count": 21 * months}
        return {**option, "option": "put", **knock_in}
    return {**option, "option": chance.choice(["call", "put"])}


def book(count: int = 100, shares: int = 5) -> Json:
    model, chance = market(shares), random.Random(2)
    names = [asset["name"] for asset in model["assets"]]
    trades = []
    for kind, share in MIX.items():
        for at in range(share * count // 100):
            quantity = -1 if kind in ("worst-of", "single", "callable") else chance.choice([-1, 1])
            trades.append({"id": f"{kind} {at}", "quantity": quantity, "product": product(kind, names, chance)})
    return {"model": model, "trades": trades, "accuracy": {"rmse": 0.2}}


def with_accuracy(request: Json, **fields: float) -> Json:
    return {**request, "accuracy": {**request["accuracy"], **fields}}


def ladder(shares: int) -> list[Json]:
    """Every share moves together, by up to a fifth either way."""
    return [
        {"id": f"{move}%", "changes": [change(at, "spot", multiply=1 + move / 100) for at in range(shares)]}
        for move in (-20, -10, -5, 5, 10, 20)
    ]


def history(days: int, shares: int) -> list[Json]:
    """Made-up days with fat tails, on which a volatility rises as its share falls, and most at the front."""
    chance, scenarios = random.Random(3), []
    for day in range(days):
        common, changes = chance.gauss(0, 1) / math.sqrt(chance.gammavariate(2.5, 0.4)), []
        for at in range(shares):
            move = 0.7 * (common + chance.gauss(0, 1))
            shift = 0.002 * chance.gauss(0, 1) - 0.004 * move
            changes.append(change(at, "spot", multiply=math.exp(0.014 * move)))
            changes += [change(at, f"volatility/slices/{k}", add=shift / (1 + k / 4)) for k in range(len(EXPIRIES))]
        scenarios.append({"id": f"day {day}", "changes": changes})
    return scenarios


def change(asset: int, number: str, **how: float) -> Json:
    return {"pointer": f"/model/assets/{asset}/{number}", **how}


def steps() -> dict[str, Json]:
    whole = book()
    note = {"model": whole["model"], "product": whole["trades"][0]["product"], "accuracy": {"rmse": 0.02}}
    put = {"type": "american", "asset": "S0", "option": "put", "strike": 100, "maturity": 1}
    hedged_note, hedged_book = (with_accuracy(each, greeks_relative_rmse=0.02) for each in (note, whole))
    risk, shares = {**whole, "accuracy": {"relative_rmse": 0.02}}, len(whole["model"]["assets"])
    value_at_risk = {"type": "value_at_risk", "confidence": 0.99}
    return {
        "note": note,
        "note-coupon": {**note, "solve": {"pointer": "/product/coupon", "value": 99}},
        "note-barrier": {**note, "solve": {"pointer": "/product/protection_barrier", "value": 99}},
        "note-greeks": {**hedged_note, "greeks": GREEKS},
        "note-buckets": {**hedged_note, "sensitivities": ["/model/assets"]},
        "american": {**note, "product": put, "accuracy": {"rmse": 0.005}},
        "book": whole,
        "book-deltas": {**hedged_book, "greeks": ["delta", "vega"]},
        "book-buckets": {**hedged_book, "sensitivities": ["/model/assets"]},
        "ladder": {**whole, "scenarios": ladder(shares)},
        "risk": {**risk, "horizon": 0.04, "measure": {"type": "expected_shortfall", "confidence": 0.975}},
        "history": {**risk, "scenarios": history(500, shares), "measure": value_at_risk},
    }


def cold(request: Json, seconds: float = LONGEST) -> tuple[Json, float, float]:
    """The result, its seconds, and the most megabytes that the server held."""
    with serving(THREADS) as service:
        service.timed("/v1/prices", WARM_UP)
        route = "/v1/risks" if "measure" in request else "/v1/books" if "trades" in request else "/v1/prices"
        result, took = service.timed(route, {**with_accuracy(request, max_seconds=seconds), "seed": 1})
        return result, took, service.peak_megabytes()


def dal_seconds() -> float:
    note, model, _, _ = dal_problem(CASES["local-worst-of-phoenix"])
    start = time.perf_counter()
    settings = dal.MonteCarloSettings_(use_bb=True, compiled=True)
    dal.MonteCarlo_ValueWithSettings(note, model, DAL_PATHS, simulation=settings)
    return time.perf_counter() - start


def haste() -> None:
    _, needed, _ = cold(book())
    print(f"\nThe book needs {needed:.2f} s.\n\n| Share of that | Ends after | Error |\n|---|---|---|")
    for share in (0.1, 0.2, 0.3):
        result, took, _ = cold(book(), share * needed)
        print(f"| {share} | {took:.2f} s | {result['rmse']:.2f} |")


def growth() -> None:
    """The total's tolerance grows with the book, so that each is found to the same relative accuracy."""
    print("\n| Trades | Shares | Time | Peak memory |\n|---|---|---|---|")
    for count, shares in [(20, 5), (200, 5), (20, 50)]:
        request = with_accuracy(book(count, shares), rmse=0.002 * count, greeks_relative_rmse=0.02)
        result, took, megabytes = cold({**request, "greeks": ["delta", "vega"]}, 5 * LONGEST)
        remark = "" if result["converged"] else ", unconverged"
        print(f"| {count:,} | {shares} | {took:.1f} s{remark} | {megabytes:.0f} MB |", flush=True)


def main() -> None:
    unit = dal_seconds()
    print(f"DAL's note takes {unit:.1f} s on {THREADS} threads.\n\n| Step | Time | In DAL's notes |\n|---|---|---|")
    for name, request in steps().items():
        if name in (sys.argv[1:] or [name]):
            result, took, _ = cold(request)
            print(f"| {name} | {took:.3f} s{'' if result['converged'] else ', unconverged'} | {took / unit:.2g} |")
    for extra in (haste, growth):
        if extra.__name__ in (sys.argv[1:] or [extra.__name__]):
            extra()


if __name__ == "__main__":
    main()
