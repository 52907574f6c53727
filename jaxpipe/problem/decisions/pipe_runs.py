"""Runs: the stretches of pipe from one branching to the next."""

from collections import defaultdict
from collections.abc import Sequence

from jaxpipe.network.model import Network, Pipe


def runs_of(pipes: Sequence[Pipe], network: Network) -> list[tuple[Pipe, ...]]:
    """Split these pipes into runs, in the order of each run's first pipe.

    Two pipes are in one run if they meet at a junction that no other link touches.
    """
    links_at = defaultdict(list)
    for link in network.links:
        links_at[link.start].append(link.id)
        links_at[link.end].append(link.id)

    place = {pipe.id: number for number, pipe in enumerate(pipes)}
    neighbours = defaultdict(list)
    for junction in network.junctions:
        links = links_at[junction.id]
        if len(links) == 2 and all(link in place for link in links):
            first, second = (place[link] for link in links)
            neighbours[first].append(second)
            neighbours[second].append(first)

    runs = []
    taken: set[int] = set()
    for start in range(len(pipes)):
        run, waiting = [], [start]
        while waiting:
            if (number := waiting.pop()) not in taken:
                taken.add(number)
                run.append(number)
                waiting += neighbours[number]
        if run:
            runs.append(tuple(pipes[number] for number in sorted(run)))
    return runs
