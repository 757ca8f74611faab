"""A picture of the selection over the data."""

import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from farflung.core.data.arrays import Floats, Vectors, csr, dense, is_sparse, stack, unpacked
from farflung.core.errors import InputError
from farflung.files.columns.layout import Layout
from farflung.files.columns.scaling import Scaling

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MAX_DOTS = 40_000  # more would only overlap
_MAX_NUMBERS = 2**22  # 32 MB for the sample
_MAX_LABELS = 50  # more would hide the dots
_LABEL_CHARACTERS = 28


def check_plottable(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path} must end in one of {', '.join(_FORMATS)}.")
    if not find_spec("matplotlib"):
        raise InputError("--plot needs the plot extra. In farflung's folder: pip install '.[plot]'")


@dataclass(frozen=True)
class View:
    """The data and the chosen points on one plane."""

    data: Floats
    chosen: Floats
    axes: Sequence[str]
    is_to_scale: bool = True

    @classmethod
    def of(cls, data: Vectors, chosen: Vectors, layout: Layout, metric: str, scaling: Scaling | None) -> "View":
        both, dim, count = stack([data, unpacked(chosen)]), data.shape[1], data.shape[0]
        axes, is_to_scale = list(layout.vector) if layout.is_spread else ["first number", "second number"], True
        if dim > 2:
            plane = _principal_plane(_directions(both) if metric == "cosine" else both)
            axes = ["first principal component", "second principal component"]
        else:
            plane = dense(both) * scaling.deviation + scaling.mean if scaling else dense(both)
            if dim == 1:
                plane, axes = np.column_stack([plane, np.zeros(len(plane))]), [axes[0], ""]
            elif metric == "haversine" or layout.is_geographic:
                plane, axes = plane[:, ::-1], ["longitude", "latitude"]
            is_to_scale = dim == 2 and not scaling
        return cls(plane[:count], plane[count:], axes, is_to_scale)


def sample(batches: Iterable[Vectors], count: int) -> Vectors:
    """A seeded, even sample of about `count` vectors, small enough to hold and to draw."""
    random, parts = np.random.default_rng(0), []
    for vectors in batches:
        numbers = 1 + vectors.nnz // vectors.shape[0] if is_sparse(vectors) else vectors.shape[1]
        share = min(_MAX_DOTS, _MAX_NUMBERS // numbers) / count
        parts.append(unpacked(vectors[np.flatnonzero(random.random(vectors.shape[0]) < share)]))
    return stack(parts)


def draw(view: View, labels: Sequence[str], title: str, path: Path) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7), dpi=130, layout="constrained")
    plot: Any = figure.add_subplot()
    size = float(np.clip(30_000 / max(1, len(view.data)), 2, 24))
    plot.scatter(*view.data.T, s=size, color="#9aa7b4", alpha=0.55, linewidths=0, rasterized=True, label="data")
    plot.scatter(*view.chosen.T, s=55, color="#d1391f", edgecolors="white", label="chosen", zorder=3)
    plot.set_title(title, loc="left", parse_math=False)
    plot.set_xlabel(view.axes[0], parse_math=False)
    plot.set_ylabel(view.axes[1], parse_math=False)
    plot.spines[["top", "right"]].set_visible(False)
    spans = np.ptp(np.vstack([view.data, view.chosen]), axis=0)
    if view.is_to_scale and spans.max() < 8 * spans.min():
        plot.set_aspect("equal")
    plot.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # scripts the font lacks
        if len(labels) <= _MAX_LABELS:
            _label(figure, plot, view.chosen, labels)
        figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), bbox_inches="tight")
    return picture.getvalue()


def _label(figure: Any, plot: Any, places: Floats, labels: Sequence[str]) -> None:
    """Each label takes the first corner of its dot where it covers no other and stays in the picture."""
    figure.draw_without_rendering()
    taken: list[Any] = []
    for place, label in zip(places, labels, strict=True):
        text = label if len(label) <= _LABEL_CHARACTERS else label[: _LABEL_CHARACTERS - 3] + "..."
        for right, up in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            side = {"ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
            mark = plot.annotate(
                text, place, (4 * right, 3 * up), textcoords="offset points", size=8, parse_math=False, **side
            )
            box = mark.get_window_extent()
            if not box.count_overlaps(taken) and plot.bbox.x0 < box.x0 and box.x1 < plot.bbox.x1:
                taken.append(box)
                break
            mark.remove()


def _directions(vectors: Any) -> Any:
    """Of a matrix of NumPy or SciPy, in whichever sparse form arithmetic leaves it."""
    lengths = np.sqrt((vectors * vectors).sum(axis=1, dtype=np.float64))
    return vectors * (1 / np.where(lengths > 0, lengths, 1))[:, None]


def _principal_plane(vectors: Any) -> Floats:
    """By subspace iteration, which centers a sparse matrix without filling it."""
    if is_sparse(vectors):
        rows = csr(vectors)
        used, places = np.unique(rows.indices, return_inverse=True)
        vectors = csr((rows.data, places, rows.indptr), shape=(rows.shape[0], len(used) + 1))
    vectors = vectors.astype(np.float64)
    plane = np.random.default_rng(0).normal(size=(vectors.shape[0], 2))
    for _ in range(30):
        axes = np.linalg.qr(vectors.T @ (plane - plane.mean(axis=0)))[0]
        plane = vectors @ axes
    return np.asarray(np.resize((plane - plane.mean(axis=0)).T, (2, len(plane))).T)
