"""Prices, polls, calibrates and reads an error, with the client that `clients/check` generates."""

import os

from telescope_client import AuthenticatedClient
from telescope_client.api.compute import create_calibration, create_price
from telescope_client.api.jobs import get_job
from telescope_client.models import (
    Accuracy,
    Asian,
    BlackScholes,
    Calibration,
    CalibrationJob,
    CalibrationRequest,
    Estimate,
    European,
    PriceJob,
    PriceRequest,
    Problem,
    Quote,
)

client = AuthenticatedClient(
    base_url=os.environ.get("TELESCOPE_URL", "http://127.0.0.1:8080"),
    token=os.environ.get("TELESCOPE_API_KEY", "none"),
)
model = BlackScholes(type_="black_scholes", spot=100, rate=0.05, volatility=0.2)
asian = Asian(type_="asian", option="call", strike=100, maturity=1)

# Price.
request = PriceRequest(model=model, product=asian, accuracy=Accuracy(rmse=0.001), seed=1)
job = create_price.sync(client=client, body=request)
assert isinstance(job, PriceJob) and isinstance(job.result, Estimate), job
print(f"price {job.result.value:.4f} ± {job.result.rmse:.4f}")

# Submit without waiting, and poll. The same seed gives the same value.
submitted = create_price.sync(client=client, body=request, wait=0)
assert isinstance(submitted, PriceJob), submitted
polled = get_job.sync(submitted.id, client=client)
while isinstance(polled, PriceJob) and polled.status in ("queued", "running"):
    polled = get_job.sync(submitted.id, client=client, wait=10)
assert isinstance(polled, PriceJob) and isinstance(polled.result, Estimate), polled
assert polled.result.value == job.result.value

# Calibrate. This call is worth 14.2313 at a volatility of 30%.
quote = Quote(product=European(type_="european", option="call", strike=100, maturity=1), price=14.2313)
fit = create_calibration.sync(client=client, body=CalibrationRequest(model=model, quotes=[quote]))
assert isinstance(fit, CalibrationJob) and isinstance(fit.result, Calibration), fit
assert isinstance(fit.result.model, BlackScholes) and abs(fit.result.model.volatility - 0.3) < 1e-4
print(f"fitted volatility {fit.result.model.volatility:.4f}")

# Read an error.
model.volatility = -0.2
problem = create_price.sync(client=client, body=request)
assert isinstance(problem, Problem) and problem.errors, problem
assert problem.errors[0].pointer == "/model/volatility"
print(f"refused: {problem.detail}")
