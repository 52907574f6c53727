import jax
import jax.numpy as jnp
import numpy as np

from jaxpipe.search.common.cost_curves import CURVE_KINDS, curve_costs, fit_curves
from jaxpipe.search.common.ladders import Ladders


def test_the_cost_curves_pass_through_the_prices_or_under_them(gessler):
    ladder = Ladders(gessler).knots[3]
    curves = jax.tree.map(jnp.asarray, fit_curves([ladder]))
    x = np.log(ladder.diameters)[:, None]
    through, smoothed, hull = (
        curve_costs(curves, np.full(len(x), kind), x)[:, 0] for kind in range(CURVE_KINDS)
    )
    np.testing.assert_allclose(through, ladder.costs, rtol=1e-5)
    np.testing.assert_allclose(smoothed, ladder.costs, rtol=0.15)
    assert (hull <= ladder.costs * (1 + 1e-5)).all()
