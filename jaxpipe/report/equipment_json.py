"""A design's pumps, tanks and valves as JSON, in the network file's units.

`problem/result_file.py` reads these keys back.
"""

from jaxpipe.evaluation.design import Design
from jaxpipe.problem.decisions.equipment_designs import PumpChoice
from jaxpipe.problem.equipment_table import equipment_rows
from jaxpipe.problem.problem import Problem
from jaxpipe.report.file_values import Json


def equipment_json(problem: Problem, design: Design) -> Json:
    """The keys `pumps`, `tanks` and `valves`, each by ID; or none, if only pipes are decided."""
    if not problem.decides_equipment:
        return {}
    form: Json = {
        "pumps": {name: _pump(choice) for name, choice in design.pumps.items()},
        "tanks": {},
        "valves": {},
    }
    for row in equipment_rows(problem, design.options):
        element, name = row.pop("element"), row.pop("id")
        if element != "pump":
            form[f"{element}s"][name] = row
        elif row.pop("action") == "trigger":
            form["pumps"][name]["trigger"] = row
    return form


def _pump(choice: PumpChoice) -> Json:
    form: Json = {"action": choice.action}
    if choice.model:
        form["model"] = choice.model.name
    if choice.duplicate:
        form["duplicate"] = choice.duplicate
    if choice.schedule:
        form |= {"schedule": list(choice.schedule), "step": choice.step}
    return form
