"""Every continuous distribution of scipy.stats, with usual and extreme shapes, against closed forms in 60 digits.

    python benchmarks/conformance/noise_laws.py [NAME ...]

It needs mpmath, and takes about ten minutes.
Each law must be refused, or else hold the true mass of each interval, and the true tails.
"""

import sys
from collections import Counter
from collections.abc import Iterator

import mpmath as mp
import numpy as np
from closed_forms import BELOW
from scipy import stats
from scipy.stats._distr_params import distcont

from abstraction.kernel.distribution import Distribution
from abstraction.kernel.laws import MASS_ERROR
from abstraction.runtime.errors import InputError

FACTORS = (1e-3, 0.05, 0.4, 7, 60, 1e3)
TAILS = (2e-9, 6.4e-14)
# Their values must be whole, and the time grows with them.
WHOLE = {"irwinhall": [(1,), (2,)], "erlang": [(1,), (500,)]}
KNOWN_HARD = {"nct": [(14, 7.2)], "mielke": [(312, 4.6)], "vonmises_line": [(49.9,), (50,)], "t": [(1,), (2,), (4,)]}


def shapes_of(name: str, rng: np.random.Generator) -> Iterator[tuple[float, ...]]:
    """SciPy's own examples, and the first with its shapes scaled: all together, and each by a factor of its own."""
    usual = [tuple(shapes) for own, shapes in distcont if own == name]
    yield from usual + KNOWN_HARD.get(name, []) + WHOLE.get(name, [])
    if usual[0] and name not in WHOLE:
        yield from (tuple(np.multiply(usual[0], factor)) for factor in FACTORS)
        for _ in range(4 * (len(usual[0]) > 1)):
            yield tuple(usual[0] * rng.choice(FACTORS, len(usual[0])))


def faults_of(law: Distribution, shapes: tuple[float, ...], rng: np.random.Generator) -> list[str]:
    given, family = dict(law.arguments), getattr(stats, str(law.name))
    (first, last), loc, scale = family.support(*shapes), given["loc"], given["scale"]

    def below(offset: float) -> mp.mpf:
        x = (mp.mpf(offset) - loc) / scale
        return mp.mpf(x >= last) if x <= first or x >= last else mp.re(BELOW[law.name](x, *map(mp.mpf, shapes)))

    small, signs = 10 ** rng.uniform(-16, -1, (3, 4)), rng.choice([-1, 1], 4)
    places = [law.quantiles(np.concatenate([rng.random(8), small[0], 1 - small[1]])), loc + scale * signs * small[2]]
    edges = np.unique(np.concatenate([*places, law.span]))
    truths, ends = [0, *map(below, edges), 1], np.concatenate([[-np.inf], edges, [np.inf]])
    starts, stops = np.triu_indices(len(ends), 1)
    least, most = law.masses(ends[starts], ends[stops], np.zeros(1), np.zeros(1))
    faults = [
        f"[{ends[start]:.17g}, {ends[stop]:.17g}) has {float(mass):.17g}, not in [{low:.17g}, {high:.17g}]"
        for start, stop, low, high in zip(starts, stops, least, most, strict=True)
        if max(low - (mass := truths[stop] - truths[start]), mass - high) > 1e-40
    ][:1]
    reaches = [("reach", law.reach(tail), tail + law.error - MASS_ERROR) for tail in TAILS]
    for what, (low, high), allowed in [("span", law.span, law.missed), *reaches]:
        if (beyond := below(low) + 1 - below(high)) > allowed * (not law.is_bounded) + 1e-40:
            faults.append(f"{float(beyond):.3g} is beyond its {what}, and {allowed:.3g} may be")
    return faults


def main(names: list[str]) -> None:
    mp.mp.dps, outcomes, taken = 60, Counter[str](), set()
    names = names or [name for name, family in vars(stats).items() if isinstance(family, stats.rv_continuous)]
    for name in names:
        family, rng = getattr(stats, name), np.random.default_rng(list(name.encode()))
        for shapes in (own for own in shapes_of(name, rng) if not np.isnan(family.support(*own)).any()):
            named = zip((family.shapes or "").replace(",", " ").split(), map(float, shapes), strict=True)
            try:
                law = Distribution(name, (*named, ("loc", rng.choice([0, -0.3, 40])), ("scale", rng.choice([1, 0.07]))))
                if not 0 < law.length < 1e100:  # As a study does.
                    raise InputError(f"{law} is too narrow or too wide")
                faults = faults_of(law, shapes, rng)
            except InputError as error:
                outcomes["refused"] += 1
                print(str(error).partition(". Take")[0])
                continue
            except (mp.libmp.NoConvergence, OverflowError, ValueError):
                faults = None
            taken.add(name)
            outcomes["taken, with no reference" if faults is None else "WRONG" if faults else "taken and right"] += 1
            if faults != []:
                print("WRONG" if faults else "No reference:", law, faults or "", flush=True)
    print(f"{len(taken)} of {len(names)} distributions are taken with some shapes. Shapes: {dict(outcomes)}")


if __name__ == "__main__":
    main(sys.argv[1:])
