"""A spanning tree, short loops and chains, found once on the host.

All fixed heads are one node, the root, so a path between two reservoirs is a loop like any other.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Path = dict[int, int]  # link or chain -> +1 along its direction, -1 against it
Adjacency = list[list[tuple[int, int, int]]]  # per node: (neighbour, link, sign)

# A weak link may close. A leaking one leads out of the network, and is never in the tree.
FIRM, WEAK, LEAKING = range(3)
_SHORTENING_PASSES = 20


class Branch(NamedTuple):
    """A link of the tree. `sign` is +1 if it points from `parent` to `node`."""

    node: int
    parent: int
    link: int
    sign: int
    depth: int


@dataclass(frozen=True, eq=False)
class Topology:
    """Links in the same loops form a chain: their flows change together and enter the matrix once."""

    tree: list[Branch]  # parents before children
    loops: list[Path]  # over chains
    paths: list[Path]  # over chains, from the root to each node whose head a valve may hold
    chain: np.ndarray  # (links,) -1 for a link in no loop or path, whose flow is fixed
    direction: np.ndarray  # (links,) +1 or -1, relative to its chain
    weak_links_are_private: bool  # each is in exactly one loop, and not in the tree

    @property
    def chains(self) -> int:
        return int(self.chain.max(initial=-1)) + 1

    def renumbered(self, order: np.ndarray) -> "Topology":
        """With the link `order[k]` numbered k."""
        number = np.argsort(order).tolist()
        tree = [branch._replace(link=number[branch.link]) for branch in self.tree]
        return replace(self, tree=tree, chain=self.chain[order], direction=self.direction[order])


def find_topology(
    root: int, ends: np.ndarray, weakness: np.ndarray, held_nodes: Sequence[int] = ()
) -> Topology:
    """`ends` (links, 2) joins nodes 0..root, and every link has a path to the root.

    A weak link that is in one loop only puts its huge slope on the diagonal, where it harms nothing.
    """
    pairs: list[list[int]] = ends.tolist()
    tree, depth = _spanning_tree(root, pairs, weakness)
    in_tree = np.zeros(len(pairs), bool)
    in_tree[[branch.link for branch in tree]] = True
    private = not weakness[in_tree].any() and LEAKING not in weakness

    graph: Adjacency = [[] for _ in range(root + 1)]
    for branch in tree:
        _join(graph, branch.link, *pairs[branch.link])
    # Working outwards, each chord finds the rest of its mesh already in the graph.
    chords = sorted(
        np.flatnonzero(~in_tree).tolist(),
        key=lambda link: (weakness[link], depth[ends[link]].sum()),
    )
    circuits = []
    for link in chords:
        start, end = pairs[link]
        circuits.append({link: 1} | _shortest_path(graph, end, start))
        if not (private and weakness[link]):
            _join(graph, link, start, end)

    above = {branch.node: branch for branch in tree}
    for node in held_nodes:
        circuits.append({})
        while node != root:
            _, node, link, sign, _ = above[node]
            circuits[-1][link] = sign

    chain, direction = _find_chains(circuits, len(pairs))
    chained = [
        {int(chain[k]): sign * int(direction[k]) for k, sign in circuit.items()}
        for circuit in circuits
    ]
    loops = chained[: len(chords)]
    _shorten(
        loops,
        [not (private and weakness[link]) for link in chords],
        [weakness[link] != LEAKING for link in chords],
    )
    return Topology(tree, loops, chained[len(chords) :], chain, direction, private)


def _join(graph: Adjacency, link: int, start: int, end: int) -> None:
    graph[start].append((end, link, 1))
    graph[end].append((start, link, -1))


def _spanning_tree(
    root: int, pairs: list[list[int]], weakness: np.ndarray
) -> tuple[list[Branch], np.ndarray]:
    """Breadth first, taking a weak link only when no other leads on."""
    graph: Adjacency = [[] for _ in range(root + 1)]
    for link, (start, end) in enumerate(pairs):
        _join(graph, link, start, end)
    depth = np.full(root + 1, -1)
    tree = []
    frontier = [(FIRM, 0, Branch(root, -1, -1, 0, 0))]
    while frontier:
        _, distance, branch = heapq.heappop(frontier)
        if depth[branch.node] >= 0:
            continue
        depth[branch.node] = distance
        tree.append(branch)
        for neighbour, link, sign in graph[branch.node]:
            if depth[neighbour] < 0:
                onward = Branch(neighbour, branch.node, link, sign, distance + 1)
                heapq.heappush(frontier, (int(weakness[link]), distance + 1, onward))
    return tree[1:], depth


def _shortest_path(graph: Adjacency, start: int, end: int) -> Path:
    """Searches from both ends, on the cheaper side first, so that a root of many links is seldom opened."""
    came_from: tuple[dict[int, tuple[int, int, int] | None], ...] = ({start: None}, {end: None})
    frontiers = [[start], [end]]
    meeting = start if start == end else None
    while meeting is None:
        side = min((0, 1), key=lambda k: sum(len(graph[node]) for node in frontiers[k]))
        reached = []
        for node in frontiers[side]:
            for neighbour, link, sign in graph[node]:
                if neighbour not in came_from[side]:
                    came_from[side][neighbour] = (node, link, sign)
                    reached.append(neighbour)
        meeting = next((node for node in reached if node in came_from[1 - side]), None)
        frontiers[side] = reached
    path = {}
    for side, orientation in enumerate((1, -1)):
        node = meeting
        while (step := came_from[side][node]) is not None:
            node, link, sign = step
            path[link] = sign * orientation
    return path


def _shorten(loops: list[Path], shareable: list[bool], closed_circuit: list[bool]) -> None:
    """Replace a loop by its sum with a neighbour for as long as that leaves it fewer chains."""
    users = defaultdict(set)
    for index, loop in enumerate(loops):
        for chain in loop if shareable[index] and closed_circuit[index] else ():
            users[chain].add(index)
    for _ in range(_SHORTENING_PASSES):
        changed = False
        for index, loop in enumerate(loops):
            for other in sorted(set().union(*(users[chain] for chain in loop)) - {index}):
                overlap = [
                    sign * loop[chain] for chain, sign in loops[other].items() if chain in loop
                ]
                if 2 * len(overlap) <= len(loops[other]) or len(set(overlap)) > 1:
                    continue
                changed = True
                for chain, sign in loops[other].items():
                    if loop.pop(chain, None) is None:
                        loop[chain] = -sign * overlap[0]
                    if shareable[index] and closed_circuit[index]:
                        users[chain] ^= {index}
        if not changed:
            return


def _find_chains(circuits: list[Path], links: int) -> tuple[np.ndarray, np.ndarray]:
    memberships = defaultdict(list)
    for index, circuit in enumerate(circuits):
        for link, sign in circuit.items():
            memberships[link].append((index, sign))
    chain, direction = np.full(links, -1), np.ones(links, int)
    chains: dict[tuple[tuple[int, int], ...], int] = {}
    for link, membership in sorted(memberships.items()):
        direction[link] = first_sign = membership[0][1]
        signature = tuple((index, sign * first_sign) for index, sign in membership)
        chain[link] = chains.setdefault(signature, len(chains))
    return chain, direction
