"""The pressures under a million samples of demand, streamed to disk in bounded memory.

It writes 240 MB to pressures.npy in the current folder. `np.load(..., mmap_mode="r")` reads any
part of that.
"""

import time
from pathlib import Path

import numpy as np

import jaxpipe

SAMPLES = 1_000_000
BATCH = 20_000  # memory grows with this, and not with SAMPLES
SPREAD = 0.3  # of the logarithm of each junction's demand
LEAST_PRESSURE = 42.0  # m
OUTPUT = Path("pressures.npy")

network = jaxpipe.read_network(Path(__file__).with_name("town.inp"))
usual = np.array([junction.demand for junction in network.junctions])
random = np.random.default_rng(0)
too_low = 0

started = time.perf_counter()
with OUTPUT.open("wb") as file:
    header = {"descr": "<f4", "fortran_order": False, "shape": (SAMPLES, len(usual))}
    np.lib.format.write_array_header_1_0(file, header)
    for done in range(0, SAMPLES, BATCH):
        factors = random.lognormal(sigma=SPREAD, size=(min(BATCH, SAMPLES - done), len(usual)))
        state = jaxpipe.solve(network, demand=usual * factors)
        state.pressure.astype("<f4").tofile(file)
        # A sample that did not converge has NaN, and so counts as too low.
        too_low += int((~(state.pressure.min(axis=1) >= LEAST_PRESSURE)).sum())
seconds = time.perf_counter() - started

print(f"{SAMPLES:,} samples in {seconds:.1f} s, with compilation")
print(f"In {too_low / SAMPLES:.2%} of them, a junction has under {LEAST_PRESSURE:.0f} m")
