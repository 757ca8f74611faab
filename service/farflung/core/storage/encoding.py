"""A summary as bytes, in the layout that `taken_apart` gives. Equal states give equal bytes."""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import singledispatch
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import INCUMBENT, OTHER, Pool
from farflung.core.coreset.net import NOT_IN_LAST_LAYER, Net
from farflung.core.coreset.outliers import Outliers, Screen
from farflung.core.coreset.sample import Sample, priorities_in_stream
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.sketch import Sketch
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.data.arrays import Dense
from farflung.core.data.points import Points, rows_with, shared_ids
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import FormatError, InputError, real_number, whole_number
from farflung.core.matroids import MATROIDS, Matroid
from farflung.core.objectives import SURROGATES
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.space.ball import Ball
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.packing import flattened, read_arrays, read_column, read_points, require, write_points

Arrays = Iterator[NDArray[Any]]
BatchWriter = Callable[[Points, list[NDArray[Any]]], Any]
"""Adds to the arrays, and gives the batch's part of the header."""
BatchReader = Callable[[Any], Points]

_ENVELOPE = Envelope(b"FFSUMMRY", version=5, what="summary")
_WINDOW_ENVELOPE = Envelope(b"FFWINDOW", version=1, what="window")
_MAX_SIZE = 2**50  # of a cluster. It may exceed `seen`, since a point that was offered again counts again
_COUNTS_OF_OUTLIERS = ("offered", "fitted_to", "drift", "surprises", "count")


@singledispatch
def to_bytes(coreset: Coreset) -> bytes:
    raise TypeError(f"There is no format for a {type(coreset).__name__}.")


@to_bytes.register
def _summary_to_bytes(summary: Summary) -> bytes:
    def write(points: Points, arrays: list[NDArray[Any]]) -> Any:
        return write_points(summary.settings.problem.compact(points), summary.sparse, arrays)

    header, arrays = taken_apart(summary, write)
    body = flattened(arrays, header)
    return _ENVELOPE.seal(json.dumps(header, separators=(",", ":")).encode(), *body)


def taken_apart(summary: Summary, write: BatchWriter) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    """Its header and its arrays."""
    arrays: list[NDArray[Any]] = []
    sketch = summary.sketch
    clustering = sketch.clustering
    batches = [clustering.centers, clustering.delegates, Points.concat(summary.pending)]
    batches += [pool.points for pool in sketch.pools]
    header = {
        "plan": summary.settings.describe(),
        "seen": summary.seen,
        "dim": summary.dim,
        "sparse": summary.sparse,
        "numbered": summary.numbered,
        "scale": clustering.scale,
        "worn": clustering.worn,
        "uncovered": clustering.uncovered,
        "pools": [
            [pool.entered, None if pool.centroid is None else pool.centroid[0].tolist()] for pool in sketch.pools
        ],
        "lost": sketch.lost,
        "ball": sketch.ball and [sketch.ball.radius, *sketch.ball.center.tolist()],
        "batches": [write(points, arrays) for points in batches],
    }
    arrays += [clustering.radii, clustering.sizes, clustering.owners]
    arrays += [column for pool in sketch.pools for column in (pool.roles, pool.scores)]
    header["high_dimensional_at"] = sketch.high_dimensional_at
    header["net"] = sketch.net and _write_net(sketch.net, clustering.delegates, write, arrays)
    header["peaks"] = sketch.peaks
    header["outliers"] = summary.outliers and _write_outliers(summary.outliers, write, arrays)
    header["sample"] = (sample := summary.sample) and {
        "batch": write(sample.points, arrays),
        "cutoff": sample.cutoff if sample.cutoff < np.inf else None,
        "has_missed": sample.has_missed,
        "unhealed": sample.unhealed,
    }
    return header, arrays


def _write_outliers(outliers: Outliers, write: BatchWriter, arrays: list[NDArray[Any]]) -> dict[str, Any]:
    batches = [write(one, arrays) for one in (outliers.sample, outliers.latest)]
    arrays += [outliers.priorities, rows_with(outliers.sample, outliers.screen.core.ids)]
    threshold = outliers.screen.threshold
    fields = {"batches": batches, "cutoff": outliers.cutoff, "threshold": threshold if threshold < np.inf else None}
    return fields | {name: getattr(outliers, name) for name in _COUNTS_OF_OUTLIERS}


def _write_net(net: Net, delegates: Points, write: BatchWriter, arrays: list[NDArray[Any]]) -> dict[str, Any]:
    """The net's part of the header. Most of its points are delegates too, and are stored only as rows of those."""
    (shared,) = shared_ids([net.points], delegates.ids)
    rows = len(delegates) + np.cumsum(~shared) - 1
    rows[shared] = rows_with(delegates, net.points.ids[shared])
    batch = write(net.points.where(~shared), arrays)
    arrays += [rows, net.radii, net.last_layer]
    return {"separation": net.separation, "batch": batch}


def from_bytes(data: bytes | memoryview, metric: Metric | None = None, matroid: Matroid | None = None) -> Summary:
    """Functions are never stored, so a summary built with one needs it again as `metric` or `matroid`."""
    text, body = _ENVELOPE.open(data)
    with as_format_error():
        header = json.loads(text)
        settings, arrays = read_settings(header["plan"], metric, matroid), read_arrays(header["arrays"], body)
        dim, sparse = header["dim"] or 0, bool(header["sparse"])
        return put_together(
            settings, header, arrays, lambda one: read_points(settings.problem, one, dim, sparse, arrays)
        )


def window_from_bytes(
    data: bytes | memoryview, metric: Metric | None = None, matroid: Matroid | None = None
) -> Window[Summary]:
    text, body = _WINDOW_ENVELOPE.open(data)
    with as_format_error():
        header = json.loads(text)
        cuts = pairwise(accumulate(header["lengths"], initial=0))
        blank, *panes = (from_bytes(body[start:stop], metric, matroid) for start, stop in cuts)
        alike = all(pane.settings.describe() == blank.settings.describe() and pane.dim == blank.dim for pane in panes)
        require(alike, "panes with other settings")
        by_number = dict(zip(map(int, header["panes"]), panes, strict=True))
        return Window(blank, header["seconds"], float(header["now"]), by_number, int(header["seen"]))


@to_bytes.register(Window)
def _window_to_bytes(window: Window[Summary]) -> bytes:
    pieces = [to_bytes(summary) for summary in (window.blank, *(pane for _, pane in sorted(window.panes.items())))]
    header = {"seconds": window.seconds, "now": window.now, "seen": window.seen, "panes": sorted(window.panes)}
    return _WINDOW_ENVELOPE.seal(json.dumps(header | {"lengths": list(map(len, pieces))}).encode(), *pieces)


@contextmanager
def as_format_error() -> Iterator[None]:
    try:
        yield
    except (_NeedsFunctionError, FormatError):
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        StopIteration,
        OverflowError,
        RecursionError,
        zlib.error,
    ) as error:
        raise FormatError(f"The summary's checksum holds, but its contents make no sense ({error}).") from error


class _NeedsFunctionError(InputError):
    pass


def read_settings(stored: dict[str, Any], metric: Metric | None, matroid: Matroid | None) -> CoresetSettings:
    options = dict(stored)
    k, metric_name, quotas = options.pop("k"), options.pop("metric"), dict(options.pop("matroid"))
    kind = quotas.pop("kind")
    if metric_name == "callable":
        if not callable(metric):
            raise _NeedsFunctionError("This summary was built with a metric function. Pass the same one as metric.")
    else:
        metric = metric_name
    if kind != "oracle":
        matroid = MATROIDS[kind](**quotas)
    elif matroid is None or matroid.name != "oracle":
        raise _NeedsFunctionError("This summary was built with an oracle. Pass the same one as matroid.")
    assert metric is not None
    return CoresetSettings(Problem(k, distance_for(metric), matroid), **options)


def put_together(settings: CoresetSettings, header: dict[str, Any], arrays: Arrays, read: BatchReader) -> Summary:
    """The inverse of `taken_apart`. Kernels trust their indices, so every one is checked here."""
    seen, dim, sparse, scale = header["seen"], header["dim"], bool(header["sparse"]), float(header["scale"])
    require(type(seen) is int and seen >= 0 and 0 <= scale < np.inf, "a negative count or radius")
    require(dim is None or (type(dim) is int and settings.problem.distance.dim in (None, dim)), "a wrong dimension")
    centers, delegates, pending, *contenders = map(read, header["batches"])
    radii = read_column(arrays, np.float64, len(centers), 0, np.inf)
    sizes = read_column(arrays, np.int64, len(centers), 0, _MAX_SIZE)
    owners = read_column(arrays, np.int64, len(delegates), 0, len(centers) - 1)
    clustering = Clustering(
        centers, radii, sizes, delegates, owners, scale, bool(header["worn"]), bool(header["uncovered"])
    )
    pools = tuple(
        Pool(
            points,
            read_column(arrays, np.int64, len(points), INCUMBENT, OTHER),
            read_column(arrays, np.float64, len(points), -1, np.inf),
            whole_number("entered", entered, 0, 2**63),
            None if centroid is None else _read_centroid(settings, centroid, dim),
        )
        for points, (entered, centroid), _ in zip(contenders, header["pools"], SURROGATES, strict=True)
    )
    require(all(pool.is_stale or pool.roles[0] == INCUMBENT for pool in pools), "no incumbent")
    require(len(pending) < settings.block_size and (clustering.dropped >= 0).all(), "counts that disagree")
    lost = whole_number("lost", header["lost"], 0, 2**63)
    ball = None if header["ball"] is None else _read_ball(header["ball"], dim)
    # Version 1 has no net, and finds out at its next block whether it needs one. Peaks and outliers are of version 4.
    stored_peaks = zip(header.get("peaks", Sketch.peaks), SURROGATES, strict=True)
    peaks, scale_then = (
        tuple(real_number("peak", peak, 0) for peak, _ in stored_peaks),
        header.get("high_dimensional_at"),
    )
    sketch = Sketch(settings, clustering, pools, ball, lost, high_dimensional_at=_read_length(scale_then), peaks=peaks)
    summary = Summary(sketch, (pending,), seen, dim, sparse, bool(header["numbered"]))
    net = _read_net(summary, header["net"], arrays, read) if header.get("net") else None
    outliers = _read_outliers(summary, header["outliers"], arrays, read) if header.get("outliers") else None
    sample = _read_sample(settings.sample, header["sample"], read) if settings.sample else None
    return replace(summary, sketch=replace(sketch, net=net), outliers=outliers, sample=sample)


def _read_sample(size: int, stored: dict[str, Any], read: BatchReader) -> Sample:
    points = read(stored["batch"])
    cutoff = np.inf if stored["cutoff"] is None else real_number("cutoff", stored["cutoff"], 0)
    require(cutoff > 0 and len(points) <= size, "a sample that cannot be")
    unhealed = None if stored["unhealed"] is None else whole_number("unhealed", stored["unhealed"], 0)
    return Sample(size, points, priorities_in_stream(points), cutoff, bool(stored["has_missed"]), unhealed)


def _read_outliers(summary: Summary, stored: dict[str, Any], arrays: Arrays, read: BatchReader) -> Outliers:
    problem, share = summary.settings.problem, real_number("outliers", summary.settings.outliers, 0)
    sample, latest = map(read, stored["batches"])
    priorities = read_column(arrays, np.float64, len(sample), 0, 1)
    core, threshold = read_column(arrays, np.int64, None, 0, len(sample) - 1), _read_length(stored["threshold"])
    screen = Screen(problem.distance, sample.take(core), np.inf if threshold is None else threshold)
    counts = {name: whole_number(name, stored[name], 0, 2**63) for name in _COUNTS_OF_OUTLIERS}
    cutoff = real_number("cutoff", stored["cutoff"], 0)
    return Outliers(problem, share, screen, sample, priorities, cutoff, latest=latest, **counts)


def _read_net(summary: Summary, stored: dict[str, Any], arrays: Arrays, read: BatchReader) -> Net:
    sketch = summary.sketch
    own = read(stored["batch"])
    points = Points.concat([sketch.clustering.delegates, own])
    rows = read_column(arrays, np.int64, None, 0, len(points) - 1)
    radii = read_column(arrays, np.float64, len(rows), 0, np.inf)
    last_layer = read_column(arrays, np.float64, len(rows), NOT_IN_LAST_LAYER, np.inf)
    require(summary.settings.keeps_net and 0 < len(rows) == len(np.unique(rows)), "a net that cannot be")
    (shared,) = shared_ids([points.take(rows)], sketch.clustering.delegates.ids)
    require(points.take(rows[shared]).is_latest().all(), "a delegate that is in the net twice")
    return Net(
        Candidates(summary.settings.problem, points.take(rows)), radii, last_layer, _read_length(stored["separation"])
    )


def _read_length(stored: float | None) -> float | None:
    require(stored is None or stored >= 0, "a negative distance")
    return None if stored is None else float(stored)


def _read_centroid(settings: CoresetSettings, stored: list[float], dim: int) -> Dense:
    centroid = np.array([stored], np.float64)
    require(centroid.shape == (1, dim) and not settings.problem.distance.faults(centroid), "a wrong centroid")
    return centroid


def _read_ball(stored: list[float], dim: int) -> Ball:
    numbers = np.array(stored, np.float64)
    require(numbers.shape == (1 + dim,) and np.isfinite(numbers).all() and numbers[0] >= 0, "a wrong ball")
    return Ball(numbers[1:], float(numbers[0]))
