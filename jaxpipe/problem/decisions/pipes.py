"""Decisions on pipes, resolved into variables with numbered options."""

from collections.abc import Iterable, Sequence

from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.catalog import same_diameter, size_to_clean, with_distinct_products
from jaxpipe.problem.decisions.pipe_actions import ACTIONS, ACTIONS_WITH_A_SIZE
from jaxpipe.problem.decisions.pipe_checks import check_cleanable, check_decision
from jaxpipe.problem.decisions.pipe_runs import runs_of
from jaxpipe.problem.decisions.variable import Option, Variable
from jaxpipe.problem.parts import Decision, Size


def pipe_variables(network: Network, decision: Decision, decided: set[str]) -> list[Variable]:
    """Check a decision and make its variables. `decided` has the earlier pipes, and gains these."""
    check_decision(network, decision, decided)
    pipes = _pipes_of(decision, network)
    if "clean" in decision.actions:
        check_cleanable(pipes, decision.catalog, network.units)
    return _variables_of(decision, pipes, network)


def duplicable_pipes(variables: Iterable[Variable]) -> set[str]:
    """The IDs of the pipes beside which some design lays a duplicate."""
    duplicable: set[str] = set()
    for variable in variables:
        if any(option.action == "duplicate" for option in variable.options):
            duplicable.update(pipe.id for pipe in variable.pipes)
    return duplicable


def _pipes_of(decision: Decision, network: Network) -> tuple[Pipe, ...]:
    if decision.pipes == "all":
        return tuple(network.pipes)
    return tuple(network.pipes[network.link_index[name]] for name in decision.pipes)


def _variables_of(decision: Decision, pipes: tuple[Pipe, ...], network: Network) -> list[Variable]:
    """One variable for each of a decision's pipes, for each run of them, or for them all."""
    if decision.group == "runs":
        groups = runs_of(pipes, network)
    else:
        groups = [pipes] if decision.group else [(pipe,) for pipe in pipes]
    catalog = with_distinct_products(decision.catalog, network)
    sizes = _sizes_on_offer(catalog, decision.diameters)
    return [
        Variable(pipes=group, options=_options(decision, group, sizes), catalog=catalog)
        for group in groups
    ]


def _sizes_on_offer(catalog: Sequence[Size], diameters: Sequence[float] | None) -> list[Size]:
    """The sizes that may be laid: the whole catalogue, unless `diameters` narrows it."""
    return [
        size
        for size in catalog
        if diameters is None or any(same_diameter(size.diameter, each) for each in diameters)
    ]


def _options(
    decision: Decision, pipes: Sequence[Pipe], sizes: Sequence[Size]
) -> tuple[Option, ...]:
    """The options for some pipes that are decided together, in the order of their numbers."""
    length = sum(pipe.length for pipe in pipes)
    options = []
    for action in set(decision.actions):
        if action in ACTIONS_WITH_A_SIZE:
            options += [Option(action, size, length * size.cost) for size in sizes]
        elif action == "clean":
            cost = sum(_cleaning_cost(pipe, decision.catalog) for pipe in pipes)
            options.append(Option(action, size=None, cost=cost))
        else:
            options.append(Option(action, size=None, cost=0.0))
    return tuple(sorted(options, key=_sort_key))


def _cleaning_cost(pipe: Pipe, catalog: Sequence[Size]) -> float:
    """The cost of cleaning the whole of a pipe that has passed `check_cleanable`."""
    size = size_to_clean(catalog, pipe.diameter)
    assert size is not None and size.cleaning_cost is not None
    return pipe.length * size.cleaning_cost


def _sort_key(option: Option) -> tuple[float, int, float, str]:
    """Order options by cost, then by action, then by diameter, then by product."""
    cost = float(f"{option.cost:.12g}")  # rounding must not break a tie
    size = option.size or Size(diameter=0.0, cost=0.0)
    return cost, ACTIONS.index(option.action), size.diameter, size.product or ""
