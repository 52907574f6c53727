"""Where the gradient descents of an epoch begin.

Each start has a tax: a random factor on the costs, which makes some districts dearer and others
cheaper. It fades during the descent, but by then the flows have taken routes of their own, so the
starts reach different local optima.
"""

import numpy as np

from jaxpipe.search.common import descent
from jaxpipe.search.common.descent import Starts
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.randomness import log_uniform
from jaxpipe.search.design.breeding import draw_parents

_TAX_SPREADS = (0.03, 1.0)  # of the log of the factor on costs

# A start from a good design takes a firmer penalty and shorter steps, to stay near it.
_FROM_GOOD_SHARE = 0.5
_FROM_GOOD_PENALTY_WEIGHTS = (1e-5, 1e-2)
_FROM_GOOD_STEP_SIZES = (0.02, 0.15)


def draw_starts(
    good: np.ndarray,
    count: int,
    *,
    ladders: Ladders,
    neighbourhoods: Neighbourhoods,
    random: np.random.Generator,
) -> tuple[Starts, np.ndarray]:
    """Starts and their log diameters: at random, and at some `good` designs if there are any."""
    starts, x = descent.random_starts(ladders, count, random)
    if len(good):
        from_good = random.random((count, 1)) < _FROM_GOOD_SHARE
        x = np.where(from_good, ladders.log_diameters(draw_parents(good, count, random)), x)
        penalty_weight = log_uniform(random, _FROM_GOOD_PENALTY_WEIGHTS, count)
        step_size = log_uniform(random, _FROM_GOOD_STEP_SIZES, (count, 1))
        starts = starts._replace(
            penalty_weight=np.where(from_good[:, 0], penalty_weight, starts.penalty_weight),
            step_size=np.where(from_good, step_size, starts.step_size),
        )
    districts = neighbourhoods.random_fields(count, random)
    tax = districts * log_uniform(random, _TAX_SPREADS, (count, 1))
    return starts._replace(tax=tax), x
