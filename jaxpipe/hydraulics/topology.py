"""A spanning tree, short loops and chains, found once on the host.

All fixed heads are one node, the root, so a path between two reservoirs is a loop like any other.
Each link outside the tree is a chord, and closes one loop. Short loops share few links, which keeps
the matrix of the loop equations sparse.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Path = dict[int, int]  # link or chain -> +1 along its direction, -1 against it
_Hop = tuple[int, int, int]  # (node, link, sign); a plain tuple, since searches make very many
_Graph = list[list[_Hop]]  # for each node, the hops to its neighbours

# How unwelcome a link is in the tree.
FIRM = 0  # always open
WEAK = 1  # may close
LEAKING = 2  # leads out of the network, and is never in the tree

NO_CHAIN = -1

_SHORTENING_PASSES = 20  # at most
_UNREACHED = -1  # as a depth


class Branch(NamedTuple):
    """A link of the spanning tree, with the node that it leads down to."""

    node: int
    parent: int
    link: int
    sign: int  # +1 if the link points from `parent` to `node`, and -1 if not
    depth: int  # links between `node` and the root


@dataclass(frozen=True, eq=False)
class Topology:
    """A network's tree, loops and chains.

    Links in the same loops form a chain: their flows change together, so they enter the matrix
    once.
    """

    tree: list[Branch]  # parents before children
    loops: list[Path]  # over chains
    paths: list[Path]  # over chains, from the root to each node whose head a valve may hold
    chain: np.ndarray  # (links,) NO_CHAIN for a link in no loop or path, whose flow is fixed
    direction: np.ndarray  # (links,) +1 or -1, relative to its chain
    weak_links_are_private: bool  # each is in exactly one loop, and not in the tree

    @property
    def chains(self) -> int:
        """The number of chains."""
        return int(self.chain.max(initial=NO_CHAIN)) + 1

    @property
    def equations(self) -> list[Path]:
        """The loops and then the paths, each of which gives the solver one equation."""
        return [*self.loops, *self.paths]

    def renumbered(self, order: np.ndarray) -> "Topology":
        """Return the same topology with the link `order[k]` numbered k."""
        new_number = np.argsort(order).tolist()
        tree = [branch._replace(link=new_number[branch.link]) for branch in self.tree]
        return replace(self, tree=tree, chain=self.chain[order], direction=self.direction[order])


def find_topology(
    root: int, ends: np.ndarray, weakness: np.ndarray, held_nodes: Sequence[int] = ()
) -> Topology:
    """Find the tree, loops and chains of a graph in which every link has a path to the root.

    Args:
        root: The node that stands for all fixed heads. The others are numbered below it.
        ends: (links, 2) the start and the end node of each link.
        weakness: (links,) FIRM, WEAK or LEAKING.
        held_nodes: The nodes whose heads a valve may hold.
    """
    pairs: list[list[int]] = ends.tolist()
    tree, depth = _spanning_tree(root, pairs, weakness)
    in_tree = np.zeros(len(pairs), bool)
    in_tree[[branch.link for branch in tree]] = True

    # Working outwards, each chord finds the rest of its mesh already in the graph.
    chords = np.flatnonzero(~in_tree).tolist()
    chords.sort(key=lambda link: (weakness[link], depth[ends[link]].sum()))

    # A closed link has a huge slope. If it is in one loop only, that slope lies on the diagonal,
    # where it harms nothing. So where it can be done, no other loop may use a weak link.
    weak_links_are_private = not weakness[in_tree].any() and LEAKING not in weakness
    is_private = [bool(weak_links_are_private and weakness[link]) for link in chords]

    link_loops = _close_loops(root, pairs, tree, chords, is_private)
    link_paths = _paths_from_root(root, tree, held_nodes)
    chain, direction = _find_chains([*link_loops, *link_paths], len(pairs))

    def over_chains(links: Path) -> Path:
        return {int(chain[link]): sign * int(direction[link]) for link, sign in links.items()}

    loops = [over_chains(loop) for loop in link_loops]
    is_shareable = [
        not private and weakness[link] != LEAKING
        for link, private in zip(chords, is_private, strict=True)
    ]
    _shorten(loops, is_shareable)
    return Topology(
        tree=tree,
        loops=loops,
        paths=[over_chains(path) for path in link_paths],
        chain=chain,
        direction=direction,
        weak_links_are_private=weak_links_are_private,
    )


def _join(graph: _Graph, link: int, start: int, end: int) -> None:
    """Add a link to a graph, so that it can be followed either way."""
    graph[start].append((end, link, 1))
    graph[end].append((start, link, -1))


def _spanning_tree(
    root: int, pairs: list[list[int]], weakness: np.ndarray
) -> tuple[list[Branch], np.ndarray]:
    """Return a spanning tree, and each node's depth in it.

    The tree grows breadth first, and takes a weak link only when no other leads on.
    """
    graph: _Graph = [[] for _ in range(root + 1)]
    for link, (start, end) in enumerate(pairs):
        _join(graph, link, start, end)

    depth = np.full(root + 1, _UNREACHED)
    tree = []
    to_root = Branch(node=root, parent=-1, link=-1, sign=0, depth=0)
    frontier = [(FIRM, 0, to_root)]  # the firmest link comes first, and then the shallowest
    while frontier:
        _, distance, branch = heapq.heappop(frontier)
        if depth[branch.node] != _UNREACHED:
            continue
        depth[branch.node] = distance
        if branch is not to_root:
            tree.append(branch)
        for node, link, sign in graph[branch.node]:
            if depth[node] == _UNREACHED:
                onward = Branch(node, parent=branch.node, link=link, sign=sign, depth=distance + 1)
                heapq.heappush(frontier, (int(weakness[link]), onward.depth, onward))
    return tree, depth


def _close_loops(
    root: int, pairs: list[list[int]], tree: list[Branch], chords: list[int], is_private: list[bool]
) -> list[Path]:
    """Give each chord its shortest loop through the tree and the earlier chords, over links."""
    graph: _Graph = [[] for _ in range(root + 1)]
    for branch in tree:
        _join(graph, branch.link, *pairs[branch.link])
    loops = []
    for link, private in zip(chords, is_private, strict=True):
        start, end = pairs[link]
        loops.append({link: 1} | _shortest_path(graph, end, start))
        if not private:
            _join(graph, link, start, end)
    return loops


def _paths_from_root(root: int, tree: list[Branch], nodes: Sequence[int]) -> list[Path]:
    """Return the links of the tree that lead from the root to each of these nodes."""
    branch_above = {branch.node: branch for branch in tree}
    paths = []
    for node in nodes:
        path = {}
        while node != root:
            branch = branch_above[node]
            path[branch.link] = branch.sign
            node = branch.parent
        paths.append(path)
    return paths


class _Search:
    """A breadth-first search outwards from one node."""

    def __init__(self, graph: _Graph, origin: int) -> None:
        self.graph = graph
        self.came_from: dict[int, _Hop | None] = {origin: None}
        self.frontier = [origin]
        self.links_ahead = len(graph[origin])  # what the next widening must look at

    def widen(self) -> None:
        """Move the frontier one link further out."""
        reached = []
        for node in self.frontier:
            for neighbour, link, sign in self.graph[node]:
                if neighbour not in self.came_from:
                    self.came_from[neighbour] = (node, link, sign)
                    reached.append(neighbour)
        self.frontier = reached
        self.links_ahead = sum(len(self.graph[node]) for node in reached)

    def path_to(self, node: int) -> Path:
        """Return the links that lead from the origin to a node that has been reached."""
        path = {}
        while (hop := self.came_from[node]) is not None:
            node, link, sign = hop
            path[link] = sign
        return path


def _shortest_path(graph: _Graph, start: int, end: int) -> Path:
    """Return a path of the fewest links from `start` to `end`.

    It searches from both ends, always on the cheaper side, so that a root with very many links is
    seldom opened.
    """
    forward = _Search(graph, start)
    backward = _Search(graph, end)
    meeting = start if start == end else None
    while meeting is None:
        cheaper = forward if forward.links_ahead <= backward.links_ahead else backward
        other = backward if cheaper is forward else forward
        cheaper.widen()
        meeting = next((node for node in cheaper.frontier if node in other.came_from), None)
    onward = {link: -sign for link, sign in backward.path_to(meeting).items()}
    return forward.path_to(meeting) | onward


def _shorten(loops: list[Path], is_shareable: list[bool]) -> None:
    """Replace each loop by its sum with a neighbour, for as long as that leaves it fewer chains.

    Only a shareable loop is ever added to another.
    """
    shareable_through = defaultdict(set)  # chain -> the shareable loops that it is in
    for number, loop in enumerate(loops):
        if is_shareable[number]:
            for chain in loop:
                shareable_through[chain].add(number)

    for _ in range(_SHORTENING_PASSES):
        changed = False
        for number, loop in enumerate(loops):
            neighbours = set().union(*(shareable_through[chain] for chain in loop))
            for other in sorted(neighbours - {number}):
                if not _merge_if_shorter(loop, loops[other]):
                    continue
                changed = True
                if is_shareable[number]:
                    # The loop has lost each of these chains that it had, and gained the rest.
                    for chain in loops[other]:
                        shareable_through[chain] ^= {number}
        if not changed:
            return


def _merge_if_shorter(loop: Path, other: Path) -> bool:
    """Add or subtract `other` in place, if that cancels over half of it. Tell whether it did."""
    agreements = [sign * loop[chain] for chain, sign in other.items() if chain in loop]
    shares_most = 2 * len(agreements) > len(other)
    if not shares_most or len(set(agreements)) > 1:
        return False
    agreement = agreements[0]  # +1 if the two run the same way through the chains that they share
    for chain, sign in other.items():
        if chain in loop:
            del loop[chain]
        else:
            loop[chain] = -sign * agreement
    return True


def _find_chains(equations: list[Path], links: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the links that lie in the same loops and paths. Return each one's chain and direction.

    A chain points the way in which its first equation runs through it.
    """
    equations_of = defaultdict(list)  # link -> (equation, sign) for each that it is in
    for number, equation in enumerate(equations):
        for link, sign in equation.items():
            equations_of[link].append((number, sign))

    chain = np.full(links, NO_CHAIN)
    direction = np.ones(links, int)
    chain_with: dict[tuple[tuple[int, int], ...], int] = {}
    for link, its_equations in sorted(equations_of.items()):
        _, first_sign = its_equations[0]
        signature = tuple((number, sign * first_sign) for number, sign in its_equations)
        chain[link] = chain_with.setdefault(signature, len(chain_with))
        direction[link] = first_sign
    return chain, direction
