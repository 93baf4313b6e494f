"""Whether a staged model on a finer grid would let the outside checkers confirm much more."""

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.runtime.files import JsonObject
from imdpbridge._records import ResultRecord

# Storm checks a model of this size in seconds.
_COMFORTABLE_ENTRIES = 3_000_000
_REFINEMENTS = (2, 3, 4, 5, 6, 8, 10, 20)
_WIDE = 0.1  # A narrower model already confirms the result to one digit.


def advice(built: Abstraction, result: ResultRecord) -> JsonObject:
    """For the details of a result. The grid's lines stay, so that no region comes to cut a cell."""
    model, undecided = built.model, result.upper > result.lower
    if model is None or model.stages > 1 or built.staged is None or not undecided.any() or result.reward:
        return {}
    width, is_sharpened = (
        float((result.imdp_upper - result.imdp_lower)[undecided].mean()),
        "boxes" in (result.sharpening or {}),
    )
    if width < _WIDE or (is_sharpened and width < 2 * result.width["mean"]):
        return {}
    sizes = dict(zip(_REFINEMENTS, built.staged.forecasts(_REFINEMENTS), strict=True))
    factor = max((factor for factor in sizes if sizes[factor] <= max(_COMFORTABLE_ENTRIES, model.entries)), default=0)
    # Noise that is added in one stage costs about as much width as twice the cells gain.
    if factor < (2 if built.staged.is_by_axis else 4):
        return {}
    return {"staged": {"cells": np.multiply(built.staged.grid.shape, factor).tolist(), "entries": sizes[factor]}}
