"""Prices a script with early exercise on a market, with the client that `clients/check` generates."""

import os

from telescope_client import AuthenticatedClient
from telescope_client.api.compute import create_price
from telescope_client.models import (
    Accuracy,
    Asset,
    CurveKnots,
    EvenSchedule,
    Event,
    Market,
    Monitor,
    PriceJob,
    PriceRequest,
    Script,
    ScriptMonitors,
    TermVolatility,
)

client = AuthenticatedClient(
    base_url=os.environ.get("TELESCOPE_URL", "http://127.0.0.1:8080"),
    token=os.environ.get("TELESCOPE_API_KEY", "none"),
)

# A put that its holder may exercise each quarter, unless the price has been to 120.
term = TermVolatility(type_="term", times=[0.5, 1], volatilities=[0.22, 0.2])
market = Market(type_="market", rate=CurveKnots(times=[1], rates=[0.05]), assets=[Asset("A", 100, term)])
quarters = EvenSchedule(count=4, end=1)
monitors = ScriptMonitors()
monitors["out"] = Monitor(type_="touched", upper=120, times=quarters)
script = Script(type_="script", monitors=monitors, events=[Event(quarters, ["if not out { exercise 100 - spot }"])])
put = create_price.sync(client=client, body=PriceRequest(market, script, accuracy=Accuracy(rmse=0.02), seed=1))
assert isinstance(put, PriceJob) and put.result and put.result.bounds and put.result.cash_flows, put
assert put.result.bounds.lower.value <= put.result.value <= put.result.bounds.upper.value
assert [flow.time for flow in put.result.cash_flows] == [0.25, 0.5, 0.75, 1]
print(f"between {put.result.bounds.lower.value:.3f} and {put.result.bounds.upper.value:.3f}")
