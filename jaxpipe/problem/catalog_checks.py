"""What can be wrong with a catalogue of sizes, and the signs that it is in the wrong units."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

from jaxpipe.network.model import Network
from jaxpipe.problem.catalog import sizes_of_diameter
from jaxpipe.problem.parts import Size

_LARGEST_VALUE = 1e15  # in SI units
_SMALLEST_POSITIVE_VALUE = 1e-12

# A middle diameter outside these suggests inches taken for millimetres, or the reverse.
_SMALLEST_USUAL_DIAMETER = 0.03  # m
_LARGEST_USUAL_DIAMETER = 5.0  # m
# So does one that is above this, and is also many times the network's widest pipe.
_LARGE_DIAMETER = 1.5  # m
_MANY_TIMES = 3

_BORE_SHARES = (0.4, 1.6)  # of the nominal diameter; no pipe's bore lies outside these
_FAR_LESS = 0.5  # of the cost of the next smaller size
_LOWEST_USUAL_RATING = 40.0  # m; a list with none as high may be in bar

# The lowest and highest, by head-loss formula. Darcy-Weisbach's are in metres.
_USUAL_ROUGHNESS = {"H-W": (20, 200), "D-W": (0, 0.02), "C-M": (0.004, 0.1)}


def size_causes(size: Size, earlier: Sequence[Size]) -> Iterator[str]:
    """Yield what is wrong with one row of a catalogue, given the rows above it."""
    for name, value in vars(size).items():
        if value is None or name == "product":
            continue
        is_cost = name in ("cost", "cleaning_cost")
        if not abs(value) < _LARGEST_VALUE:  # which NaN is not
            yield f"the {name} must be a finite number."
        elif is_cost and value < 0:
            yield f"the {name} must not be negative."
        elif not is_cost and value <= _SMALLEST_POSITIVE_VALUE:
            yield f"the {name} must be greater than zero."
    narrowest, widest = (share * size.diameter for share in _BORE_SHARES)
    if size.bore > 0 and size.diameter > 0 and not narrowest <= size.bore <= widest:
        yield "the internal_diameter is far from the diameter. State the unit of each."
    if any(_is_same_pipe(size, other) for other in sizes_of_diameter(earlier, size.diameter)):
        yield "this diameter is listed twice. Keep one row for it, or give each its own product."


def _is_same_pipe(first: Size, second: Size) -> bool:
    """Whether two sizes of one diameter differ in nothing but their prices."""
    properties = ("product", "bore", "roughness", "pressure_rating")
    return all(getattr(first, name) == getattr(second, name) for name in properties)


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

    ratings = [size.pressure_rating for size in sizes if size.pressure_rating is not None]
    if ratings and max(ratings) < _LOWEST_USUAL_RATING:
        yield (
            f"the pressure ratings of the catalogue '{name}' are read in"
            f" {network.units.pressure_name}, and are very low."
            " If they are in bar, head the column 'pressure_rating (bar)'."
        )
    if 0 < sum(size.internal_diameter is not None for size in sizes) < len(sizes):
        yield (
            f"some sizes of the catalogue '{name}' have no internal_diameter."
            " With those, the bore is the diameter."
        )
    yield from _falling_prices(name, sizes, network)


def _falling_prices(name: str, sizes: Sequence[Size], network: Network) -> Iterator[str]:
    """Yield a message if a size costs far less than the next smaller of the same product."""
    units = network.units
    in_order = sorted(sizes, key=lambda size: (size.product or "", size.diameter))
    for smaller, larger in pairwise(in_order):
        is_next = smaller.product == larger.product and smaller.diameter < larger.diameter
        if is_next and larger.cost < _FAR_LESS * smaller.cost:
            wide, narrow = (size.diameter / units.diameter for size in (larger, smaller))
            yield (
                f"in the catalogue '{name}', {wide:g} {units.diameter_name} costs"
                f" {larger.cost * units.length:g}, far less than the"
                f" {smaller.cost * units.length:g} of {narrow:g}. Check the prices."
            )
            return


def _suggests_other_units(middle: float, network: Network) -> bool:
    """Whether a catalogue's middle diameter, in m, is implausible for this network."""
    if not _SMALLEST_USUAL_DIAMETER <= middle <= _LARGEST_USUAL_DIAMETER:
        return True
    widest = max((pipe.diameter for pipe in network.pipes), default=0)
    has_real_diameters = widest > _SMALLEST_USUAL_DIAMETER  # and not only placeholders
    dwarfs_the_network = has_real_diameters and widest < middle / _MANY_TIMES
    return middle > _LARGE_DIAMETER and dwarfs_the_network
