"""A problem's decisions, checked and resolved into its variables."""

from collections.abc import Sequence

from jaxpipe.network.model import Network
from jaxpipe.problem.decisions import equipment_checks
from jaxpipe.problem.decisions.equipment import equipment_variables
from jaxpipe.problem.decisions.pipes import pipe_variables
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.parts import Decision
from jaxpipe.reading.faults import Faults


def resolve_decisions(
    network: Network, decisions: Sequence[Decision], faults: Faults, *, longest_run: int
) -> tuple[Variable, ...]:
    """Make the variables of all the decisions, in order. A bad decision adds to `faults`.

    `longest_run` is the duration of the longest load case, in seconds.
    """
    variables: list[Variable] = []
    decided_pipes: set[str] = set()
    decided_equipment: equipment_checks.Decided = set()
    found_before = len(faults.found)
    for index, decision in enumerate(decisions):
        with faults.at(key=("decisions", index)):
            equipment_checks.check_keys(decision)
            if decision.element == "pipe":
                variables += pipe_variables(network, decision, decided_pipes)
                continue
            equipment_checks.check_equipment_decision(network, decision, decided_equipment)
            variables += equipment_variables(decision, network, longest_run)

    # A trigger's levels depend on the decision on its tank, so all must be sound first.
    if len(faults.found) == found_before:
        for index, decision in enumerate(decisions):
            if "trigger" in decision.actions:
                with faults.at(key=("decisions", index)):
                    equipment_checks.check_trigger_levels(decision, network, decisions)
    return tuple(variables)
