"""The panels of a picture: the answer, the constraints in conflict, and convergence."""

import contextlib
import io
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pierra._base.errors import InputError
from pierra._base.frames import Frame
from pierra._base.tables import unlabelled
from pierra._plot.plane import draw_plane
from pierra._plot.tables import MOST_BARS, coarse_cells, draw_prices, shortened
from pierra._problem.problem import Problem
from pierra._problem.result import Result
from pierra.formats._write import write_bytes

PathLike = str | os.PathLike[str]

# The models whose x is in the user's terms. The others solve for an internal variable.
X_IS_THE_ANSWER = (None, "correlation", "tomography")
# The models whose message says what conflicts better than the certificate's distances do.
EXPLAINED_IN_WORDS = ("cone-program", "balance")
_PANEL_INCHES = (4.9, 4.2)  # a square plot, with room for a colour bar
# As many tick labels and printed entries along a side as stay legible in one panel.
_MOST_TICKS, _MOST_PRINTED = 25, 8
# A user's label may hold dollar signs, which would otherwise start a formula.
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.fonttype": "none",
}


def plot_result(result: Result, problem: Problem | None, path: PathLike | None) -> Any:
    if problem is not None and (
        not isinstance(problem, Problem) or problem.shape != result.x.shape
    ):
        raise InputError("plot takes the Problem that gave this result; a file goes in path=")
    panels: list[Callable[[Any], None]] = []
    if result.x.size == 2 and result.model is None:
        panels.append(lambda axes: draw_plane(axes, result, problem))
    elif result.model == "allocation" and (answer := Frame.of(result.answer)) is not None:
        panels.append(lambda axes: draw_prices(axes, answer, problem))
    elif (picture := _picture(result)) is not None:
        panels.append(lambda axes: _draw_matrix(axes, result, picture))
        if (
            (given := _input_matrix(problem)) is not None
            and given.shape == picture.shape
            and abs(given).max() > 0
        ):
            panels.append(lambda axes: _draw_change(axes, result, picture - given))
    if result.certificate is not None and result.model not in EXPLAINED_IN_WORDS:
        panels.append(lambda axes: _draw_conflict(axes, result))
    panels.append(lambda axes: _draw_convergence(axes, result))
    return figure_of(panels, path)


def plot_comparison(results: Mapping[str, Result], path: PathLike | None) -> Any:
    def by_seconds(axes: Any) -> None:
        draw_race(axes, results, "seconds")
        axes.legend(loc="upper left", bbox_to_anchor=(1.02, 1), ncols=1 + len(results) // 25)

    return figure_of([lambda axes: draw_race(axes, results, "round"), by_seconds], path)


def check_picture_path(path: PathLike) -> str:
    """Return the format that the path's extension names."""
    _require_matplotlib()
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in ("png", "svg", "pdf", "jpg", "jpeg", "eps", "webp"):
        raise InputError(f"{path}: a picture's name ends in .png, .svg, .pdf, .jpg, .eps or .webp")
    return extension


def _require_matplotlib() -> Any:
    try:
        import matplotlib
    except ImportError:
        raise InputError("pictures need matplotlib: pip install 'pierra[plot]'") from None
    return matplotlib


def figure_of(panels: list[Callable[[Any], None]], path: PathLike | None) -> Any:
    extension = None if path is None else check_picture_path(path)
    with _require_matplotlib().rc_context(_STYLE), warnings.catch_warnings():
        # `_assign_fonts` finds the missing letters, for one warning instead of one each.
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support .* natively")
        # Only a figure that is to be shown needs pyplot, its window and its list of open figures.
        make: Any
        if path is None:
            from matplotlib.pyplot import figure as make
        else:
            from matplotlib.figure import Figure as make
        width, height = _PANEL_INCHES
        figure = make(figsize=(width * len(panels), height), layout="constrained")
        for panel, axes in zip(
            panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            panel(axes)
        lacking = _assign_fonts(figure)
        if path is not None:
            figure.savefig(buffer := io.BytesIO(), format=extension, dpi=110)
            write_bytes(path, buffer.getvalue())
    if lacking and extension != "svg":
        message = f"no installed font has {''.join(sorted(lacking)[:5])}, which a label uses"
        warnings.warn(f"{message}; an .svg picture leaves that to its viewer", stacklevel=4)
    return figure


def _assign_fonts(figure: Any) -> set[str]:
    """Let labels in other scripts fall back on installed fonts. Return the letters left over."""
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
    from matplotlib.text import Text

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    lacking = {char for text in texts for char in text.get_text()}
    families = []
    # Matplotlib's font of last resort has a box for every letter.
    others = {font.name: font.fname for font in fontManager.ttflist if "Last Res" not in font.name}
    for family, file in (("sans-serif", findfont(FontProperties())), *sorted(others.items())):
        if not lacking:
            break
        with contextlib.suppress(OSError, RuntimeError):
            if found := {char for char in lacking if get_font(file).get_char_index(ord(char))}:
                families.append(family)
                lacking -= found
    for text in texts:
        text.set_fontfamily(families or "sans-serif")
    return lacking


def _series(result: Result, name: str) -> np.ndarray:
    """One field of the history. Errors get a floor, since a logarithmic axis cannot show zero."""
    values = np.array([getattr(progress, name) for progress in result.history], dtype=float)
    return np.maximum(values, result.tol / 100) if name in ("error", "violation") else values


def _error_axes(axes: Any, tol: float, xlabel: str) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axes.axhline(tol, color="0.4", linestyle=":", linewidth=1, label="tolerance")
    axes.set(yscale="log", xlabel=xlabel)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            if np.ptp(np.log10(axis.get_view_interval())) < 2.5:
                axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def _draw_convergence(axes: Any, result: Result) -> None:
    rounds, violation, error = (_series(result, name) for name in ("round", "violation", "error"))
    style = {"marker": "." if len(rounds) < 40 else "", "linewidth": 1.3}
    axes.plot(rounds, violation, label="violation", **style)
    if not np.array_equal(error, violation):
        axes.plot(rounds, error, label="error, optimality included", zorder=1.9, **style)
    _error_axes(axes, result.tol, "round")
    axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
    plural = "s" * (result.rounds != 1)
    axes.set_title(f"{result.status} after {result.rounds:,} round{plural} of {result.method}")
    axes.legend()


def draw_race(axes: Any, results: Mapping[str, Result], against: str) -> None:
    """Each method's least error so far, against the field `against` of its history."""
    for index, (name, result) in enumerate(results.items()):
        axes.plot(
            _series(result, against),
            np.fmin.accumulate(_series(result, "error")),
            label=name,
            linewidth=2.2 if name == "auto" else 1.2,
            linestyle=("-", "--", "-.")[index // 10 % 3],
            marker="o",
            markevery=[-1] if result.history else [],
            markersize=4,
        )
    axes.set(xscale="log", ylabel="least error so far")
    _error_axes(axes, min(result.tol for result in results.values()), against)


def _draw_conflict(axes: Any, result: Result) -> None:
    assert result.certificate is not None
    ranked = sorted(result.certificate.shifts.items(), key=lambda item: -item[1])
    shown = ranked[:MOST_BARS]
    bars = axes.barh(range(len(shown)), [s if s < np.inf else 0 for _, s in shown], color="C3")
    axes.bar_label(bars, [f"{s:.3g}" if s < np.inf else "empty" for _, s in shown], padding=3)
    axes.set_yticks(range(len(shown)), [shortened(name) for name, _ in shown])
    axes.invert_yaxis()
    axes.margins(x=0.18)
    part = f": the first {len(shown)} of {len(ranked):,}" if len(shown) < len(ranked) else ""
    axes.set(title=f"Constraints in conflict{part}", xlabel="distance by which to relax each")


def _labelled(answer: Any) -> tuple[Any, list[Any] | None, list[Any] | None]:
    """The answer's values, and the labels of its rows and its columns."""
    if (square := unlabelled(answer)) is not None:
        return square[0], square[1], square[1]
    if (frame := Frame.of(answer)) is None:
        return answer, None, None
    rows, columns = (None if x is None else x.tolist() for x in (frame.index, frame.names))
    return frame.cells, rows, columns


def _picture(result: Result) -> Any:
    """The answer as a dense or sparse matrix or an image, where it is one."""
    answer = _labelled(result.answer)[0]
    if answer is None and result.model in X_IS_THE_ANSWER:
        answer = result.x
    is_array = isinstance(answer, np.ndarray) or sparse.issparse(answer)
    is_picture = is_array and answer.ndim == 2 and min(answer.shape) > 1
    return answer if is_picture else None


def _input_matrix(problem: Problem | None) -> Any:
    """The matrix that was projected. `nearest_to` may hold only a triangle, or stored entries."""
    if problem and problem.model and problem.model.kind in ("metric", "balance"):
        return next(iter(problem.model.arguments().values()))
    return problem.nearest_to if problem else None


def _draw_matrix(axes: Any, result: Result, values: np.ndarray) -> None:
    if result.model == "tomography":
        axes.figure.colorbar(axes.imshow(values, cmap="gray"), shrink=0.8)
        axes.set(title="Reconstruction", xticks=[], yticks=[])
        return
    signed = result.model == "correlation" or values.min() < -result.tol
    _heat_map(axes, result, values, "RdBu_r" if signed else "Blues")
    axes.set_title("Answer" if result.status == "solved" else "Last point, not a solution")


def _draw_change(axes: Any, result: Result, change: Any) -> None:
    _heat_map(axes, result, change * (abs(change) > result.tol), "PuOr_r")
    axes.set_title(f"Change from the input, at most {abs(change).max():.3g}")


def _heat_map(axes: Any, result: Result, values: Any, colors: str) -> None:
    height, width = values.shape
    values = coarse_cells(values) if sparse.issparse(values) else values + 0
    peak = float(np.abs(values).max()) or 1.0
    least = 0 if colors == "Blues" else -peak
    aspect = "equal" if max(height, width) <= 3 * min(height, width) else "auto"
    place = {"extent": (-0.5, width - 0.5, height - 0.5, -0.5), "aspect": aspect}
    axes.figure.colorbar(
        axes.imshow(values, cmap=colors, vmin=least, vmax=peak, **place), shrink=0.8
    )
    axes.locator_params(integer=True)
    _, rows, columns = _labelled(result.answer)
    if columns and width <= _MOST_TICKS:
        labels = list(map(shortened, columns))
        axes.set_xticks(range(width), labels, rotation=45, ha="right", rotation_mode="anchor")
    if rows and height <= _MOST_TICKS:
        axes.set_yticks(range(height), list(map(shortened, rows)))
    if max(values.shape) <= _MOST_PRINTED + (values.dtype.kind == "i"):
        for (i, j), value in np.ndenumerate(values):
            color = "white" if abs(value) > 0.6 * peak else "black"
            value = value if abs(value) > result.tol else 0
            text = f"{value:.{2 if peak < 10 else 3}g}"
            text = f"{value:.0f}" if 100 <= abs(value) < 1e6 else text
            axes.text(j, i, text, ha="center", va="center", color=color, size=8 - len(values) // 4)
