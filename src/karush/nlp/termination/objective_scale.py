"""The unit in which the methods and the termination test measure the objective."""

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import largest_difference, relative_distance

_MOST_ANCHORS = 12
_LEAST_BASE = 1e-2  # Over a shorter move, the noise in differences could pass for curvature.
_ABOVE_ERROR = 1e3  # Likewise, times the derivatives' relative error.
_FAR_SHARE = 1e-4  # Of the curvature over a long step, which counts until the next.


class ObjectiveScale:
    """How large the gradient, times the variables' scales, gets within the typical sizes of x.

    A gradient that changes fast counts as it would be at that distance. Far points are forgotten,
    so a steep start loosens nothing.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.forget()

    def forget(self) -> None:
        """Forget the gradients of another objective, or of another solve."""
        self._anchors: list[tuple[float, float, Floats]] = []  # Scale, gradient's size, and x.
        self._last: Sample | None = None
        self.value = self.gradient = self._last_noise = 0.0

    def visit(self, sample: Sample, gradient_size: float, noise: float = 0.0) -> None:
        last, x, anchors = self._last, sample.x, self._anchors
        origin, scale = self._evaluator.origin, self._evaluator.scale
        if sample is last:
            if self.value > 0 or gradient_size == 0:
                return
            last = None  # Its gradient is no longer 0, and a scale of 0 would count as 1.
        value = gradient_size
        far = 0.0
        blur = noise + self._last_noise
        self._last, self._last_noise = sample, noise
        if last is not None:
            least = _LEAST_BASE if noise > 0 else _ABOVE_ERROR * self._evaluator.error
            distance = max(relative_distance(last.x, x, origin, scale), least)
            change = (largest_difference(sample.gradient, last.gradient, scale) - blur) / distance
            if distance <= 1:
                value = max(value, change)
            else:
                far = _FAR_SHARE * change
        while anchors and anchors[-1][0] <= value:
            anchors.pop()
        if len(anchors) == _MOST_ANCHORS:
            del anchors[_MOST_ANCHORS // 2]
        anchors.append((value, gradient_size, x))
        while len(anchors) > 1 and relative_distance(anchors[0][2], x, origin, scale) > 1:
            del anchors[0]
        self.value, self.gradient = max(anchors[0][0], min(far, 1.0)), anchors[0][1]
