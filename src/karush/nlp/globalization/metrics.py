"""The norms in which restoration measures a step, and the choice between them.

In x / x_scale, its steps crawl if the variables' true sizes are far apart. Marquardt's norm, which
weighs each variable by its column of the Jacobian, has no units, but fails where a column vanishes.
"""

import math
from dataclasses import dataclass

import numpy as np

from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats

FIRST_DAMPING = 0.1
_SLOW, _PATIENCE = 0.2, 4  # A gain, and how many such steps pass before Marquardt's norm may try.
_AGEING = 4.0  # On an idle norm's gain at each step, so that it gets another turn.


@dataclass
class Metric:
    damping: float = FIRST_DAMPING
    gain: float = math.inf  # That of its last step, as a share of the squared violation.


class Metrics:
    def __init__(self, scale: Floats, weight: Floats) -> None:
        self._scale, self._weight, self._peaks = scale, weight, np.zeros(len(scale))
        self.restart()

    def restart(self) -> None:
        self._plain, self._marquardt, self._slow_steps = Metric(), Metric(), 0

    def in_turn(self) -> tuple[Metric, Metric]:
        """The one that promises more comes first."""
        plain, marquardt = self._plain, self._marquardt
        behind = self._slow_steps >= _PATIENCE and marquardt.gain > plain.gain
        return (marquardt, plain) if behind else (plain, marquardt)

    def record(self, metric: Metric, gain: float) -> None:
        self._plain.gain *= _AGEING
        self._marquardt.gain *= _AGEING
        metric.gain = gain
        if gain < _SLOW:
            self._slow_steps += 1

    def remember(self, sample: Sample) -> None:
        """A column counts as the longest that it has been (Moré)."""
        self._peaks = self._column_sizes(sample)

    def stretch(self, metric: Metric, sample: Sample) -> Floats | float:
        """The factors on x_scale that give this norm."""
        if metric is self._plain:
            return 1.0
        sizes = self._column_sizes(sample)
        return 1 / np.where((sizes > 1e-100) & (sizes < 1e100), sizes, 1.0)

    @np.errstate(all="ignore")
    def _column_sizes(self, sample: Sample) -> Floats:
        pattern, values = sample.jacobian
        squares = (values * self._weight[pattern.indices]) ** 2
        sizes = np.sqrt(np.bincount(pattern.columns, squares, len(self._scale))) * self._scale
        return np.maximum(sizes, self._peaks)
