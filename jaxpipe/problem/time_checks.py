"""What can be wrong in how a problem's cases, limits and decisions go with time."""

from collections.abc import Sequence

from jaxpipe.network.model import Network
from jaxpipe.network.over_time import check_over_time, premises
from jaxpipe.problem.limits import LIMIT_KINDS, Limits, stated_over_time
from jaxpipe.problem.parts import Case, Decision, EnergyCost
from jaxpipe.problem.periods import check_period
from jaxpipe.reading.faults import FAULTS_SHOWN, Faults, Key, listed


def check_time(
    network: Network,
    faults: Faults,
    *,
    decisions: Sequence[Decision],
    limits: Limits,
    cases: Sequence[Case],
) -> None:
    """Add to `faults` what keeps the cases that have a duration from being run.

    It is a fault too if a limit that needs a run has none.
    """
    has_run = any(case.duration is not None for case in cases)
    if has_run:
        found_before = len(faults.found)
        check_over_time(network, faults)
        if len(faults.found) > found_before:
            return
        _check_omitted_pipes(network, decisions, faults)
    else:
        _warn_of_what_only_a_run_uses(network)

    _check_limits_apply(network, limits, faults, key=("limits",), has_run=has_run)
    for index, case in enumerate(cases):
        key = ("cases", index)
        is_run = case.duration is not None
        check_period(network, case, faults, key)
        if case.time and not is_run and (network.tanks or network.rules):
            faults.warn(
                "at a later time the tanks are still at their initial level and no rule has acted,"
                " unlike in EPANET's run. To follow them, give a duration in place of the time."
            )
        _check_limits_apply(network, case.limits, faults, key=(*key, "limits"), has_run=is_run)


def check_needs_no_day(
    decisions: Sequence[Decision], energy: EnergyCost | None, faults: Faults
) -> None:
    """For a problem in which no time passes, add a fault at the first thing that needs some."""
    needs: list[tuple[str, Key]] = [
        (f"a {decision.operation}", ("decisions", index, "actions"))
        for index, decision in enumerate(decisions)
        if decision.operation
    ]
    needs += [("energy", ("energy",))] if energy else []
    for what, key in needs[:1]:
        cause = f"{what} needs a day to run in, and no case has a duration."
        faults.add(f'{cause} Add a [[cases]] table with duration = "24:00".', key=key)


def _check_limits_apply(
    network: Network, limits: Limits, faults: Faults, *, key: Key, has_run: bool
) -> None:
    """Check that each limit on tanks or pumps has a run, and warn if it has no tank or pump."""
    for name in stated_over_time(limits):
        kind = LIMIT_KINDS[name.removesuffix("_at")]
        if not has_run:
            message = f'{name} applies only in a run over time. Give a case duration = "24:00".'
            faults.add(message, key=(*key, name))
        elif not kind.elements(network):
            faults.warn(f"{name} limits nothing, since the network has no {kind.element}.")


def _check_omitted_pipes(network: Network, decisions: Sequence[Decision], faults: Faults) -> None:
    """Refuse to omit a pipe whose status a rule reads. `pipe_checks` has those that it acts on."""
    named = {premise.id for premise in premises(network) if premise.reading == "status"}
    for index, decision in enumerate(decisions):
        pipes = [pipe.id for pipe in network.pipes] if decision.pipes == "all" else decision.pipes
        read_by_rules = [pipe for pipe in pipes if pipe in named]
        if read_by_rules and "omit" in decision.actions:
            message = (
                f"a control or a rule names pipe {listed(read_by_rules)}, so in a run over time it"
                " cannot be omitted. Give it a decision without omit."
            )
            faults.add(message, key=("decisions", index, "actions"))


def _warn_of_what_only_a_run_uses(network: Network) -> None:
    """Say that an instant takes no account of rules, nor of the rows that could not be read."""
    for fault in network.unread[:FAULTS_SHOWN]:
        message = f"{fault.message} Only a run over time needs this."
        Faults(fault.path).warn(message, fault.line)
    if network.rules:
        Faults(network.file.path if network.file else None).warn(
            "[RULES] are not applied at an instant. They act in a case that has a duration."
        )
