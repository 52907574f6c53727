"""A network file's units, with EPANET's rounded factors, so that heads agree with EPANET's."""

from dataclasses import dataclass
from typing import Literal, cast

from jaxpipe.reading.faults import InputError, unknown

Quantity = Literal["pressure", "head", "velocity", "headloss_gradient"]

FOOT = 0.3048
INCH = 0.0254
CFS = 0.028317  # m3/s as EPANET rounds it; every flow unit is converted through it
HORSEPOWER = 745.7  # W
PSI_PER_FOOT = 0.4333

US_FLOWS_PER_CFS = {"CFS": 1.0, "GPM": 448.831, "MGD": 0.64632, "IMGD": 0.5382, "AFD": 1.9837}
SI_FLOWS_PER_CFS = {
    "LPS": 28.317,
    "LPM": 1699.0,
    "MLD": 2.4466,
    "CMH": 101.94,
    "CMD": 2446.6,
    "CMS": CFS,
}
FLOWS_PER_CFS = US_FLOWS_PER_CFS | SI_FLOWS_PER_CFS
PRESSURES_PER_PSI = {"psi": 1.0, "kPa": 6.895, "bar": 0.068948}
PRESSURE_UNITS = ("m", "ft", *PRESSURES_PER_PSI)


@dataclass(frozen=True)
class Units:
    """The units of files and reports. Each property is the SI value of one such unit."""

    flow_name: str = "LPS"
    pressure_name: str = "m"
    specific_gravity: float = 1.0

    def __post_init__(self) -> None:
        if self.flow_name not in FLOWS_PER_CFS:
            raise InputError(unknown("flow unit", self.flow_name, FLOWS_PER_CFS))
        if self.pressure_name not in PRESSURE_UNITS:
            raise InputError(unknown("pressure unit", self.pressure_name, PRESSURE_UNITS))

    @property
    def metric(self) -> bool:
        return self.flow_name in SI_FLOWS_PER_CFS

    @property
    def length_name(self) -> str:
        return "m" if self.metric else "ft"

    @property
    def diameter_name(self) -> str:
        return "mm" if self.metric else "in"

    @property
    def flow(self) -> float:
        return CFS / FLOWS_PER_CFS[self.flow_name]

    @property
    def length(self) -> float:
        """Also of elevation, head and velocity."""
        return 1.0 if self.metric else FOOT

    @property
    def diameter(self) -> float:
        return 0.001 if self.metric else INCH

    @property
    def power(self) -> float:
        return 1000.0 if self.metric else HORSEPOWER

    @property
    def psi(self) -> float:
        """Metres of head."""
        return FOOT / (PSI_PER_FOOT * self.specific_gravity)

    @property
    def pressure(self) -> float:
        """Metres of head."""
        if self.pressure_name in PRESSURES_PER_PSI:
            return self.psi / PRESSURES_PER_PSI[self.pressure_name]
        return 1.0 if self.pressure_name == "m" else FOOT

    def roughness(self, headloss: str) -> float:
        """Only Darcy-Weisbach's roughness is a length."""
        return self.length / 1000 if headloss == "D-W" else 1.0

    def of_quantity(self, quantity: Quantity) -> tuple[float, str]:
        """The SI value and the name of the unit in which a quantity is stated."""
        return {
            "pressure": (self.pressure, self.pressure_name),
            "head": (self.length, self.length_name),
            "velocity": (self.length, f"{self.length_name}/s"),
            "headloss_gradient": (1.0, f"{self.length_name}/1000 {self.length_name}"),
        }[quantity]

    def of_limit(self, limit: str) -> tuple[float, str]:
        """As `of_quantity`, from a limit's name. It is part of the released interface."""
        quantity = limit.removeprefix("min_").removeprefix("max_")
        return self.of_quantity(cast(Quantity, quantity))


def from_si(value: float, unit: float) -> float:
    """A stated value back in its own unit, without the round trip's last-digit noise."""
    return float(f"{value / unit:.12g}")
