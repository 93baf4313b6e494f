"""The table of a sweep."""

from imdpbridge._views.sweep_table import frame_of, table_latex


def test_latex_sets_the_numbers_of_a_row_unless_it_failed():
    done = {"property": "P", "start": "a", "lower": 0.25, "upper": 0.5, "guarantee": "sound"}
    frame = frame_of([{"seed": 1}, {"seed": 2}], [[done], [{"error": "[no] bounds"}]])
    first, second = (line for line in table_latex(frame).splitlines() if line[0].isdigit())
    assert "$[0.25, 0.5]$ & $0.25$" in first
    assert "failed" in second and "$" not in second
