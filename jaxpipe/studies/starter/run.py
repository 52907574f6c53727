"""`init`: a commented problem file and an example price list for a network, ready to run."""

import os
import warnings
from pathlib import Path

from jaxpipe.network.inp_reader import read_network
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import changes_with_time
from jaxpipe.problem.limits import Limits
from jaxpipe.problem.parts import Size
from jaxpipe.reading.clock import DAY
from jaxpipe.reading.faults import Fault, Faults, InputError, InputWarning
from jaxpipe.runtime.writing import check_folder, write_files
from jaxpipe.studies.starter.limits import limits_at_start, limits_over_time
from jaxpipe.studies.starter.prices import example_sizes, without_unused_small_sizes
from jaxpipe.studies.starter.text import prices_text, problem_text

_PROBLEM_FILE = "problem.toml"
_PRICES_FILE = "example_prices.csv"


def init(
    network: str | os.PathLike[str], folder: str | os.PathLike[str] = ".", *, instant: bool = False
) -> Path:
    """Write problem.toml and example_prices.csv for an .inp file, and return the path of the first.

    It replaces no file. The limits that it writes are such that some design meets them: over a day
    if the network changes with time. With `instant` there is only a minimum pressure, at time 0.
    """
    folder = Path(folder)
    source = Path(network)
    _require_free_names(folder)
    model = read_network(source)
    if not model.pipes:
        raise InputError(Fault("the network has no pipes to size.", source))

    sizes = example_sizes(model)
    limits = None
    why_no_day = None
    if changes_with_time(model) and not instant:
        sizes = without_unused_small_sizes(model, sizes)
        limits, why_no_day = _limits_over_a_day(model, sizes)
    over_a_day = limits is not None
    limits = limits or limits_at_start(model, sizes, with_maxima=not instant)
    if limits is None:
        raise InputError(
            "the network does not solve, whatever its pipe sizes. "
            "Run jaxpipe simulate on it to see why."
        )
    if why_no_day:
        Faults(source).warn(
            f"the problem checks only time 0, since the network cannot be run for a day:"
            f" {why_no_day} To see more, run jaxpipe simulate on it with --duration 24:00."
        )

    text = problem_text(model, limits, over_a_day=over_a_day, source=source, folder=folder)
    contents = {
        _PROBLEM_FILE: text.encode(errors="surrogateescape"),  # a path need not be UTF-8
        _PRICES_FILE: prices_text(model, sizes).encode(),
    }
    write_files(folder, contents)
    return folder / _PROBLEM_FILE


def _limits_over_a_day(network: Network, sizes: list[Size]) -> tuple[Limits | None, str | None]:
    """Limits that a design meets for 24 hours, or else the reason why there are none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # of problems that the user never sees
            limits = limits_over_time(network, sizes, DAY)
    except InputError as error:
        return None, str(error.faults[0])
    if limits is None:
        return None, "with its own pipes or the largest, a solve fails or a demand is cut off."
    return limits, None


def _require_free_names(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or that has one of the two files already."""
    names = (_PROBLEM_FILE, _PRICES_FILE)
    check_folder(folder, names, inputs=())
    for name in names:
        if os.path.lexists(folder / name):
            message = "this file exists already. Move it, or choose another folder with --out."
            raise InputError(Fault(message, folder / name))
