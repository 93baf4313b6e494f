"""Whether a model is flat or staged."""

from contextlib import suppress

from abstraction.assembly import RowSource, assemble
from abstraction.imdp import IMDP
from abstraction.methods.request import Request
from abstraction.runtime.errors import TooLarge
from abstraction.runtime.progress import log
from abstraction.staged.build import assemble_in_stages
from abstraction.staged.dynamics import Dynamics
from abstraction.staged.refusal import NotStaged


def in_form(request: Request, flat: RowSource, staged: Dynamics | str) -> IMDP | TooLarge:
    """`staged` may be the reason why there are no stages. A run can go on without a model that is too large."""
    form, layout = request.options.form, request.layout
    if form == "staged" and isinstance(staged, str):
        raise NotStaged(staged)
    try:
        if form == "staged" and isinstance(staged, Dynamics):
            return assemble_in_stages(layout, staged)
        return assemble(layout, flat, request.workers)
    except TooLarge as refusal:
        if form == "auto" and isinstance(staged, str):
            return TooLarge(f"{refusal} It cannot be staged, since {staged}.")
        if form == "auto" and isinstance(staged, Dynamics):
            with suppress(TooLarge):
                model = assemble_in_stages(layout, staged)
                log.info("A flat model would not fit in memory, so this one is staged.")
                return model
        return refusal
