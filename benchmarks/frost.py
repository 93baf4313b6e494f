"""The study `frost` beside the frequencies in its own log."""

import numpy as np

import imdpbridge

path = imdpbridge.example("frost")
days = np.loadtxt(path.with_name("seattle.csv"), delimiter=",", skiprows=1, usecols=1)
followed = np.array([(days[day + 1 : day + 4] < 0).any() for day in range(len(days) - 3)])
default = imdpbridge.run(path)
printed = imdpbridge.run(imdpbridge.Study.load(path).updated(abstraction={"mean": "none", "bootstrap": 0}))
print("| Minimum today | Days | Frost followed | `npe` | `npe` as printed |\n|---|---|---|---|---|")
for low in (0, 2.5, 5, 7.5):
    band = (low <= days[:-3]) & (days[:-3] < low + 2.5)
    cells = default.grid.locate(days[:-3][band])
    bounds = [f"[{result.lower[cells].mean():.3f}, {result.upper[cells].mean():.3f}]" for result in (default, printed)]
    print(f"| {low:g} to {low + 2.4:g} | {band.sum()} | {followed[band].mean():.3f} | {' | '.join(bounds)} |")
