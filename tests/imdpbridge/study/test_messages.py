"""A wrong value gets a message by the kind of its fault."""

import pytest

from imdpbridge import InputError, Study


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"system": {"decimal": "point"}}, "system.decimal cannot be 'point'. Known: '.', ','."),
        ({"outside": "lost"}, "outside cannot be 'lost'. Known: 'absorbing', 'unknown'."),
        ({"grid": 3}, "grid: expected a table. Found 3."),
        ({"seed": "one"}, "seed: expected "),
        ({"state": {"x": [1, 0]}}, "state.x: "),
    ],
)
def test_a_wrong_value_is_explained_in_our_words(keys, message):
    with pytest.raises(InputError) as caught:
        Study(**{"state": {"x": [0, 1]}, "system": {"model": {"A": 0.5, "covariance": 1}}} | keys)
    assert message in str(caught.value) and "Value error" not in str(caught.value)
