"""The report of a result."""

from imdpbridge import run
from imdpbridge._views.html.pages import report_html


def test_the_answer_stands_apart_from_what_it_rests_on(small_study):
    _, answer, support, *_ = report_html(run(small_study, sharpen=False), None).split("<h2>")
    assert ">Bounds<" in answer and ">Guarantee<" not in answer
    assert ">Guarantee<" in support and ">Bounds<" not in support
