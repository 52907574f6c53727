"""A WNTR model as the .inp text that WNTR would give to EPANET, and what that text would lose.

WNTR is not imported until a caller gives one of its models, and so has imported it already.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpipe.reading.faults import InputError, listed
from jaxpipe.reading.text import TextFile, decoded

_NAME = Path("<WNTR model>")
_TIME_STAMP = b"; Created:"
_WRITTEN_ACTIONS = ("status", "setting", "base_speed")
# By the type of a node: what a simple control may read there.
_WRITTEN_READINGS = {"Tank": ("level", "pressure"), "Junction": ("pressure",)}


def is_wntr_model(subject: object) -> bool:
    """Whether this is a `wntr.network.WaterNetworkModel`."""
    module = sys.modules.get("wntr.network")
    return module is not None and isinstance(subject, module.WaterNetworkModel)


def inp_text(model: Any) -> TextFile:
    """A model as it is now, in its own units. Raises an InputError for what EPANET lacks."""
    from wntr.epanet import InpFile

    if faults := list(_losses(model)):
        raise InputError(*faults)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.inp"
        try:
            InpFile().write(str(path), model, units=model.options.hydraulic.inpfile_units)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"WNTR cannot write this model for EPANET: {error}") from None
        lines = path.read_bytes().splitlines(keepends=True)
    # Without its time stamp, the same model gives the same text.
    return decoded(b"".join(line for line in lines if not line.startswith(_TIME_STAMP)), _NAME)


def _losses(model: Any) -> Iterator[str]:
    """A message for each kind of thing that only WNTR's own simulator has."""
    if leaking := [name for name, node in model.nodes() if getattr(node, "_leak", False)]:
        yield (
            f"the WNTR model has leaks at {listed(leaking)}, which EPANET does not."
            " Remove them, and give each junction an emitter_coefficient."
        )
    if model.options.hydraulic.demand_model in ("PDA", "PDD"):
        fields = ("minimum_pressure", "required_pressure", "pressure_exponent")
        own = [
            name
            for name, junction in model.junctions()
            for field in fields
            if getattr(junction, field) not in (None, getattr(model.options.hydraulic, field))
        ]
        if own:
            yield (
                f"in the WNTR model, {listed(list(dict.fromkeys(own)))} have pressure-driven"
                " demands of their own, which EPANET does not. Set them in options.hydraulic."
            )
    if model.options.time.pattern_interpolation:
        yield (
            "the WNTR model interpolates its patterns, which EPANET does not."
            " Set options.time.pattern_interpolation to False."
        )
    unwritten = [name for name, control in model.controls() if not _is_written(control)]
    if unwritten and not leaking:  # each leak has controls of its own
        yield (
            f"the WNTR model's controls {listed(unwritten)} have no form in EPANET. A control may"
            " set a link's status, setting or speed, by a time, a tank's level or a pressure."
        )


def _is_written(control: Any) -> bool:
    """Whether the text has a control as it is. WNTR drops or misreads the others in silence."""
    from wntr.network import Control, Link
    from wntr.network.controls import SimTimeCondition, TimeOfDayCondition, ValueCondition

    targets = [action.target() for action in control.actions()]
    if not all(isinstance(link, Link) and field in _WRITTEN_ACTIONS for link, field in targets):
        return False
    if not isinstance(control, Control):
        return True  # a rule, which WNTR writes whole or else refuses
    condition = control.condition
    if isinstance(condition, ValueCondition):
        node_type = getattr(condition._source_obj, "node_type", "")
        return condition._source_attr in _WRITTEN_READINGS.get(node_type, ())
    if isinstance(condition, SimTimeCondition):
        return not condition._repeat
    return isinstance(condition, TimeOfDayCondition)
