import json
import os
import shutil

import numpy as np
import pytest
from conftest import slow_except

from imdpbridge import InputError, Result, Study, compare, run, sweep

HOSTILE = '</script><img src=x onerror="document.title=1"> $\\frac{'


def result_in(dimension, name="goal", sharpen=True):
    axes = [f"x{k}" for k in range(dimension)]
    dynamics = {
        "A": {"a": 0.3 * np.eye(dimension), name: 0.9 * np.eye(dimension)},
        "covariance": 0.2 * np.eye(dimension),
    }
    study = Study(
        property=f"Pmax>=0.3 [ F<=3 {json.dumps(name)} ]",
        state={axis: [0, 2] for axis in axes},
        grid={"cells": [4, 5, 3, 2][:dimension]},
        regions={name: {"x0": [1, 1.5]}},
        starts={name: dict.fromkeys(axes, 0.3)},
        system={"model": dynamics},
        abstraction={"budget": 0.5, "sharpen": sharpen},
    )
    return run(study)


@pytest.mark.parametrize("dimension", slow_except([1, 2, 4], 1, 2))
def test_every_kind_of_figure_is_drawn_whatever_the_names(dimension):
    result = result_in(dimension, HOSTILE)
    assert all(result.figure(kind)._repr_png_().startswith(b"\x89PNG") for kind in ("bounds", "verdict", "strategy"))
    assert "<img src=x" not in result._repr_html_()


def test_maps_show_the_slice_that_was_asked_for_and_the_width_on_its_own_scale():
    result = result_in(3, sharpen=False)
    meshes = [panel.collections[0] for panel in result.figure(at={"x1": 0.5}).axes[:3]]
    for mesh, column in zip(meshes, ("lower", "upper", "width"), strict=True):
        assert np.array_equal(mesh.get_array(), result.to_grid(column)[:, 1, :].T)
    assert meshes[1].norm is meshes[0].norm and meshes[2].norm.vmax == result.to_grid("width")[:, 1, :].max()
    with pytest.raises(InputError, match="outside its range"):
        result.figure(at={"x1": 9})


@pytest.mark.slow
def test_sharpened_bounds_are_drawn_point_by_point_through_the_start():
    result = result_in(3)
    figure = result.figure(at={"x1": 0.35})
    figure.draw_without_rendering()
    panel, corners = figure.axes[0], figure.axes[0].collections[0].get_coordinates()
    centres = np.asarray(corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
    lower, _ = result.at(np.insert(centres, 1, 0.3, axis=1))
    assert len(lower) > 10_000 and np.allclose(panel.collections[0].get_array().ravel(), lower, rtol=0, atol=1e-9)
    assert "x1 = 0.3" in panel.get_title() and [line.get_xydata().tolist() for line in panel.lines] == [[[0.3, 0.3]]]
    assert f"{np.diff(panel.get_xticks())[0]:.3e}"[:5] in ("1.000", "2.000", "5.000")


def mirrored(**abstraction):
    """Up and down do alike in the middle row of cells, and nowhere else."""
    return Study(
        property='Pmax=? [ F<=1 "goal" ]',
        state={"x": [-3, 3], "y": [-2.5, 2.5]},
        grid={"cells": [3, 5]},
        regions={"goal": {"x": [1, 3], "y": [-0.5, 0.5]}},
        starts={"a": {"x": -0.5, "y": 2}},
        system={"model": {"A": np.eye(2), "b": {"up": [0.5, 0.5], "down": [0.5, -0.5]}, "covariance": np.eye(2)}},
        abstraction={"budget": 0.5, "start_runs": 100} | abstraction,
    )


@pytest.mark.slow
@pytest.mark.parametrize("sharpen", [True, False])
def test_ties_and_runs_are_drawn_and_stored(sharpen, tmp_path):
    run(mirrored(sharpen=sharpen), out=tmp_path)
    figure = Result.load(tmp_path).figure("strategy")
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    drawn = [[names[int(code)] for code in row] for row in figure.axes[0].collections[0].get_array()[:, 1:2]]
    assert drawn == [["up"], ["up"], ["(tie)"], ["down"], ["down"]]
    runs = [line.get_xydata() for line in figure.axes[0].lines if len(line.get_xydata()) > 1]
    assert len(runs) == 3 and all(one[0].tolist() == [-0.5, 2] for one in runs)


@pytest.fixture
def browser(tmp_path):
    program, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("Chromium and its driver are not installed")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = [
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
    ]
    as_root = ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [
        "headless",
        "disable-gpu",
        "window-size=1200,1600",
        f"user-data-dir={tmp_path / 'profile'}",
        *quiet,
        *as_root,
    ]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.mark.slow
def test_the_report_works_offline_in_a_real_browser(browser, tmp_path):
    from selenium.webdriver import ActionChains

    result = result_in(3, HOSTILE)
    result.save(tmp_path / "out")
    browser.get((tmp_path / "out" / "report.html").as_uri())
    headings = [heading.text for heading in browser.find_elements("tag name", "h2")]
    assert headings == ["Answer", "Guarantee and assumptions", "Maps", "To run it again"]
    assert (browser.title, browser.find_elements("tag name", "img")) == (result.property, [])
    assert browser.find_element("tag name", "tr").text.startswith(f"From {HOSTILE}: ")
    canvases = browser.find_elements("tag name", "canvas")
    assert len(canvases) == 5
    browser.find_element("tag name", "input").send_keys("\ue014")  # The right arrow: the slice after that of the start.
    ActionChains(browser).move_to_element_with_offset(canvases[0], -100, -120).perform()
    cell, tip = result.grid.locate([0.1, 1.9, 1.0])[0], browser.find_element("id", "tip").text
    assert tip.startswith(f"state {cell}\n")
    assert f"probability in [{np.floor(result.lower[cell] * 1e5) / 1e5}" in tip
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


@pytest.mark.slow
@pytest.mark.parametrize("axes", [1, 2])
def test_the_report_of_a_comparison_works_in_a_real_browser(browser, tmp_path, axes):
    from selenium.webdriver import ActionChains

    names = [HOSTILE, "y"][:axes]
    study = Study(
        property='P=? [ F<=2 "goal" ]',
        state=dict.fromkeys(names, (0, 2)),
        grid={"cells": 4},
        regions={"goal": {HOSTILE: [0, 0.5]}},
        starts={HOSTILE: dict.fromkeys(names, 1)},
        system={
            "model": {"A": 0.5 * np.eye(axes), "covariance": 0.25 * np.eye(axes)},
            "simulator": lambda x, action, rng: 0.9 * x + 0.5 * rng.standard_normal(x.shape),
        },
        abstraction={"samples": {"npe": 1000, "empirical": 50_000}, "bootstrap": 20, "budget": 0.3},
        lipschitz={"variation": 0.72},
    )
    comparison = compare(study, out=tmp_path / "out")
    browser.get((tmp_path / "out" / "report.html").as_uri())
    headings = [heading.text for heading in browser.find_elements("tag name", "h2")]
    assert headings == [
        "Result",
        "Bounds",
        "Difference from the model-based result",
        "Runs against the bounds",
        "Checkers",
    ]
    assert "FAILED" in browser.find_element("class name", "warning").text and not browser.find_elements(
        "tag name", "img"
    )
    panels = [
        browser.find_elements("css selector", f"#{part} canvas") for part in ("bounds", "differences", "evidence")
    ]
    assert set(comparison.results) == {"model", "additive", "npe", "empirical"}
    # On a line a method's ends share a panel. In a plane it has one for each end, and one for the width.
    assert list(map(len, panels)) == [4 if axes == 1 else 4 * 3, 3, 4 * 2]
    assert axes == 1 or len({panel.location["y"] for panel in panels[0][:3]}) == 1
    wrong = len(comparison.methods["model"]["contradictions"])
    assert wrong and f"model {4**axes} {wrong}" in browser.find_element("tag name", "body").text
    ActionChains(browser).move_to_element_with_offset(panels[0][0], 40, -40).perform()
    place, *lines = browser.find_element("id", "tip").text.split("\n")
    for line, (method, result) in zip(lines[axes:], comparison.results.items(), strict=True):
        assert line.startswith(f"{method}: [{np.floor(result.lower[int(place.split()[1])] * 1e5) / 1e5:g}, ")
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


@pytest.mark.slow
def test_ties_ticks_and_a_sweep_show_in_a_real_browser(browser, tmp_path):
    from selenium.webdriver import ActionChains

    run(mirrored(), out=tmp_path / "run")
    browser.get((tmp_path / "run" / "report.html").as_uri())
    ActionChains(browser).move_to_element_with_offset(browser.find_elements("tag name", "canvas")[3], 19, -8).perform()
    assert browser.find_element("id", "tip").text.endswith("tied with another")
    assert "width: 0" in browser.find_element("class name", "key").text
    assert browser.execute_script("return ticksOf([-2.5, 2.5])") == [-2, -1, 0, 1, 2]
    sweep(
        mirrored(), {"system.model.covariance": [np.eye(2), 2 * np.eye(2), HOSTILE]}, out=tmp_path / "sweep", workers=1
    )
    browser.get((tmp_path / "sweep" / "report.html").as_uri())
    (picture,) = browser.find_elements("tag name", "img")
    assert picture.get_property("naturalWidth") > 500 and browser.title == "A sweep of study"
    assert HOSTILE in browser.find_element("tag name", "table").text
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
