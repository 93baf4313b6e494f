"""Smoothing kernels, each scaled to smooth as much as a Gaussian of the same bandwidth."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, ndtr

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest

# Canonical bandwidths, (R(K) / mu_2(K)^2)^(1/5). The paper has 1.8890 for the triangle, where 24^(1/5) is 1.8882.
_CANONICAL = {
    "gaussian": 0.7764,
    "uniform": 1.3510,
    "triangle": 1.8882,
    "epanechnikov": 1.7188,
    "quartic": 2.0362,
    "triweight": 2.3122,
}
# These are c * (1 - u^2)^power on [-1, 1].
_POLYNOMIAL = {"uniform": (0, 1 / 2), "epanechnikov": (1, 3 / 4), "quartic": (2, 15 / 16), "triweight": (3, 35 / 32)}
NAMES = tuple(_CANONICAL)


@dataclass(frozen=True)
class Kernel:
    name: str = "gaussian"

    def __post_init__(self) -> None:
        if self.name not in NAMES:
            raise InputError(f"No kernel is called {self.name!r}. {suggest(str(self.name), NAMES)}")

    @property
    def is_gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def stretch(self) -> float:
        return _CANONICAL[self.name] / _CANONICAL["gaussian"]

    @property
    def variance(self) -> float:
        if self.is_gaussian:
            return 1.0
        return self.stretch**2 / (6 if self.name == "triangle" else 2 * _POLYNOMIAL[self.name][0] + 3)

    def density(self, offsets: Floats) -> Floats:
        if self.is_gaussian:
            return np.exp(-0.5 * offsets * offsets) / np.sqrt(2 * np.pi)
        distance = np.abs(offsets) / self.stretch
        if self.name == "triangle":
            return np.maximum(1 - distance, 0) / self.stretch
        power, height = _POLYNOMIAL[self.name]
        return np.where(distance <= 1, height * (1 - distance**2) ** power, 0) / self.stretch

    def cdf(self, offsets: Floats) -> Floats:
        if self.is_gaussian:
            return ndtr(offsets)
        u = np.clip(offsets / self.stretch, -1, 1)
        if self.name == "triangle":
            return 0.5 + u - u * np.abs(u) / 2
        shape = _POLYNOMIAL[self.name][0] + 1
        return betainc(shape, shape, (u + 1) / 2)
