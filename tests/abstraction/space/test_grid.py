import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abstraction.space.grid import even_edges, half_open, snapped
from abstraction.space.regions import Boxes, cover
from imdpbridge import IMDP, Grid, InputError

edges = st.lists(st.integers(-20, 20), min_size=2, max_size=6, unique=True).map(sorted)


@given(st.lists(edges, min_size=1, max_size=3), st.integers(0, 999))
def test_points_are_located_in_c_order_on_uneven_grids(all_edges, seed):
    grid = Grid({f"x{k}": along for k, along in enumerate(all_edges)})
    points = np.random.default_rng(seed).integers(-44, 45, (200, len(all_edges))) / 2
    for point, cell in zip(points, grid.locate(points), strict=True):
        holding = ((grid.lows <= point) & (point <= grid.highs)).all(axis=1)
        assert cell == (np.flatnonzero(holding)[-1] if holding.any() else grid.size)


@given(edges, edges, st.lists(st.tuples(edges, edges), max_size=3))
def test_cover_agrees_with_the_unit_squares_of_each_cell(first, second, spans):
    grid = Grid({"a": first, "b": second})
    boxes = np.array([[a[:2], b[:2]] for a, b in spans], dtype=float).reshape(-1, 2, 2)
    squares = Grid({"a": np.arange(first[0], first[-1] + 1), "b": np.arange(second[0], second[-1] + 1)}).centres
    inside, cells = Boxes(boxes, grid.domain).contains(squares), grid.locate(squares)
    share = np.bincount(cells, inside) / np.bincount(cells)
    whole, cut = cover(grid.edges, boxes)
    assert (whole == (share == 1)).all()
    assert (cut == ((share > 0) & (share < 1))).all()


def test_a_cell_edge_gives_way_to_a_region_edge_and_never_the_reverse():
    assert even_edges(0, 2, 20)[3] == 0.3
    edges, region = np.linspace(0, 1, 11), np.array([[[0.3, 0.7]]])
    assert np.flatnonzero(cover([edges], region)[1]).tolist() == [2, 6]
    whole, cut = cover([snapped(edges, region.ravel())], region)
    assert np.flatnonzero(whole).tolist() == [3, 4, 5, 6] and not cut.any()


def test_a_last_cell_one_double_wide_has_the_upper_end_alone():
    below = np.nextafter(2, 0)
    grid = Grid({"x": [0, below, 2]})
    assert grid.locate([below, 2, np.nextafter(2, 3)]).tolist() == [0, 1, 2]
    assert half_open(grid)[0].tolist() == [0, 2, np.nextafter(2, 3)] and grid.centres[1] == 2


def test_nan_and_infinity_are_outside():
    assert Grid({"x": [0, 1, 2]}).locate([np.nan, np.inf, -np.inf, 2]).tolist() == [2, 2, 2, 1]


@pytest.mark.parametrize("along", [[0], [1, 0], [0, 0, 1], [0, np.inf]])
def test_bad_edges_are_refused(along):
    with pytest.raises(InputError, match="axis 'x'"):
        Grid({"x": along})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({0: (0.6, 0.5), 1: (0.5, 0.5)}, r"target 0: \[0.6, 0.5\]"),
        ({0: (np.nan, 1)}, "nan"),
        ({0: (0.6, 1), 1: (0.6, 1)}, "lower bounds sum to 1.2"),
        ({0: (0, 0.4), 1: (0, 0.4)}, "upper bounds sum to 0.8"),
        ({2: (1, 1)}, "target 2 is not among"),
        ({}, "no transition"),
    ],
)
def test_a_model_validates_itself(row, message):
    with pytest.raises(InputError, match=f"State 1, choice 0.*{message}"):
        IMDP.from_rows([{"a": {0: (1, 1)}}, {"a": row}])


def test_dense_and_sparse_rows_live_together_with_actions_by_state():
    model = IMDP.from_rows([{"a": {1: (0.2, 0.9), 0: (0.1, 0.8)}, "b": {1: (1, 1)}}, {"c": {1: (1, 1), 0: (0, 0)}}])
    assert (model.actions_of(0), model.actions_of(1), model.entries) == (["a", "b"], ["c"], 4)
    assert np.array_equal(model.row(0, "a"), [[0.1, 0.2], [0.8, 0.9]])
    assert np.array_equal(model.row(0, "b"), [[0, 1], [0, 1]])


def test_round_off_is_absorbed_outward():
    third = 0.3333333333
    model = IMDP.from_dense(np.full((3, 3), third), np.full((3, 3), third))
    lower, upper = model.row(0)
    assert (lower == third).all()
    assert upper.sum() == pytest.approx(1, abs=1e-15)
