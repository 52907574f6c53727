"""Whether a schedule still holds when its run takes shorter steps.

EPANET holds the flows for a whole step, and looks at the limits only between steps. A search finds
the schedules that make the most of that, such as one that stops a pump just after a look.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.period.extremes import margins_in, readings
from jaxpipe.evaluation.period.record import Record, record_in, record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.over_time import longest_step
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.decisions.equipment import schedule_columns
from jaxpipe.problem.decisions.equipment_designs import designed_cases
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import MINUTE, hours_and_minutes
from jaxpipe.runtime.devices import to_device

_TIMES_FINER = 10
_MOST_CASES = 4  # the first so many runs are taken again
_NEGLIGIBLE = 1e-3  # m


def caution_of_finer_steps(problem: Problem, design: Sequence[int]) -> Iterator[str]:
    """Yield a sentence if a design on a schedule holds at the file's step, but not at a tenth."""
    own_step = longest_step(problem.solved_network)
    step = max(own_step // _TIMES_FINER, MINUTE)
    if step >= own_step or not schedule_columns(problem.variables):
        return
    preparation = prepare(problem)
    model = preparation.hurried(preparation.model(exact=True), patience=_TIMES_FINER)
    assert model.timeline
    steps = model.timeline.steps._replace(longest=to_device(np.array(step, np.int32), np.int32))
    model = replace(model, timeline=replace(model.timeline, steps=steps))

    runs = [(n, case) for n, case in enumerate(designed_cases(problem, design)) if case.period]
    for number, case in runs[:_MOST_CASES]:
        if not holds(record_of(problem, design, number).end.margins.slack):
            continue
        record, _ = record_in(problem, model, np.array([design]), number)
        if failure := _failure(problem, case, record):
            yield (
                f"the schedule holds at the file's step of {hours_and_minutes(own_step)}, but not"
                f" at a finer one. With steps of {hours_and_minutes(step)}, {failure} in the case"
                f" '{case.name}'. Shorten the hydraulic step in [TIMES], and design again."
            )
            return


def _failure(problem: Problem, case: LoadCase, record: Record) -> str | None:
    """A run's worst breach of a limit in words, if it has one that matters."""
    status = record.end.margins.status
    if status == Status.CUT_OFF:
        return "a demand is cut off"
    if not record.notable or status not in (Status.CONVERGED, Status.STEP_LIMIT):
        return "the run fails"

    numbering = prepare(problem).numbering
    margins = {name: margins_in(numbering, record, case, name) for name in LIMIT_KINDS}
    name = min(margins, key=lambda name: margins[name].min(initial=np.inf))
    if margins[name].min(initial=np.inf) > -_NEGLIGIBLE:
        return None
    kind = LIMIT_KINDS[name]
    values, rows = readings(numbering, record, kind)
    solve, place = np.unravel_index(margins[name].argmin(), values.shape)
    unit, unit_name = kind.unit(problem.network.units)
    miss = abs(values[solve, place] - case.limits[name][rows[place]]) / unit
    element = kind.elements(numbering.network)[rows[place]]
    return (
        f"{kind.element} {element.id} misses {name} by {f'{miss:.3g} {unit_name}'.strip()}"
        f" at {hours_and_minutes(record.notable.time[solve])}"
    )
