"""Modes: the ways in which a link can be set, such as closed, or running at a speed of 0.9.

Every action of a control, a rule or a pattern is known beforehand. So all the modes that they lead
to are tabulated on the host, and a lane keeps only the number of each link's mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.equipment import Settings
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.status import SHUT

NO_MODE = -1
NO_SETTING = -1e10  # of a pipe, or of a valve that is fixed open or closed


@pytree
class Modes:
    """The modes of all the equipment. Each array is (modes,)."""

    settings: Settings
    setting: Array  # a pump's speed or a valve's setting, as controls and rules compare them


class Operation(NamedTuple):
    """How the equipment stands between two solves. Each is (equipment, lanes)."""

    mode: Array
    status: Array  # a LinkStatus


def pick(values: Array, number: Array) -> Array:
    """Return `values[number]` for each link and lane. A negative number reads the first."""
    return values.at[number].get(mode="clip", wrap_negative_indices=False)


def settings_in(modes: Modes, mode: Array) -> Settings:
    """Return the settings (equipment, lanes) of links in these modes."""
    return jax.tree.map(lambda values: pick(values, mode), modes.settings)


def operate(modes: Modes, before: Operation, mode: Array, *, acts: Array) -> Operation:
    """Put the links that `acts` marks in new modes.

    An open link that is in its mode already keeps its status, which a solve would only find again.
    """
    changes = acts & ((mode != before.mode) | (before.status <= SHUT))
    return Operation(
        mode=jnp.where(changes, mode, before.mode),
        status=jnp.where(changes, pick(modes.settings.status, mode), before.status),
    )
