"""The keywords of `solve`, and EPANET's answers under them, in SI."""

from typing import NamedTuple

import numpy as np
from epanet import toolkit as en

from jaxpipe.network.instant import instant
from tests.support import referee


class Expected(NamedTuple):
    head: np.ndarray
    demand: np.ndarray
    flow: np.ndarray
    is_cut_off: bool  # a demand is


def own_values(network):
    """The keywords that change nothing."""
    return {
        "diameter": np.array([pipe.diameter for pipe in network.pipes]),
        "roughness": np.array([pipe.roughness for pipe in network.pipes]),
        "demand": instant(network).demands,
        "source_head": np.array([reservoir.head for reservoir in network.reservoirs]),
    }


def varied(network, names, count, seed=0, spread=0.2):
    """Some keywords (count, elements), at random around the network's own values."""
    random = np.random.default_rng(seed)
    own = own_values(network)
    spreads = {name: spread / 10 if name == "source_head" else spread for name in names}
    return {
        name: own[name] * random.uniform(1 - width, 1 + width, (count, len(own[name])))
        for name, width in spreads.items()
    }


def row(keywords, number):
    return {name: values[number] for name, values in keywords.items()}


def in_epanet(
    network, diameter=None, roughness=None, demand=None, source_head=None, closed=None, path=None
):
    """EPANET's solve of a network's file under one row of keywords, or None if that fails."""
    units = network.units
    with referee.opened(path or network.file.path) as epanet:
        project = epanet.project
        for number, pipe in enumerate(network.pipes):
            if diameter is not None:
                epanet.set_pipe(pipe.id, diameter=diameter[number] / units.diameter)
            if roughness is not None:
                value = roughness[number] / units.roughness(network.headloss)
                en.setlinkvalue(project, en.getlinkindex(project, pipe.id), en.ROUGHNESS, value)
            if closed is not None and closed[number]:
                epanet.close(pipe.id)
        if source_head is not None:
            for reservoir, head in zip(network.reservoirs, source_head, strict=True):
                node = en.getnodeindex(project, reservoir.id)
                en.setnodevalue(project, node, en.ELEVATION, head / units.length)
        if demand is not None:
            ids = [junction.id for junction in network.junctions]
            epanet.load(demands=dict(zip(ids, demand / units.flow, strict=True)))
        answer = epanet.solve()
    if answer is None:
        return None
    return Expected(
        head=np.array([answer.every_head[one.id] for one in network.junctions]) * units.length,
        demand=np.array([answer.delivered[one.id] for one in network.junctions]) * units.flow,
        flow=np.array([answer.flow[link.id] for link in network.links]) * units.flow,
        is_cut_off=bool(answer.cut_off),
    )


def assert_as_expected(state, place, expected):
    """Heads within a millimetre, and flows within 0.01 L/s."""
    assert state.converged[place]
    np.testing.assert_allclose(state.head[place], expected.head, rtol=0, atol=1e-3)
    np.testing.assert_allclose(state.demand[place], expected.demand, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(state.flow[place], expected.flow, rtol=1e-3, atol=1e-5)
