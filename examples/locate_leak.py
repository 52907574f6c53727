"""A leak located from seven pressure readings, by trying every junction and size in one batch."""

from pathlib import Path

import numpy as np

import jaxpipe

# In metres. EPANET gave these, with 3.5 L/s more drawn at J47.
READINGS = {
    "J1": 62.17,
    "J10": 50.62,
    "J26": 52.45,
    "J44": 49.77,
    "J52": 46.79,
    "J57": 44.94,
    "J60": 42.25,
}
SIZES = np.arange(1, 101) * 1e-4  # m3/s
SHOWN = 5

network = jaxpipe.read_network(Path(__file__).with_name("town.inp"))
loggers = [network.node_index[name] for name in READINGS]

# The batch is (junctions, sizes), and the last axis holds each junction's demand.
usual = np.array([junction.demand for junction in network.junctions])
leaks = np.eye(len(usual))[:, None] * SIZES[:, None]
state = jaxpipe.solve(network, demand=usual + leaks)

errors = state.pressure[..., loggers] - list(READINGS.values())
misfit = np.where(state.converged, np.sqrt((errors**2).mean(axis=-1)), np.inf)
suspects = [
    (network.junctions[row].id, SIZES[misfit[row].argmin()], misfit[row].min())
    for row in np.argsort(misfit.min(axis=1))[:SHOWN]
]
for junction, size, error in suspects:
    print(f"{junction}: {1000 * size:.1f} L/s meets the readings within {1000 * error:.0f} mm")
