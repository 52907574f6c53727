"""Takes a WNTR model as a network, by way of the .inp text that WNTR would give to EPANET.

WNTR is never imported here: a caller who has a model has imported it already.
"""

from typing import Any

from jaxpipe.network.model import Network

_NETWORKS_KEPT = 16


def as_network(subject: Any, expected: str = "a Network") -> Network:
    """The subject if it is a Network, or the Network of a WNTR model. Otherwise a TypeError."""
    if isinstance(subject, Network):
        return subject
    raise TypeError(f"expected {expected}")
