"""A network file's units, with EPANET's rounded factors, so that heads agree with EPANET's."""

from dataclasses import dataclass
from typing import Literal, cast

from jaxpipe.reading.faults import InputError, unknown

# What a limit can bound.
Quantity = Literal[
    "pressure", "head", "velocity", "headloss_gradient", "level", "starts", "diameter", "sizes"
]

FOOT = 0.3048  # m
INCH = 0.0254  # m
MILLIMETRE = 0.001  # m
CFS = 0.028317  # m3/s as EPANET rounds it; every flow unit is converted through it
HORSEPOWER = 745.7  # W
KILOWATT = 1000.0  # W
PSI_PER_FOOT = 0.4333  # of water

US_FLOWS_PER_CFS = {
    "CFS": 1.0,  # cubic feet per second
    "GPM": 448.831,  # US gallons per minute
    "MGD": 0.64632,  # million US gallons per day
    "IMGD": 0.5382,  # million imperial gallons per day
    "AFD": 1.9837,  # acre-feet per day
}
SI_FLOWS_PER_CFS = {
    "LPS": 28.317,  # litres per second
    "LPM": 1699.0,  # litres per minute
    "MLD": 2.4466,  # megalitres per day
    "CMH": 101.94,  # cubic metres per hour
    "CMD": 2446.6,  # cubic metres per day
    "CMS": CFS,  # cubic metres per second
}
FLOWS_PER_CFS = US_FLOWS_PER_CFS | SI_FLOWS_PER_CFS
PRESSURES_PER_PSI = {"psi": 1.0, "kPa": 6.895, "bar": 0.068948}
PRESSURE_UNITS = ("m", "ft", *PRESSURES_PER_PSI)


@dataclass(frozen=True)
class Units:
    """The units of files and reports. As in EPANET, the flow unit decides all but pressure's.

    Each number is the SI value of one such unit: multiply by it to read, and divide to write.
    """

    flow_name: str = "LPS"
    pressure_name: str = "m"
    specific_gravity: float = 1.0  # of the fluid; it turns psi, kPa and bar into head

    def __post_init__(self) -> None:
        if self.flow_name not in FLOWS_PER_CFS:
            raise InputError(unknown("flow unit", self.flow_name, FLOWS_PER_CFS))
        if self.pressure_name not in PRESSURE_UNITS:
            raise InputError(unknown("pressure unit", self.pressure_name, PRESSURE_UNITS))

    @property
    def metric(self) -> bool:
        """Whether the units are metric, and not US customary."""
        return self.flow_name in SI_FLOWS_PER_CFS

    @property
    def length_name(self) -> str:
        """The name of the unit of length, elevation and head."""
        return "m" if self.metric else "ft"

    @property
    def diameter_name(self) -> str:
        """The name of the unit of a pipe's or valve's diameter."""
        return "mm" if self.metric else "in"

    @property
    def flow(self) -> float:
        """One unit of flow, in m3/s."""
        return CFS / FLOWS_PER_CFS[self.flow_name]

    @property
    def length(self) -> float:
        """One unit of length, elevation or head, in m; also one unit of velocity, in m/s."""
        return 1.0 if self.metric else FOOT

    @property
    def diameter(self) -> float:
        """One unit of a pipe's or valve's diameter, in m."""
        return MILLIMETRE if self.metric else INCH

    @property
    def power(self) -> float:
        """One unit of a pump's power, in W."""
        return KILOWATT if self.metric else HORSEPOWER

    @property
    def psi(self) -> float:
        """One pound per square inch, in metres of head of this fluid."""
        return FOOT / (PSI_PER_FOOT * self.specific_gravity)

    @property
    def pressure(self) -> float:
        """One unit of pressure, in metres of head."""
        if self.pressure_name in PRESSURES_PER_PSI:
            return self.psi / PRESSURES_PER_PSI[self.pressure_name]
        return 1.0 if self.pressure_name == "m" else FOOT

    def roughness(self, headloss: str) -> float:
        """One unit of roughness under a head-loss formula.

        Only Darcy-Weisbach's is a length, in millimetres or thousandths of a foot.
        """
        return self.length / 1000 if headloss == "D-W" else 1.0

    def of_quantity(self, quantity: Quantity) -> tuple[float, str]:
        """The SI value and the name of the unit in which a quantity is stated."""
        by_quantity = {
            "pressure": (self.pressure, self.pressure_name),
            "head": (self.length, self.length_name),
            "velocity": (self.length, f"{self.length_name}/s"),
            "headloss_gradient": (1.0, f"{self.length_name}/1000 {self.length_name}"),
            "level": (self.length, self.length_name),
            "starts": (1.0, "starts"),
            "diameter": (self.diameter, self.diameter_name),
            "sizes": (1.0, "sizes"),
        }
        return by_quantity[quantity]

    def of_limit(self, limit: str) -> tuple[float, str]:
        """The SI value and the name of the unit of a limit, such as "min_pressure".

        This is part of the released interface. The package itself uses `of_quantity`.
        """
        quantity = limit.removeprefix("min_").removeprefix("max_")
        return self.of_quantity(cast(Quantity, quantity))


def from_si(value: float, unit: float) -> float:
    """Convert a stated value back to its own unit, without the round trip's last-digit noise."""
    return float(f"{value / unit:.12g}")
