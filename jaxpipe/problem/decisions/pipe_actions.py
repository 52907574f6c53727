"""What each action does to a pipe."""

from dataclasses import replace

from jaxpipe.network.model import Pipe
from jaxpipe.problem.parts import Action, Size

# In the order that breaks ties between options of equal cost.
ACTIONS: tuple[Action, ...] = ("leave", "omit", "clean", "size", "duplicate")
ACTIONS_WITH_A_SIZE = ("size", "duplicate")  # each gives one option for every size
ACTIONS_WITH_A_CATALOG = ("clean", *ACTIONS_WITH_A_SIZE)


def apply_action(pipe: Pipe, action: Action, size: Size | None) -> tuple[Pipe, Pipe | None]:
    """The pipe as an action leaves it, and its duplicate, under the same ID, if it gains one.

    `size` is the size that is laid or, to clean a pipe, the catalogue's size of its diameter.
    """
    if action == "leave":
        return pipe, None
    if action == "omit":
        return replace(pipe, closed=True, leak_area=0.0, leak_growth=0.0), None

    assert size is not None
    roughness = pipe.roughness if size.roughness is None else size.roughness
    if action == "clean":
        return replace(pipe, roughness=roughness), None
    if action == "size":
        return replace(pipe, diameter=size.bore, roughness=roughness), None

    duplicate = Pipe(
        id=pipe.id,
        start=pipe.start,
        end=pipe.end,
        length=pipe.length,
        diameter=size.bore,
        roughness=roughness,
        check_valve=pipe.check_valve,
    )
    return pipe, duplicate
