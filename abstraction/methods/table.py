"""The table of methods, which the study's schema, the command line and `compare` read."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from abstraction.discretise.abstraction import Abstraction
    from abstraction.methods.request import Request
    from abstraction.system.system import System


@dataclass(frozen=True)
class Method:
    """`module` has `build(request)`, and loads on first use. It can work from the `sources` that are listed.

    Unless it `has_kernel`, it gives a finished model. If it `fits_transitions`, they are all that it needs.
    To reach a width it tries from the `fewest_samples` up to the `most_samples`, unless the study names those.
    """

    module: str
    sources: tuple[str, ...]
    has_kernel: bool = True
    fits_transitions: bool = False
    fewest_samples: int = 500
    most_samples: int = 200_000

    @property
    def takes_samples(self) -> bool:
        return "simulator" in self.sources

    def source_in(self, system: "System") -> str | None:
        """The first of its sources that the system has. A log that the study prefers hides the simulator."""
        has = {
            "model": system.dynamics is not None,
            "recorded noise": system.recorded is not None,
            "log": system.from_log,
            "simulator": not system.from_log
            and bool(system.step or (system.dynamics and not system.uncertain) or system.drawn or system.additive),
        }
        return next((source for source in self.sources if has[source]), None)

    def samples(self, system: "System") -> bool:
        """Whether it goes by the steps of this system, and not by a stated mean."""
        return self.source_in(system) in ("log", "simulator")

    def build(self, request: "Request") -> "Abstraction":
        """An abstraction with a kernel that is yet to be discretised, or else with a finished model."""
        return import_module(self.module).build(request)


# `compare` writes their columns in this order, so a new one goes last.
METHODS = {
    "model": Method("abstraction.methods.model", ("model",)),
    "empirical": Method(
        "abstraction.methods.empirical",
        ("log", "simulator"),
        has_kernel=False,
        fewest_samples=100_000,
        most_samples=100_000_000,
    ),
    "npe": Method("abstraction.methods.npe.build", ("log", "simulator"), fits_transitions=True),
    "additive": Method(
        "abstraction.methods.additive.build",
        ("recorded noise", "simulator"),
        fewest_samples=2000,
        most_samples=10_000_000,
    ),
}
