"""A few designs of a gravity network, solved side by side in SciPy, with their adjoints.

This is the gradient method on the heads. With the junctions in Cuthill and McKee's order the matrix
is a band, so one LAPACK call factorises all the designs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE, FLOW_EXPONENT

_LEAST_FLOW = 1e-7  # m3/s; a pipe at rest has no slope
_DIAGONAL_SHARE = 1e-13  # added, so that rounding never makes a pivot negative


class Linearised(NamedTuple):
    """Where one Newton step has led. The arrays are (designs, moments, links or junctions)."""

    flow: np.ndarray
    head: np.ndarray
    loss: np.ndarray
    conductance: np.ndarray
    factors: np.ndarray


class Batch:
    """Links that lose `resistance * flow ** exponent`, at every moment of some equations."""

    def __init__(self, equations: Equations) -> None:
        junctions = equations.junctions
        self.exponent = FLOW_EXPONENT[equations.network.headloss]
        self._laws = [moment.laws for moment in equations.moments]
        self._inflows = equations.inflows[:junctions]
        self._rises = self._inflows.T.tocsr()
        self._demand = equations.demands[:, :junctions]
        fixed = np.array([moment.floor for moment in equations.moments])
        fixed[:, :junctions] = 0
        self._fixed_drop = fixed[:, equations.start] - fixed[:, equations.end]

        self._order = reverse_cuthill_mckee(self._inflows @ self._rises, symmetric_mode=True)
        self._place = np.argsort(self._order)
        # Each link adds to the diagonal at both its ends, and takes from the entry between them.
        ends = np.pad(self._place, (0, equations.nodes - junctions), constant_values=-1)
        low, high = np.sort([ends[equations.start], ends[equations.end]], axis=0)
        self.bandwidth = 1 + int((high - low)[low >= 0].max(initial=0))
        column = np.concatenate([low, high, low])
        below = np.concatenate([0 * low, 0 * low, high - low])
        is_real = column >= 0
        self._entry = (column * self.bandwidth + below)[is_real]
        self._link = np.tile(np.arange(equations.links), 3)[is_real]
        signs = [1 + _DIAGONAL_SHARE, 1 + _DIAGONAL_SHARE, -1]
        self._sign = np.repeat(signs, equations.links)[is_real]

    def resistances_at(self, flow: np.ndarray) -> np.ndarray:
        """Those (designs, moments, links, options) that give the true loss at positive flows."""
        flow = flow[..., None]
        losses = [
            np.where(laws.is_open, laws.loss(own).head, CLOSED_SLOPE * own)
            for laws, own in zip(self._laws, flow.swapaxes(0, 1), strict=True)
        ]
        return np.stack(losses, axis=1) / flow**self.exponent

    def step(self, resistance: np.ndarray, flow: np.ndarray) -> Linearised:
        """Take one Newton step from these flows. A singular matrix raises a LinAlgError."""
        secant = resistance * np.maximum(abs(flow), _LEAST_FLOW) ** (self.exponent - 1)
        conductance = 1 / (self.exponent * secant)
        factors = self._factorised(conductance)
        at_no_head = flow + conductance * (self._fixed_drop - secant * flow)
        head = self._solved(factors, _times(self._inflows, at_no_head) - self._demand)
        rise = _times(self._rises, head)
        return Linearised(
            flow=at_no_head - conductance * rise,
            head=head,
            loss=self._fixed_drop - rise,
            conductance=conductance,
            factors=factors,
        )

    def per_loss(self, at: Linearised, *, per_head: np.ndarray, per_flow: np.ndarray) -> np.ndarray:
        """Turn derivatives in the heads and the flows into ones in each link's own loss."""
        adjoint = self._solved(
            at.factors, per_head - _times(self._inflows, at.conductance * per_flow)
        )
        return -at.conductance * (_times(self._rises, adjoint) + per_flow)

    def _factorised(self, conductance: np.ndarray) -> np.ndarray:
        by_block = conductance.reshape(-1, conductance.shape[-1])
        size = len(self._order) * self.bandwidth
        entries = size * np.arange(len(by_block))[:, None] + self._entry
        terms = by_block[:, self._link] * self._sign
        band = np.bincount(entries.ravel(), terms.ravel(), minlength=size * len(by_block))
        return cholesky_banded(
            band.reshape(-1, self.bandwidth).T, lower=True, overwrite_ab=True, check_finite=False
        )

    def _solved(self, factors: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        ordered = rhs[..., self._order].ravel()
        found = cho_solve_banded((factors, True), ordered, check_finite=False)
        return found.reshape(rhs.shape)[..., self._place]


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A sparse matrix times each of the vectors (..., columns)."""
    product = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return product.T.reshape(*vectors.shape[:-1], -1)
