"""Models of the Lagrangian's Hessian."""

import math
from abc import ABC, abstractmethod

import numpy as np

from karush.linalg import memory
from karush.model.pattern import Keys, Matrix, Pattern, diagonal_pattern
from karush.nlp.evaluator import Evaluator, Sample
from karush_kernels.compiler import Floats
from karush_kernels.nlp.quasi_newton import Blocks, reset_blocks, update_blocks
from karush_kernels.nlp.vectors import add_lagrangian_gradient, scaled_size

KERNELS = reset_blocks, update_blocks, add_lagrangian_gradient
MODELS = "auto", "exact", "bfgs", "sr1", "block-bfgs", "block-sr1", "limited-memory"
MOST_DENSE = 200  # Up to this order, "auto" keeps a dense matrix.


class HessianModel(ABC):
    """The model is `matrix`, times any factors (I + vu') on its left and (I + uv') on its right."""

    matrix: Matrix
    factors: tuple[tuple[Floats, Floats], ...] = ()  # Each (u, v), innermost first.
    convex = True

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    @abstractmethod
    def start(self, sample: Sample, y: Floats) -> str | None:
        """Model the Hessian here, with no past. Returns any fault of the user's function."""

    @abstractmethod
    def follow(self, old: Sample, new: Sample, y: Floats) -> str | None:
        """Follow a step. With a fault, or an exception, the model stays as it was."""

    def _first_curvature(self, sample: Sample) -> float:
        """That with which the first step is about as long as x, or as its scale."""
        scale = self._evaluator.scale
        slope = scaled_size(sample.gradient, 1 / scale)
        return slope / max(scaled_size(sample.x, scale), 1.0) if slope > 1e-200 else 1.0


def secant_pair(old: Sample, new: Sample, y: Floats) -> tuple[Floats, Floats]:
    """A step, and the change in the Lagrangian's gradient over it."""
    change = np.zeros(len(new.x))
    add_lagrangian_gradient(change, 1.0, new.gradient, y, *new.jacobian.arrays)
    add_lagrangian_gradient(change, -1.0, old.gradient, y, *old.jacobian.arrays)
    return new.x - old.x, change


class ExactHessian(HessianModel):
    convex = False

    def start(self, sample: Sample, y: Floats) -> str | None:
        if isinstance(matrix := self._evaluator.hessian(sample, y), str):
            return matrix
        self.matrix = matrix
        return None

    def follow(self, old: Sample, new: Sample, y: Floats) -> str | None:
        return self.start(new, y)


class QuasiNewton(HessianModel):
    """A dense matrix for each block of variables, kept by damped BFGS or by SR1."""

    def __init__(self, evaluator: Evaluator, labels: Keys | None, sr1: bool) -> None:
        super().__init__(evaluator)
        n, self.convex = evaluator.n, not sr1
        if labels is None:
            _check_fits(n * n)
            member, first, keys = np.arange(n), np.array([0, n]), np.arange(n * n)
        else:
            member, first, keys = _block_layout(labels)
        self._blocks = blocks = Blocks(n, len(first) - 1)
        self.matrix = Matrix(pattern := Pattern(keys, n, n), np.zeros(len(keys)))
        blocks.member[:], blocks.first[:] = member, first
        blocks.column[:], blocks.scale[:] = pattern.pointers, evaluator.scale

    def start(self, sample: Sample, y: Floats) -> None:
        reset_blocks(self._blocks, self.matrix.values, self._first_curvature(sample))

    def follow(self, old: Sample, new: Sample, y: Floats) -> None:
        update_blocks(self._blocks, self.matrix.values, *secant_pair(old, new, y), not self.convex)


def _check_fits(entries: int) -> None:
    if entries > memory.ALWAYS_FITS // 100:
        memory.check_factor_fits(entries, 4 * entries, 100 * entries)


def _block_layout(labels: Keys) -> tuple[Keys, Keys, Keys]:
    """The variables by block, where each block starts among them, and the keys of all entries."""
    n, member = len(labels), np.argsort(labels, kind="stable")
    _, block, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    _check_fits(int(sizes @ sizes))
    first, heights = np.r_[0, np.cumsum(sizes)], sizes[block]
    columns = np.repeat(np.arange(n), heights)
    within = np.arange(len(columns)) - np.repeat(np.cumsum(heights) - heights, heights)
    return member, first, columns * n + member[first[block[columns]] + within]


class LimitedMemory(HessianModel):
    """Damped BFGS from the last few steps, on a multiple of the identity.

    `pairs` holds each step s, the damped change r, and the image of s under the model before it.
    """

    def __init__(self, evaluator: Evaluator, most_pairs: int) -> None:
        super().__init__(evaluator)
        self._most_pairs, self._pattern = most_pairs, diagonal_pattern(evaluator.n)
        self.pairs: list[tuple[Floats, Floats, Floats]] = []

    def start(self, sample: Sample, y: Floats) -> None:
        self._rebuild(self._first_curvature(sample), [])

    def _times(self, s: Floats) -> Floats:
        image = self.matrix.values * s
        for step, r, before in self.pairs:
            image += (r @ s) / (r @ step) * r - (before @ s) / (before @ step) * before
        return image

    @np.errstate(all="ignore")
    def follow(self, old: Sample, new: Sample, y: Floats) -> None:
        (s, r), scale = secant_pair(old, new, y), self._evaluator.scale
        sy, ss = np.float64(s @ r), np.float64((s / scale) @ (s / scale))
        if not self.pairs and 1e-200 < sy / ss < math.inf:
            self._rebuild(sy / ss, [])
        image = self._times(s)
        if not sy >= 0.05 * (sBs := s @ image):
            r += (image - r) * (0.2 * sBs - sy) / (sBs - sy)
        if 1e-200 < (curvature := (s @ r) / ss) < math.inf and np.isfinite(r @ r):
            kept = [pair[:2] for pair in self.pairs]
            self._rebuild(float(curvature), [*kept, (s, r)][-self._most_pairs :])

    def _rebuild(self, curvature: float, steps: list[tuple[Floats, Floats]]) -> None:
        """In product form (Huynh, §3.5.1), u = s and v = r / √(s'Bs s'r) - Bs / s'Bs."""
        self.matrix = Matrix(self._pattern, curvature / self._evaluator.scale**2)
        self.pairs, factors = [], []
        for s, r in steps:
            image = self._times(s)
            if (sBs := s @ image) > 1e-12 * (s @ (self.matrix.values * s)):
                self.pairs.append((s, r, image))
                factors.append((s, r / math.sqrt(sBs) / math.sqrt(s @ r) - image / sBs))
        self.factors = tuple(factors)


def choose_model(name: str, evaluator: Evaluator, most_pairs: int) -> HessianModel:
    nlp = evaluator.nlp
    if name == "auto":
        small = "bfgs" if nlp.n <= MOST_DENSE or most_pairs == 0 else "limited-memory"
        name = "exact" if nlp._hessian else small if nlp._blocks is None else "block-bfgs"
    if name == "exact":
        if nlp._hessian is None:
            raise ValueError("hessian_model='exact' needs an NLP with a hessian")
        return ExactHessian(evaluator)
    if name == "limited-memory":
        return LimitedMemory(evaluator, most_pairs)
    if name.startswith("block") and nlp._blocks is None:
        raise ValueError(f"hessian_model={name!r} needs an NLP with hessian_blocks")
    return QuasiNewton(evaluator, nlp._blocks if name.startswith("block") else None, "sr1" in name)
