"""What can be wrong with a catalogue of sizes, and the signs that it is in the wrong units."""

from collections.abc import Iterator, Sequence
from statistics import median

from jaxpipe.network.model import Network
from jaxpipe.problem.catalog import find_size
from jaxpipe.problem.parts import Size

_LARGEST_VALUE = 1e15  # in SI units
_SMALLEST_POSITIVE_VALUE = 1e-12

# A middle diameter outside these suggests inches taken for millimetres, or the reverse.
_SMALLEST_USUAL_DIAMETER = 0.03  # m
_LARGEST_USUAL_DIAMETER = 5.0  # m
# So does one that is above this, and is also many times the network's widest pipe.
_LARGE_DIAMETER = 1.5  # m
_MANY_TIMES = 3

# The lowest and highest, by head-loss formula. Darcy-Weisbach's are in metres.
_USUAL_ROUGHNESS = {"H-W": (20, 200), "D-W": (0, 0.02), "C-M": (0.004, 0.1)}


def size_causes(size: Size, earlier: Sequence[Size]) -> Iterator[str]:
    """Yield what is wrong with one row of a catalogue, given the rows above it."""
    for name, value in vars(size).items():
        if value is None:
            continue
        is_cost = name in ("cost", "cleaning_cost")
        if not abs(value) < _LARGEST_VALUE:  # which NaN is not
            yield f"the {name} must be a finite number."
        elif is_cost and value < 0:
            yield f"the {name} must not be negative."
        elif not is_cost and value <= _SMALLEST_POSITIVE_VALUE:
            yield f"the {name} must be greater than zero."
    if find_size(earlier, size.diameter):
        yield "this diameter is listed twice. Keep one row for it."


def catalog_warnings(name: str, sizes: Sequence[Size], network: Network) -> Iterator[str]:
    """Yield a message for each sign that a valid catalogue is not what its author meant."""
    middle = median(size.diameter for size in sizes)
    if _suggests_other_units(middle, network):
        shown = f"{middle / network.units.diameter:g} {network.units.diameter_name}"
        yield (
            f"the catalogue '{name}' may be in other units than the network:"
            f" its middle diameter is {shown}."
        )

    roughnesses = [size.roughness for size in sizes if size.roughness is not None]
    if 0 < len(roughnesses) < len(sizes):
        yield (
            f"some sizes of the catalogue '{name}' have no roughness."
            " With those, a pipe keeps its own."
        )

    lowest, highest = _USUAL_ROUGHNESS[network.headloss]
    if not all(lowest <= roughness <= highest for roughness in roughnesses):
        yield (
            f"the catalogue '{name}' has a roughness that is unusual for the network's formula,"
            f" {network.headloss}."
        )


def _suggests_other_units(middle: float, network: Network) -> bool:
    """Whether a catalogue's middle diameter, in m, is implausible for this network."""
    if not _SMALLEST_USUAL_DIAMETER <= middle <= _LARGEST_USUAL_DIAMETER:
        return True
    widest = max((pipe.diameter for pipe in network.pipes), default=0)
    has_real_diameters = widest > _SMALLEST_USUAL_DIAMETER  # and not only placeholders
    dwarfs_the_network = has_real_diameters and widest < middle / _MANY_TIMES
    return middle > _LARGE_DIAMETER and dwarfs_the_network
