"""An objective that is minimized and depends on all the points, as someone outside the project would add one."""

import numpy as np

from farflung.core.search.gains import GainObjective


class SquaredError(GainObjective):
    """The weighted mean of each point's squared distance to its nearest member."""

    name = "squared_error"
    is_minimized = True

    def value(self, task, members):
        return float(np.average(self._squares(task, members).min(axis=0), weights=task.population.weights))

    def gains(self, task, members):
        errors = self._squares(task, members).min(axis=0, initial=np.inf)
        after = np.minimum(self._squares(task, np.arange(len(task.candidates))), errors)
        return -after @ task.population.weights

    def bound(self, search, score, largest):
        return 0.0

    def _squares(self, task, rows):
        return task.candidates.matrix[rows] ** 2
