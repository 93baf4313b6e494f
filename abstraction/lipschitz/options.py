"""What a study says about estimating its Lipschitz constant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError


@dataclass(frozen=True)
class Options:
    """The keys of [lipschitz], with boxes of shape (axes, 2) and axes by number."""

    samples: int
    repeats: int | None
    states: Floats
    next_states: Floats
    edges: str | None = None
    density_bound: float | None = None
    third_derivative_bound: float | None = None
    bandwidth_scale: Floats | None = None
    depends_on: Mapping[int, Sequence[int]] | None = None

    def require_covering(self, domain: Floats) -> None:
        for key, box in (("state", self.states), ("next_state", self.next_states)):
            if box.shape != domain.shape or (box[:, 0] > domain[:, 0]).any() or (box[:, 1] < domain[:, 1]).any():
                raise InputError(f"lipschitz.{key} leaves out part of the domain, so the constant says nothing there.")
