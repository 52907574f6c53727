"""The cheapest pipes that keep a water network at pressure. All of the Python API is in SI units.

The names in `__all__` are the public interface; the submodules are not. Each loads on first use,
so that importing the package is quick and changes nothing global.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpipe.version import __version__

if TYPE_CHECKING:
    from jaxpipe.evaluation.design import Design as Design
    from jaxpipe.evaluation.evaluate import Evaluation as Evaluation
    from jaxpipe.evaluation.evaluate import evaluate as evaluate
    from jaxpipe.evaluation.relaxed import evaluate_continuous as evaluate_continuous
    from jaxpipe.hydraulics.system import Status as Status
    from jaxpipe.network.inp_reader import read_network as read_network
    from jaxpipe.network.model import Junction as Junction
    from jaxpipe.network.model import Network as Network
    from jaxpipe.network.model import Pipe as Pipe
    from jaxpipe.network.model import Pump as Pump
    from jaxpipe.network.model import Reservoir as Reservoir
    from jaxpipe.network.model import Tank as Tank
    from jaxpipe.network.model import Valve as Valve
    from jaxpipe.problem.csv_files import read_design as read_design
    from jaxpipe.problem.limits import Limits as Limits
    from jaxpipe.problem.parts import Case as Case
    from jaxpipe.problem.parts import Decision as Decision
    from jaxpipe.problem.parts import FireFlow as FireFlow
    from jaxpipe.problem.parts import Size as Size
    from jaxpipe.problem.parts import Uncertainty as Uncertainty
    from jaxpipe.problem.problem import Problem as Problem
    from jaxpipe.problem.problem_file import load_problem as load_problem
    from jaxpipe.problem.sweep_file import load_sweep as load_sweep
    from jaxpipe.reading.faults import InputError as InputError
    from jaxpipe.reading.faults import InputWarning as InputWarning
    from jaxpipe.report.arrays import to_arrays as to_arrays
    from jaxpipe.report.arrays import to_frame as to_frame
    from jaxpipe.report.figures.network_map import plot_network as plot_network
    from jaxpipe.report.figures.pictures import plot_method as plot_method
    from jaxpipe.report.files import save as save
    from jaxpipe.report.json_form import to_json as to_json
    from jaxpipe.runtime.session import Interrupted as Interrupted
    from jaxpipe.search.continuous.run import continuous as continuous
    from jaxpipe.search.design.run import design as design
    from jaxpipe.search.enumeration.run import enumerate as enumerate
    from jaxpipe.search.ga.operators import Operators as Operators
    from jaxpipe.search.ga.run import ga as ga
    from jaxpipe.search.ga.sweep import sweep as sweep
    from jaxpipe.search.pareto.run import pareto as pareto
    from jaxpipe.search.result import Result as Result
    from jaxpipe.studies.compare import compare as compare
    from jaxpipe.studies.simulate import simulate as simulate
    from jaxpipe.studies.starter import init as init

_MODULES = {
    "reading.faults": ("InputError", "InputWarning"),
    "network.model": ("Network", "Junction", "Reservoir", "Tank", "Pipe", "Pump", "Valve"),
    "network.inp_reader": ("read_network",),
    "problem.parts": ("Case", "Decision", "FireFlow", "Size", "Uncertainty"),
    "problem.limits": ("Limits",),
    "problem.problem": ("Problem",),
    "problem.problem_file": ("load_problem",),
    "problem.csv_files": ("read_design",),
    "hydraulics.system": ("Status",),
    "runtime.session": ("Interrupted",),
    "evaluation.evaluate": ("Evaluation", "evaluate"),
    "evaluation.relaxed": ("evaluate_continuous",),
    "evaluation.design": ("Design",),
    "search.result": ("Result",),
    "studies.simulate": ("simulate",),
    "search.ga.operators": ("Operators",),
    "search.ga.run": ("ga",),
    "search.enumeration.run": ("enumerate",),
    "search.continuous.run": ("continuous",),
    "search.design.run": ("design",),
    "search.pareto.run": ("pareto",),
    "search.ga.sweep": ("sweep",),
    "studies.compare": ("compare",),
    "problem.sweep_file": ("load_sweep",),
    "report.files": ("save",),
    "report.json_form": ("to_json",),
    "report.arrays": ("to_arrays", "to_frame"),
    "report.figures.network_map": ("plot_network",),
    "report.figures.pictures": ("plot_method",),
    "studies.starter": ("init",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxpipe' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxpipe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
