"""The estimate from a stated mean and recorded draws of its noise."""

import numpy as np

from abstraction.diagnosis.draws import faults_in
from abstraction.kernel.additive import Additive, Mode
from abstraction.kernel.tabulated import MeanTable
from abstraction.methods.additive.additivity import states_to_try
from abstraction.methods.additive.mean import MeanToTabulate, tabulated
from abstraction.methods.additive.noise import Pilot, centred, pilot_size, plans
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.equations import EquationMean
from abstraction.sources.gaussian import AffineMean, NonlinearMean
from abstraction.sources.simulator import stream

RECORDED = "recorded noise"
_TESTED_STATES, _MESH_STATES = 1024, 2**24


def _table(
    mean: AffineMean | NonlinearMean | EquationMean, tolerances: Floats, budget: float, request: Request
) -> MeanTable:
    domain = request.system.domain
    if isinstance(mean, AffineMean):
        return MeanTable.of_affine(mean, domain, mean.magnitude(domain, domain) * mean.matrix.any(axis=1))
    if isinstance(mean, EquationMean):
        slope, curvature = (mean.steepest(*request.layout.closed_cells, order) for order in (1, 2))
        if slope is None:
            raise InputError("With recorded noise, the equations need a bounded slope, and these may jump.")
    else:
        slope, curvature = mean.slope, mean.curvature
    states = states_to_try(domain, _TESTED_STATES, stream(request.seed, "additivity"))
    to_tabulate = MeanToTabulate(
        function=lambda states: mean(states)[None],
        edges=request.system.edges,
        states=states,
        means=mean(states)[None],
        blur=np.zeros(len(domain)),
        slope=slope,
        curvature=curvature,
        whose="" if mean.action is None else f", with action {mean.action!r}",
    )
    return tabulated(to_tabulate, tolerances, budget)[0]


def from_records(request: Request) -> Additive:
    system, layout = request.system, request.layout
    assert system.recorded is not None
    stated = [system.recorded.modes[action] for action in layout.actions]
    every, blur = [mode for own in stated for mode in own], np.zeros(len(system.axes))
    records = list(dict.fromkeys(mode.record for mode in every))
    faults = [f"{record.name}: {fault}" for record in records for fault in faults_in(record.draws, system.axes)]
    for fault in faults:
        warn(f"{fault}, so its rows are not independent draws of one noise. The result has no guarantee.")
    sizes, samples = [pilot_size(len(record.draws)) for record in records], max(len(one.draws) for one in records)
    centres = [np.median(record.draws[:size], axis=0) for record, size in zip(records, sizes, strict=True)]
    draws = [centred(record.draws, centre, layout) for record, centre in zip(records, centres, strict=True)]
    pilots = [Pilot.of(own[:size], blur, layout) for own, size in zip(draws, sizes, strict=True)]
    modes: list[list[Mode]] = []
    for own in stated:
        modes.append([])
        for mode in own:
            at = records.index(mode.record)
            table = _table(mode.mean, pilots[at].tolerances(layout, samples), _MESH_STATES / len(every), request)
            modes[-1].append(Mode(mode.weight, table.plus(centres[at]), at))
    means_of = [[mode.mean for own in modes for mode in own if mode.noise == at] for at in range(len(records))]
    planned = plans(pilots, means_of, blur, samples, layout)
    curvatures = {mode.mean.curvature is not None for mode in every if isinstance(mode.mean, NonlinearMean)}
    quiet = [axis for at, axis in enumerate(system.axes) if not any(record.draws[:, at].any() for record in records)]
    names = ["slope"] * bool(curvatures) + ["curvature"] * (True in curvatures)
    return Additive(
        modes=[[planned[mode.noise].shifted(mode) for mode in own] for own in modes],
        noises=[
            plan.noise(plan.added(own[size:], plan.binning.empty(len(own))))
            for plan, own, size in zip(planned, draws, sizes, strict=True)
        ],
        source=RECORDED,
        guarantee="estimate" if faults else "confidence",
        assumptions=[
            "A step is exactly the stated mean plus noise, of which the recorded rows are independent draws."
            + f" There is no noise on {', '.join(quiet)}." * bool(quiet),
            *(f"The stated bound on the {name} of the mean holds everywhere in the domain." for name in names),
        ],
        hint="Stating system.model.curvature would do more." * (False in curvatures),
    )
