"""One 128 x 128 Darcy sample on one thread, against scipy's sparse direct solve.

    benches/python benches/darcy.py

The comparison favours scipy. Its time is the solve alone. Ours is a whole pilot over the number of samples, so it
includes making the field, the 64 x 64 half of the pair, and a sample on each of the four levels below.
"""

import time

import numpy as np
from numpy.typing import NDArray
from scipy import sparse  # type: ignore[import-untyped]
from scipy.sparse.linalg import spsolve  # type: ignore[import-untyped]
from service import serving

SIDE = 128
CORRELATION_LENGTH = 0.2
SAMPLES = 512
ROUNDS = 5


def permeability(random: np.random.Generator) -> NDArray[np.float64]:
    centres = np.arange(SIDE) / SIDE
    root = np.linalg.cholesky(np.exp(-np.abs(centres[:, None] - centres) / CORRELATION_LENGTH))
    return np.asarray(np.exp(root @ random.standard_normal((SIDE, SIDE)) @ root.T))


def scipy_seconds(k: NDArray[np.float64]) -> float:
    """The better of two orderings, on the same finite volumes as ours."""
    along, across = np.zeros_like(k), np.zeros_like(k)
    along[:, :-1] = 2 / (1 / k[:, :-1] + 1 / k[:, 1:])
    across[:-1] = 2 / (1 / k[:-1] + 1 / k[1:])
    left, right = np.zeros_like(k), np.zeros_like(k)
    left[:, 0], right[:, -1] = 2 * k[:, 0], 2 * k[:, -1]
    totals = along + np.roll(along, 1, axis=1) + across + np.roll(across, 1, axis=0) + left + right
    links = sparse.diags([along.ravel()[:-1], across.ravel()[:-SIDE]], [1, SIDE])
    matrix = (sparse.diags(totals.ravel()) - links - links.T).tocsc()
    times = []
    for ordering in ("COLAMD", "MMD_AT_PLUS_A"):
        start = time.perf_counter()
        pressure = spsolve(matrix, left.ravel(), permc_spec=ordering)
        times.append(time.perf_counter() - start)
        assert np.isclose(right.ravel() @ pressure, left.ravel() @ (1 - pressure)), "what flows in flows out"
    return min(times)


def main() -> None:
    random = np.random.default_rng(1)
    field = {"dimension": 2, "variance": 1, "correlation_length": CORRELATION_LENGTH, "modes": 4000}
    ours, theirs = [], []
    with serving(threads=1) as service:
        for seed in range(ROUNDS):
            pilot = {"flow": {"field": field, "seed": seed}, "max_level": 4, "samples": SAMPLES, "tolerances": [0.1]}
            ours.append(service.timed("/v1/pilots", pilot)[1] / SAMPLES)
            theirs.append(scipy_seconds(permeability(random)))
    print("| Telescope, ms | scipy, ms | Ratio |\n|---|---|---|")
    print(f"| {1e3 * min(ours):.2f} | {1e3 * min(theirs):.1f} | {min(theirs) / min(ours):.1f} |")


if __name__ == "__main__":
    main()
