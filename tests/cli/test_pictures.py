import sys

import numpy as np
import pytest

import pierra
from pierra import models, sets

pytest.importorskip("matplotlib")


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if axes.get_title().startswith(title)]
    return axes


def test_the_plane_shows_the_sets_and_the_path(tmp_path):
    rows = sets.Polyhedron([[1, 1]], upper=1, row_names=["$cost^{"])
    problem = pierra.Problem([sets.Box(-1, 1, name="square"), rows], nearest_to=[3, 1.5])
    result = pierra.solve(problem, "dykstra")
    figure = result.plot(problem, path=tmp_path / "plane.png")
    plane = panel(figure, "The path")
    path = plane.lines[0].get_xydata()
    assert path[0].tolist() == [3, 1.5]
    assert path[-1] == pytest.approx([1, 0], abs=1e-5)
    assert [text.get_text() for text in plane.get_legend().texts][:2] == ["square", "$cost^{"]
    square = plane.collections[0].get_paths()[0]
    assert square.contains_points([(0.9, -0.9), (1.2, 0)]).tolist() == [True, False]
    assert len(panel(figure, "solved").lines[0].get_xdata()) == result.rounds
    assert (tmp_path / "plane.png").read_bytes().startswith(b"\x89PNG")


def test_a_repaired_matrix_shows_what_changed(tmp_path):
    problem = models.nearest_correlation([[1, 1.2], [1.2, 1]], labels=["a", "b"])
    change = panel(pierra.solve(problem).plot(problem, path=tmp_path / "m.svg"), "Change")
    np.testing.assert_allclose(change.images[0].get_array(), [[0, -0.2], [-0.2, 0]], atol=1e-5)
    assert [label.get_text() for label in change.get_yticklabels()] == ["a", "b"]


def test_a_repaired_metric_shows_what_changed(tmp_path):
    problem = models.nearest_metric([[0, 1, 5], [1, 0, 1], [5, 1, 0]])
    change = panel(pierra.solve(problem).plot(problem, path=tmp_path / "m.svg"), "Change")
    np.testing.assert_allclose(change.images[0].get_array()[0], [0, 1, -1], atol=1e-5)


def test_a_reconstruction_shows_its_image(tmp_path):
    result = pierra.solve(models.tomography(models.sinogram(models.phantom(4), [0, 90])))
    image = panel(result.plot(path=tmp_path / "i.svg"), "Reconstruction").images[0]
    np.testing.assert_array_equal(image.get_array(), result.answer)


def test_a_conflict_shows_how_far_each_set_must_give(tmp_path):
    result = pierra.find_point([sets.Box(upper=0, name="a"), sets.Box(1, name="b")], [0])
    bars = panel(result.plot(path=tmp_path / "c.pdf"), "Constraints").patches
    assert [bar.get_width() for bar in bars] == pytest.approx([0.5, 0.5], abs=1e-4)


def test_compare_draws_each_method(run, folder):
    assert run("compare square.json --method auto --method dykstra --plot race.svg").code == 0
    drawing = (folder / "race.svg").read_text()
    assert "auto" in drawing
    assert "dykstra" in drawing


def test_without_matplotlib_the_extra_is_named_before_the_solve(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = run("solve slow.json --method averaged --plot x.png")
    assert (code, out) == (2, "")
    assert "pierra[plot]" in err


def test_letters_that_no_font_has_are_said_once(tmp_path):
    result = pierra.solve(
        models.nearest_correlation(np.eye(2), labels=["\U00018b00", "\U00018b01"])
    )
    with pytest.warns(UserWarning, match="no installed font") as caught:
        result.plot(path=tmp_path / "m.png")
    assert len(caught) == 1
