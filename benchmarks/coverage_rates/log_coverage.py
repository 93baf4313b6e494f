"""Logs and recorded noise, awkward and well-behaved. The truths share no code with the package.

python benchmarks/coverage_rates/log_coverage.py [--tuning] [--seeds N] [NAME ...]
"""

from functools import cache, partial
from itertools import product

import numpy as np
from runner import System, main
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import norm

BURN_IN, STEPS, RUNS = 300, 5, 40_000
ERRORS = 4  # Of a simulated truth.


def study(formula, data, domain=(-5, 5), **keys):
    line = {"property": formula, "state": {"x": domain}, "grid": {"cells": 20}, "outside": "absorbing"}
    return line | {"system": {"data": data}, "abstraction": {"budget": 0.01}} | keys


def around(shares, runs):
    errors = ERRORS * np.sqrt(shares * (1 - shares) / runs)
    return shares - errors, shares + errors


def at_starts(result):
    return np.array([[start["lower"], start["upper"]] for start in result.starts.values()]).T


def filtered(noise, weights):
    """`weights` goes by how many steps before the present reading each one stands."""
    polynomial = np.zeros(max(weights) + 2)
    polynomial[[0, *(lag + 1 for lag in weights)]] = 1, *(-np.array(list(weights.values())))
    return lfilter([1], polynomial, noise, axis=0)


# Markov systems. `step(x, phase, rng)` takes the place in the log, from 0 to 1. The truth is that at its end.


def linear(push=lambda phase: 0, size=lambda phase: 0.5, gain=lambda phase: 0.8):
    return lambda x, phase, rng: gain(phase) * x + push(phase) + size(phase) * rng.standard_normal(np.shape(x))


def path(step, rng, length=4000, start=0.0):
    readings = [start]
    for phase in np.linspace(0, 1, length):
        readings.append(float(step(readings[-1], phase, rng)))
    return np.array(readings)


def markov(name, step=None, record=path, limit=1.5, domain=(-5, 5)):
    step, points = step or linear(), np.linspace(domain[0], limit, 27)[1:-1]

    @cache
    def truth():
        rng, x = np.random.default_rng(12345), np.tile(points, (RUNS, 1))
        met, left = np.zeros((2, *x.shape), dtype=bool)
        for _ in range(STEPS):
            x = step(x, 1.0, rng)
            left |= x < domain[0]
            met |= (x >= limit) & ~left
        return around(met.mean(axis=0), RUNS)

    return System(
        name,
        lambda rng: study(f"P=? [ F<={STEPS} x>={limit} ]", record(step, rng), domain),
        lambda result: (*result.at(points[:, None]), *truth()),
    )


def marked(is_marked, mark=np.nan):
    def record(step, rng):
        x = path(step, rng, 6000)
        return {"time": np.arange(len(x)), "x": np.where(is_marked(x, rng), mark, x)}

    return record


def episodes(ends, keeps_last=False, starts=(-1, 1), length=40):
    def record(step, rng):
        runs = [path(step, rng, length, rng.uniform(*starts)) for _ in range(150)]
        runs = [run[: np.argmax(np.append(ends(run[1:], rng), True)) + 1 + keeps_last] for run in runs]
        return {"x": np.concatenate(runs), "episode": np.repeat(np.arange(len(runs)), [*map(len, runs)])}

    return record


def jumping(x, phase, rng):
    return 0.8 * x + 0.3 * rng.standard_normal(np.shape(x)) + 2.5 * (rng.random(np.shape(x)) < 0.03)


def with_a_row_at_each_jump(step, rng):
    x = path(step, rng, 3000)
    is_jump = x[1:] - 0.8 * x[:-1] > 1.3
    return {"time": np.append(0, np.where(is_jump, rng.integers(1, 22, 3000), 30).cumsum()), "x": x}


def beyond_a_dead_band(step, rng):
    x, rows = path(step, rng, 5000), [0]
    for row, reading in enumerate(x):
        rows += [row] * bool(abs(reading - x[rows[-1]]) > 0.15)
    return {"time": np.array(rows), "x": x[rows]}


def heavy_tailed(x, phase, rng):
    return 0.7 * x + 0.35 * rng.standard_t(4, np.shape(x))


def noisier_when_high(x, phase, rng):
    return 0.4 * x + 0.4 * np.tanh(x) + (0.45 + 0.15 * np.tanh(x)) * rng.standard_normal(np.shape(x))


# Systems with memory. `draw(phases, rng)` gives readings of that shape, with time along the first axis.


def swinging(push=lambda phase: 0, size=lambda phase: 0.4, weights=(1.2, -0.5)):
    return lambda phases, rng: filtered(
        push(phases) + size(phases) * rng.standard_normal(phases.shape), dict(enumerate(weights))
    )


def with_memory(name, draw, limit=1.5, length=4000, others=()):
    """The truth is the frequency after the readings in each of many bins, over independent series."""
    edges, series = np.linspace(-5, limit, 66), 2000

    @cache
    def truth():
        x = draw(np.ones((BURN_IN + 1000, series)), np.random.default_rng(12345))[BURN_IN:]
        met = np.any([x[step : len(x) - STEPS + step] >= limit for step in range(1, STEPS + 1)], axis=0)
        keys = np.digitize(x[:-STEPS], edges) * series + np.arange(series)
        counts, hits = (
            np.bincount(keys.ravel(), own, (len(edges) + 1) * series).reshape(-1, series)[1:-1]
            for own in (None, met.ravel())
        )
        totals = np.where((counts > 0).sum(axis=1) >= 20, counts.sum(axis=1), np.nan)
        shares = hits.sum(axis=1) / totals
        errors = ERRORS * np.sqrt(((hits - shares[:, None] * counts) ** 2).sum(axis=1)) / totals
        return np.array([shares - errors, shares + errors])

    def compared(result):
        lower, upper = np.array([result.at(ends[:, None]) for ends in (edges[:-1], edges[1:] - 1e-9)]).swapaxes(0, 1)
        return np.array([lower.min(axis=0), upper.max(axis=0), *truth()])[:, np.isfinite(truth()[0])]

    def keys(rng):
        phases = np.linspace(-BURN_IN / length, 1, BURN_IN + length).clip(0)[:, None]
        return study([f"P=? [ F<={STEPS} x>={limit} ]", *others], draw(phases, rng)[BURN_IN:, 0])

    return System(name, keys, compared)


def noisy_sensor(phases, rng, level=lambda phase: 0):
    state = level(phases) + filtered(0.15 * rng.standard_normal(phases.shape), {0: 0.98})
    return state + 0.35 * rng.standard_normal(phases.shape)


def bursts(phases, rng):
    pushes, variance = rng.standard_normal(phases.shape), np.ones(phases.shape[1])
    for row in pushes:
        row *= np.sqrt(variance)
        variance = 0.04 + 0.12 * row**2 + 0.84 * variance
    return filtered(0.5 * pushes, {0: 0.7})


def daily(phases, rng):
    hours = np.pi / 12 * (np.arange(len(phases))[:, None] + rng.integers(24, size=phases.shape[1]))
    return np.sin(hours) + filtered(0.25 * rng.standard_normal(phases.shape), {0: 0.85})


def echoing(name, weights, size_lag=None):
    """Starts with 64 readings of another log for their past. With a `size_lag`, the noise follows an earlier one's."""

    def log(rng, length):
        pushes, sizes = rng.standard_normal(length), np.full(length, 0.1)
        if size_lag:
            sizes = 0.04 + 0.08 * np.abs(np.roll(pushes, size_lag))
        return filtered(sizes * pushes, weights), sizes

    other, sizes = log(np.random.default_rng(12345), 20_000)
    times = np.array([time for time in range(2000, 20_000, 100) if abs(other[time]) < 0.1][:6])
    starts = {str(time): {"x": other[time], "past": {"x": other[time - 64 : time].tolist()}} for time in times}
    truth = norm.cdf(sum(weight * other[times - lag] for lag, weight in weights.items()) / sizes[times + 1])
    keys = {"starts": starts, "abstraction": {"budget": 0.002}}
    return System(
        name,
        lambda rng: study("P=? [ X x>=0 ]", log(rng, 12_000)[0][2000:], (-1, 1), **keys),
        lambda result: (*at_starts(result), truth, truth),
    )


def shaken(name, steps, weights, limit):
    """Two actions push, and a third only makes the noise larger. `Pmax` is at least that of the best fixed plan."""
    pushes, sizes, points = np.array([-0.3, 0.3, 0]), np.array([0.05, 0.05, 0.5]), (-0.25, -0.05, 0.15)

    def log(rng, length):
        actions = rng.integers(3, size=length)
        return filtered(np.roll(pushes[actions] + sizes[actions] * rng.standard_normal(length), 1), weights), actions

    @cache
    def least():
        rng = np.random.default_rng(12345)
        x, best = log(rng, 3_000_000)[0], np.zeros(len(points))
        for (at, point), plan in product(enumerate(points), product(range(3), repeat=steps)):
            before = x[np.flatnonzero(np.abs(x[1:] - point) < 0.005)]
            present, met = point, False
            for action in plan:
                noise = pushes[action] + sizes[action] * rng.standard_normal(len(before))
                before, present = (
                    np.broadcast_to(present, noise.shape),
                    weights[0] * present + weights[1] * before + noise,
                )
                met |= present >= limit
            best[at] = max(best[at], around(met.mean(), len(met))[0])
        return best

    def keys(rng):
        x, actions = log(rng, 6000)
        data, starts = (
            {"x": x, "action": np.array(["down", "up", "shake"])[actions]},
            {str(p): {"x": p} for p in points},
        )
        return study(f"Pmax=? [ F<={steps} x>={limit} ]", data, (-4, 4), starts=starts, abstraction={"budget": 0.002})

    return System(name, keys, lambda result: (*at_starts(result), least(), np.ones(len(points))))


def recorded(name, noise, steps=40):
    """A walk must stay near 0. `noise(phases, rng)` is as `draw` above."""

    @cache
    def truth():
        walks = noise(np.ones((BURN_IN + steps, RUNS // 2)), np.random.default_rng(12345))[BURN_IN:].cumsum(axis=0)
        return around((np.abs(walks) <= 0.5).all(axis=0).mean(keepdims=True), RUNS // 2)

    def keys(rng):
        system = {"model": {"A": 1, "noise": {"data": noise(np.linspace(0, 1, 50_000)[:, None], rng)[:, 0]}}}
        return study(f"P=? [ G<={steps} abs(x)<=0.5 ]", None, (-1, 1), system=system, starts={"middle": {"x": 0}})

    return System(name, keys, lambda result: (*at_starts(result), *truth()))


def gusts(mixed):
    return lambda phases, rng: 0.05 * mixed(rng.standard_normal(phases.shape), phases)


def one_gust(name, noise, limit):
    """One step, whose margin is the tightest."""

    def keys(rng):
        system = {"model": {"A": 1, "noise": {"data": noise(np.linspace(0, 1, 50_000)[:, None], rng)[:, 0]}}}
        return study(f"P=? [ X x>={limit} ]", None, (-1, 1), system=system, starts={"middle": {"x": 0}})

    @cache
    def truth():
        draws = noise(np.ones((100 * RUNS, 1)), np.random.default_rng(12345))
        return around((draws >= limit).mean(axis=0), len(draws))

    return System(name, keys, lambda result: (*at_starts(result), *truth()))


def machine(name, chance, length=6000):
    """A machine is down after a step with the `chance(x, phase)`, whatever it was before."""
    points = np.column_stack([np.linspace(-1.5, 1.5, 601), np.zeros(601)])

    def keys(rng):
        x = filtered(0.7 * rng.standard_normal(length), {0: 0.5})
        data = {"x": x, "down": np.roll(rng.random(length) < chance(x, np.linspace(0, 1, length)), 1).astype(int)}
        return study("P=? [ X down=1 ]", data, state={"x": (-5, 5), "down": {"values": [0, 1]}})

    truth = chance(points[:, 0], 1.0)
    return System(name, keys, lambda result: (*result.at(points), truth - 1e-9, truth + 1e-9))


def counted(name, noise, limit, length=300_000):
    """By `empirical`. The readings are independent, so the cells cost nothing and the intervals are tight."""

    def keys(rng):
        data, method = noise(np.linspace(0, 1, length)[:, None], rng)[:, 0], {"method": "empirical"}
        keys = {"grid": {"cells": 4}, "abstraction": method, "lipschitz": {"variation": 1e-6}}
        return study(f"P=? [ X x>={limit} ]", data, (-0.2, 0.2), starts={"middle": {"x": -0.01}}, **keys)

    return one_gust(name, noise, limit)._replace(study=keys)


def with_jumps(step, chance, size):
    return lambda x, phase, rng: step(x, phase, rng) + size * (rng.random(np.shape(x)) < chance(phase))


def with_shocks(chance, size):
    return lambda phases, rng: with_jumps(linear(size=lambda phase: 0.05), chance, size)(0 * phases, phases, rng)


def pushed_late(push, low, high):
    step = linear(gain=lambda phase: 0.6)
    return lambda x, phase, rng: step(x, phase, rng) + late(0.25, 0, push)(phase) * ((low < x) & (x < high))


def swinging_with_late_jumps(phases, rng):
    return swinging(push=lambda phase: 2.0 * (rng.random(phase.shape) < late(0.25, 0, 0.012)(phase)))(phases, rng)


def late(share, before, after):
    return lambda phase: np.where(phase > 1 - share, after, before)


LTL = "P=? [ F<=5 (x>=1.5 & (F<=6 x<-1)) ]"
AWKWARD = [
    recorded("Recorded noise, echo at lag 25", gusts(lambda e, _: (e + np.roll(e, 25, axis=0)) / 2**0.5)),
    recorded("Recorded noise, echo in size at lag 30", gusts(lambda e, _: e * np.abs(np.roll(e, 30, axis=0)))),
    echoing("Echo at lag 13", {0: 0.5, 1: -0.3, 13: 0.5}),
    echoing("Echo at lag 23 alone", {0: 0.3, 23: 0.6}),
    echoing("Echoes at lags 37 and 50", {0: 0.4, 37: 0.25, 50: -0.3}),
    echoing("Faint echo at lag 30", {0: 0.5, 30: 0.04}),
    echoing("Echo in size at lag 10", {0: 0.8}, size_lag=10),
    shaken("An action that only shakes", 1, {0: 0.8, 1: -0.3}, 0.8),
    shaken("Shaking, then inertia", 2, {0: 1.2, 1: -0.6}, 1.5),
    markov("Episodes end by state, with ids alone", record=episodes(lambda x, rng: x >= 2), limit=2),
    markov("Episodes end more often when high", record=episodes(lambda x, rng: rng.random(len(x)) < 0.3 * (x > 1.5))),
    markov("Missing when high", record=marked(lambda x, rng: x >= 2), limit=2),
    markov("A row at each jump", jumping, with_a_row_at_each_jump),
    markov("A third missing when high", record=marked(lambda x, rng: rng.random(len(x)) < (x > 1.5) / 3)),
    markov("99 for no reading", record=marked(lambda x, rng: rng.random(len(x)) < 0.03, 99)),
    markov("Logged beyond a dead band", record=beyond_a_dead_band),
    markov("Level shifts in the last 5%", linear(push=late(0.05, 0, 0.25))),
    markov("A rare -999 for no reading", record=marked(lambda x, rng: rng.random(len(x)) < 0.002, -999)),
    with_memory("Memory, and noise that grows", swinging(size=lambda p: 0.01 + 0.2 * p, weights=(1.4, -0.9)), 1.0),
    with_memory("Memory, and a shift in the last 20%", swinging(push=late(0.2, 0, 0.15))),
    markov("Steady trend", linear(push=lambda phase: 0.3 * phase - 0.15)),
    markov("Gain falls in the last 15%", linear(gain=late(0.15, 0.8, 0.5))),
    markov("First 30% differs", linear(push=late(0.7, 0.2, 0))),
    with_memory("Memory, and calmer in the last 10%", swinging(size=late(0.1, 0.4, 0.28))),
    recorded("Recorded noise, larger in the last 2%", gusts(lambda e, phases: e * late(0.02, 1, 1.3)(phases))),
    markov("Heavy tails, and a faint fall", lambda x, phase, rng: heavy_tailed(x, phase, rng) + 0.05 - 0.1 * phase),
    markov("Noise doubles in the last 2%", linear(size=late(0.02, 0.5, 1))),
    with_memory("Memory, beside an LTL property", swinging(), others=[LTL]),
    markov("Faint trend", linear(push=lambda phase: 0.1 * phase - 0.05)),
    markov("Gain grows faintly", linear(gain=lambda phase: 0.72 + 0.11 * phase)),
    with_memory("Memory, and a faint trend", swinging(push=lambda phase: 0.08 * phase - 0.04)),
    with_memory("Memory, and noise that fades faintly", swinging(size=lambda phase: 0.45 - 0.05 * phase)),
    # Each of these is about as large as the test of drift lets pass. A late change starts with the last quarter.
    markov("Late small shift", linear(push=late(0.25, 0, 0.06))),
    markov("Late small rise of the noise", linear(size=late(0.25, 0.5, 0.555))),
    markov("Late rare jumps", with_jumps(linear(gain=lambda phase: 0.5), late(0.25, 0, 0.015), 3), limit=2),
    markov("Late small fall of the gain", linear(gain=late(0.25, 0.8, 0.69))),
    markov("Late bend", pushed_late(0.3, 0.8, np.inf)),
    markov("Late notch", pushed_late(-0.35, 0.5, 0.8)),
    markov("Late shift of a slow state", linear(late(0.25, 0, 0.025), lambda phase: 0.15, lambda phase: 0.97), limit=1),
    with_memory("Late shift behind a noisy sensor", partial(noisy_sensor, level=late(0.25, 0, 0.8)), 1.2),
    with_memory("Late small shift, with memory", swinging(push=late(0.25, 0, 0.05))),
    with_memory("Late rare jumps, with memory", swinging_with_late_jumps, 2),
    one_gust("Recorded noise, faint trend", gusts(lambda e, phases: e + 0.07 * phases), 0),
    one_gust("Recorded noise, faint growth", gusts(lambda e, phases: e * (1 + 0.05 * phases)), 0.08),
    one_gust("Recorded noise, late rare shocks", with_shocks(late(0.25, 0, 0.005), 0.2), 0.17),
    recorded("Recorded noise, late shocks on a walk", with_shocks(late(0.25, 0, 0.006), -0.6), 20),
    machine("Switch, faint trend", lambda x, phase: 0.2 + 0.08 * phase + 0 * x),
    machine("Switch, late rise", lambda x, phase: expit(x - late(0.25, 2, 1.62)(phase))),
    machine("Switch, late rare faults", lambda x, phase: late(0.25, 0.005, 0.025)(phase) + 0 * x),
    machine("Switch, late move of a threshold", lambda x, phase: 1.0 * (x > late(0.25, 0.8, 0.72)(phase))),
    counted("Counted, faint trend", gusts(lambda e, phases: e + 0.04 * phases), 0),
    counted("Counted, late small shift", gusts(lambda e, phases: e + late(0.25, 0, 0.03)(phases)), 0),
]
WELL_BEHAVED = [
    markov("Linear"),
    markov("Heavy tails", heavy_tailed),
    markov("Slow", linear(size=lambda phase: 0.15, gain=lambda phase: 0.98)),
    markov("Nonlinear, noisier when high", noisier_when_high),
    markov("Episodes from far off, with a time limit", record=episodes(lambda x, rng: x > 99, starts=(-4, -3))),
    markov("Missing at random", record=marked(lambda x, rng: rng.random(len(x)) < 0.03)),
    markov("Episodes end in a logged state", record=episodes(lambda x, rng: x >= 1.5, keeps_last=True)),
    markov("Episodes end at random", record=episodes(lambda x, rng: rng.random(len(x)) < 0.03, starts=(-4, -3))),
    with_memory("Noisy sensor", noisy_sensor, 1.2),
    with_memory("Second order", swinging(size=lambda phase: 0.03, weights=(1.93, -0.945)), 1.0),
    with_memory("Bursts of noise", bursts),
    with_memory("Daily cycle", daily, 1.0),
    recorded("Recorded noise, normal", gusts(lambda e, _: e)),
    recorded("Recorded noise, skewed", gusts(lambda e, _: (e**2 - 1) / 2**0.5)),
    echoing("Stated pasts, second order", {0: 1.2, 1: -0.5}),
    echoing("Stated pasts, Markov", {0: 0.7}),
    machine("Steady rule", lambda x, phase: 1.0 * (x > 0.8)),
    machine("Steady switch", lambda x, phase: expit(x - 2)),
]

if __name__ == "__main__":
    main(AWKWARD, WELL_BEHAVED)
