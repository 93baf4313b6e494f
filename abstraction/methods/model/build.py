"""The method `model`: stated dynamics as a transition kernel."""

from dataclasses import replace

from abstraction.kernel.laws import Law
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.methods.model.mean import enclosed
from abstraction.methods.request import Request
from abstraction.sources.gaussian import NonlinearMean


def build(request: Request) -> TransitionKernel:
    laws: dict[object, Law] = {}
    kernel = _kernel(request, laws)

    def held() -> list[TransitionKernel]:
        return [_kernel(replace(request, system=system), laws) for system in request.system.held()]

    return replace(kernel, held=held) if kernel.has_ranges else kernel


def _kernel(request: Request, laws: dict[object, Law]) -> TransitionKernel:
    """Modes with the same noise share one of the `laws`, and so the work on it."""
    switching, uncertain = request.system.switching, request.system.uncertain
    request = request.for_steps(switching.step_names) if switching else request
    layout, dynamics = request.layout, request.system.dynamics
    assert dynamics is not None
    modes = [[mode.with_scale_as_share(*layout.closed_cells) for mode in dynamics.modes[one]] for one in layout.actions]
    laws |= {mode.noise_key: mode.noise for own in modes for mode in own if mode.noise_key not in laws}
    has_curvature = {
        mode.mean.curvature is not None for own in modes for mode in own if isinstance(mode.mean, NonlinearMean)
    }
    stated = "The stated bound on the {} of the mean holds everywhere in the domain."
    whatever = f", with any value of {', '.join(uncertain)} at each step" * bool(uncertain)
    return TransitionKernel(
        branches=[
            [Branch(mode.weight, enclosed(mode.mean, layout), [laws[mode.noise_key]], scale=mode.scale) for mode in own]
            for own in modes
        ],
        borders=layout.borders,
        switching=switching,
        has_ranges=bool(uncertain),
        guarantee="sound",
        assumptions=[
            f"The system is exactly the stated model{whatever}.",
            *[stated.format("slope")] * bool(has_curvature),
        ],
        details={"source": "model"},
        lattice_assumptions=[stated.format("curvature")] * (True in has_curvature),
        hint="Stating system.model.curvature would do more." * (False in has_curvature),
    )
