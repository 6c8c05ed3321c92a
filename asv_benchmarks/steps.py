"""The ratio test, and the line search on a corrector's weight."""

import numpy as np

from karush_kernels.qp.interior.step_length import longest_step
from karush_kernels.qp.interior.weight_search import search_weight


class Steps:
    params = (100, 100_000)
    param_names = ("sides",)

    def setup(self, sides):
        rng = np.random.default_rng(0)
        self.direction = 2 * rng.normal(size=2 * sides)
        # The best weight is near one half, so the search walks half of its grid.
        self.corrector = -2 * self.direction + rng.normal(size=2 * sides)
        self.time_step_length(sides)
        self.time_weight_search(sides)

    def time_step_length(self, sides):
        longest_step(self.direction, 0.5, self.corrector)

    def time_weight_search(self, sides):
        search_weight(self.direction, self.corrector, 0.0)
