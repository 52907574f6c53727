"""The table of search methods, which the command line and `compare` follow.

To add a method, give it a folder here, a row in `METHODS`, and its public name in
`jaxpipe/__init__.pyi`. The row makes its command. Only a method with flags of its own needs more:
it declares those in `cli/main.py`.

This module imports no method, and so no JAX: `jaxpipe --help` reads it, and must stay quick.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxpipe.search.result import Result


@dataclass(frozen=True, kw_only=True)
class Method:
    """One search method: where it is, what it can do, and how its command describes it.

    Its function takes a problem and the keywords `time_limit`, `progress` and `checkpoint`, and
    returns a `Result`.
    """

    name: str  # as a user types it, for the command and for `compare`
    function: str  # "module:name"
    summary: str  # the first line of the command's help
    details: str = ""  # the rest of that help
    example: str = ""  # a command line, shown under the help
    has_command: bool = True
    takes_seed: bool = True  # whether the function has the keyword `seed`
    takes_evaluations: bool = False  # whether it has the keyword `evaluations`, a budget
    # On several hosts, it must agree on any clock but its `Session`'s through `hosts.from_all`.
    on_several_hosts: bool = False
    in_compare: bool = False  # whether `compare` can be asked to run it

    def load(self) -> Callable[..., "Result"]:
        """Import the method, and JAX with it, and return its function."""
        return pkgutil.resolve_name(self.function)


# Messages list the methods in this order.
METHODS = (
    Method(
        name="ga",
        function="jaxpipe.search.ga.run:ga",
        summary="Run the genetic algorithm of Simpson, Dandy and Murphy (1994).",
        example="jaxpipe ga hanoi --population 1000 --runs 4 --out results",
        on_several_hosts=True,
        in_compare=True,
    ),
    Method(
        name="sweep",
        function="jaxpipe.search.ga.sweep:sweep",
        summary="Run many settings of the genetic algorithm, many seeds each.",
        details=(
            "SWEEP is a sweep file, or one of table-9, table-10 and table-11. "
            "--out also writes sweep.csv."
        ),
        example="jaxpipe sweep table-11 --runs 20 --out results",
        on_several_hosts=True,
    ),
    Method(
        name="enumerate",
        function="jaxpipe.search.enumeration.run:enumerate",
        summary="Cover every design, and prove which are the cheapest.",
        example="jaxpipe enumerate gessler --top 38",
        takes_seed=False,
        on_several_hosts=True,
        in_compare=True,
    ),
    Method(
        name="continuous",
        function="jaxpipe.search.continuous.run:continuous",
        summary="Follow exact gradients on diameters, then round to real sizes.",
        example="jaxpipe continuous balerma --out results",
        in_compare=True,
    ),
    Method(
        name="greedy",
        function="jaxpipe.search.greedy:greedy",
        summary="From the cheapest design, enlarge the pipe with the steepest head loss.",
        has_command=False,
        takes_seed=False,
        in_compare=True,
    ),
    Method(
        name="design",
        function="jaxpipe.search.design.run:design",
        summary="Find the cheapest design, with nothing to tune.",
        details="With --time-limit it uses the time. Without, it stops once it no longer improves.",
        example="jaxpipe design hanoi --time-limit 20 --out results",
        takes_evaluations=True,
        on_several_hosts=True,
        in_compare=True,
    ),
    Method(
        name="split",
        function="jaxpipe.search.split.run:split",
        summary="Find the cheapest design in which a pipe may be laid in two sizes.",
        details="It starts from the answer of design, and is never dearer than that.",
        example="jaxpipe split village-200 --min-length 12 --out results",
        in_compare=True,
    ),
    Method(
        name="pareto",
        function="jaxpipe.search.pareto.run:pareto",
        summary="Find the front of cost against network resilience.",
        details=(
            "--out also writes front.csv. "
            "To write out one point, give simulate --design result.json and its --rank."
        ),
        example="jaxpipe pareto hanoi --time-limit 60 --out results",
        takes_evaluations=True,
        on_several_hosts=True,
    ),
)

BY_NAME = {method.name: method for method in METHODS}
IN_COMPARE = tuple(method.name for method in METHODS if method.in_compare)
# A released default, and part of a comparison's checkpoint. A new method does not join it.
COMPARED_BY_DEFAULT = ("ga", "enumerate", "continuous", "greedy", "design")
ON_SEVERAL_HOSTS = tuple(method.name for method in METHODS if method.on_several_hosts)
