"""What a call returns can pass between processes."""

import pickle

import numpy as np

from imdpbridge import InputError, Study, check, map_values, run


def shipped(value):
    return pickle.loads(pickle.dumps(value))


def test_public_objects_are_whole_after_a_pickle(small_study):
    result = run(shipped(Study.load(small_study)))
    bounds = check(shipped(result.model), result.property)
    assert np.array_equal(bounds.lower[: result.grid.size], result.imdp_lower)
    for answer in (result, bounds):
        assert shipped(answer).to_dict() == answer.to_dict()
    mapped = shipped(map_values(result.model, np.full(result.model.states, 0.5)))
    assert mapped.to_grid().tolist() == [0.5] * result.grid.size
    assert type(shipped(InputError("bad"))) is InputError
