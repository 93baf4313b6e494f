"""What a warning says when the solver does not reach the precision."""

from fractions import Fraction

from imdpbridge import IMDP, check


def steps_to_climb(up, levels):
    """Each level takes a try, and after a fall the time to climb the level below again."""
    total = last = 0
    for _ in range(levels):
        last = (1 + (1 - up) * last) / up
        total += last
    return float(total)


def test_the_error_that_is_told_is_the_solvers_and_not_the_width_of_the_intervals():
    rows = [{"": {level + 1: (0.09, 0.11), max(level - 1, 0): (0.89, 0.91)}} for level in range(8)]
    bounds = check(IMDP.from_rows([*rows, {"": {8: (1, 1)}}], {"fail": [8]}), 'T=? [ F "fail" ]')
    least, most = (steps_to_climb(Fraction(up, 100), 8) for up in (11, 9))
    (warning,) = bounds.warnings
    error = float(warning.split()[-1].rstrip("."))
    # An enclosure may miss its value by 300 on either side, and the solver cannot know on which.
    assert most - least > 1e8 and error < 2 * 300
    for missed in (least - bounds.lower[0], bounds.upper[0] - most):
        assert 0 <= missed <= min(error, 300)
