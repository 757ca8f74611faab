"""A frame's rows as a job sees them: without their outliers, if the settings ask for that. This runs on the driver."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from farflung.core.coreset.outliers import Outliers
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Id, Points
from farflung.core.engine.query import Query
from farflung.core.engine.steering import named_ids
from farflung.spark import tree
from farflung.spark.frame import PointFrame
from farflung.spark.screening import Sampling, Screening


class UsualRows:
    def __init__(self, source: PointFrame, settings: CoresetSettings, query: Query) -> None:
        source.read_for(settings.problem)
        self._source, self._screening = source, None
        self.settings = replace(settings, outliers=None)
        """For the passes over these rows, which need not look for outliers again."""
        self.outliers: Outliers | None = None
        """After the first pass, as are the next two."""
        self.outlier_ids: list[Id] = []
        self.spared: list[Id] = []
        """Outliers that an answer may hold, for the sake of their categories. The first pass did not see them."""
        if settings.outliers:
            sampling = Sampling(settings.problem, settings.outliers, tree.partition)
            fitted = sampling.outliers(source.fold(sampling.leaf, sampling.merge).value).fitted()
            self._screening = Screening(settings.problem, fitted, named_ids(query)[0])

    def fold(self, leaf: tree.Leaf, merge: tree.Merge) -> tree.Node:
        if not (screening := self._screening):
            return self._source.fold(leaf, merge)
        root = self._source.fold(partial(screening.leaf, leaf), partial(screening.merge, merge))
        value, findings = screening.opened(root.value)
        if self.outliers is None:
            found, latest = findings.outliers, findings.outliers.latest
            is_spared = found.spared(findings.usual, latest)
            self.spared = latest.ids[is_spared].tolist()
            self.outliers = replace(found, latest=latest.where(~is_spared), count=found.count - len(self.spared))
            spared = set(self.spared)
            self.outlier_ids = [one for one in findings.ids if one not in spared]
            exempt = np.concatenate([screening.exempt, latest.ids[is_spared]], dtype=object)
            self._screening = replace(screening, exempt=exempt)
        return replace(root, value=value)

    def replacements(self, ids: Collection[Id]) -> tuple[Points, Mask]:
        """The last rows of those ids for which a pass may have kept an earlier one, and which of them are outliers."""
        if not self._screening and self._source.is_dealt_by_id:
            return Points.empty(), np.zeros(0, bool)
        points = self._source.points_of(self._source.repeated(ids))
        return points, self._screening.is_outlier(points) if self._screening and points else np.zeros(len(points), bool)
