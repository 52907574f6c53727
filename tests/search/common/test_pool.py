import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxpipe.search.common.pool import spaced_rows

DESIGNS = arrays(np.int16, st.tuples(st.integers(1, 30), st.just(6)), elements=st.integers(0, 2))


@given(designs=DESIGNS, spacing=st.integers(1, 6))
def test_a_design_is_left_out_only_for_a_better_one_near_it(designs, spacing):
    kept = spaced_rows(designs, len(designs), spacing=spacing).tolist()
    for row, design in enumerate(designs):
        is_apart = all((design != designs[other]).sum() >= spacing for other in kept if other < row)
        assert (row in kept) == is_apart
