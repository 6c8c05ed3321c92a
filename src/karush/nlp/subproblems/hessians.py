"""Models of the Lagrangian's Hessian."""

import math

import numpy as np

from karush.linalg import memory
from karush.model.pattern import Keys, Matrix, Pattern, diagonal_pattern
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.gauss_newton import GaussNewton
from karush.nlp.subproblems.hessian_model import MOST_DENSE, Factors, HessianModel
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.quasi_newton import Blocks, reset_blocks, update_blocks
from karush_kernels.nlp.common.samples import gradient_change, guess_curvature

MODELS = "auto", "exact", "bfgs", "sr1", "block-bfgs", "block-sr1", "limited-memory"


def first_curvature(evaluator: Evaluator, sample: Sample, scale: Floats | None = None) -> float:
    scale = evaluator.scale if scale is None else scale
    return guess_curvature(sample.gradient, sample.x, *evaluator.bounds, evaluator.origin, scale)


def secant_pair(old: Sample, new: Sample, y: Floats) -> tuple[Floats, Floats]:
    """A step, and the change in the Lagrangian's gradient over it."""
    change = np.empty(len(new.x))
    gradient_change(change, y, *new.derivatives, *old.derivatives)
    return new.x - old.x, change


class ExactHessian(HessianModel):
    convex, exact = False, True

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
        self._blocks.scale[:] = sizes = self._evaluator.sizes(sample.x)
        curvature = first_curvature(self._evaluator, sample, sizes)
        reset_blocks(self._blocks, self.matrix.values, curvature)

    def follow(self, old: Sample, new: Sample, y: Floats) -> None:
        update_blocks(self._blocks, self.matrix.values, *secant_pair(old, new, y), not self.convex)


def _check_fits(entries: int) -> None:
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
    """Damped BFGS from the last few steps, on a diagonal matrix D."""

    def __init__(self, evaluator: Evaluator, most_pairs: int) -> None:
        super().__init__(evaluator)
        self._most_pairs, self._pattern = most_pairs, diagonal_pattern(evaluator.n)

    def start(self, sample: Sample, y: Floats) -> None:
        nothing = np.zeros((0, len(sample.x)))
        diagonal = first_curvature(self._evaluator, sample) / self._evaluator.scale**2
        self._rebuild(diagonal, nothing, nothing)

    def compact_form(self) -> tuple[Floats, Floats]:
        """N', and the inverse of M, where the model is D + N M N' (Byrd, Nocedal and Schnabel)."""
        return self._N, self._inverse_of_M

    def _rebuild(self, diagonal: Floats, steps: Floats, changes: Floats) -> None:
        """Each pair is scaled so that s'r = 1. The oldest go while the steps are too dependent."""
        N, count = np.concatenate([diagonal * steps, changes]), len(steps)
        products, matrix = steps @ N.T, Matrix(self._pattern, diagonal)
        lower = np.tril(products[:, count:], -1)
        inverse = -np.block([[products[:, :count], lower], [lower.T, -np.eye(count)]])
        if count > 1 and not np.linalg.cond(inverse) < 1e12:
            self._rebuild(diagonal, steps[1:], changes[1:])
        else:  # With no call between them, so that Ctrl-C cannot part them.
            self.matrix, self._N, self._inverse_of_M = matrix, N, inverse
            self._steps, self._changes = steps, N[count:]

    def _times(self, s: Floats) -> Floats:
        return self.matrix.values * s + np.linalg.solve(self._inverse_of_M, self._N @ s) @ self._N

    @np.errstate(all="ignore")
    def follow(self, old: Sample, new: Sample, y: Floats) -> None:
        (s, r), scale = secant_pair(old, new, y), self._evaluator.scale
        sy, ss = np.float64(s @ r), np.float64((s / scale) @ (s / scale))
        if len(self._steps) == 0 and 1e-100 < sy / ss < 1e100:
            self._rebuild(sy / ss / scale**2, self._steps, self._changes)
        image = self._times(s)
        if not sy >= 0.05 * (sBs := s @ image):
            r += (image - r) * (0.2 * sBs - sy) / (sBs - sy)
        size = np.sqrt(s @ r)
        if 1e-100 < (curvature := size * size / ss) < 1e100 and np.abs(r / size).max() < 1e100:
            first = max(len(self._steps) + 1 - self._most_pairs, 0)
            steps = np.r_[self._steps[first:], [s / size]]
            changes = np.r_[self._changes[first:], [r / size]]
            self._rebuild(curvature / scale**2, steps, changes)

    def factors(self) -> Factors:
        """In product form (Huynh, §3.5.1), u = s and v = r / √(s'Bs) - Bs / s'Bs, as s'r = 1."""
        factors: list[tuple[Floats, Floats]] = []
        earlier: list[tuple[Floats, Floats]] = []
        for s, r in zip(self._steps, self._changes, strict=True):
            image = plain = self.matrix.values * s
            for added, removed in earlier:
                image = image + (added @ s) * added - (removed @ s) * removed
            if (sBs := s @ image) > 1e-12 * (s @ plain):
                earlier.append((r, image / math.sqrt(sBs)))
                factors.append((s, r / math.sqrt(sBs) - image / sBs))
        return tuple(factors)


def choose_model(name: str, evaluator: Evaluator, most_pairs: int) -> HessianModel:
    nlp = evaluator.nlp
    if name == "auto" and evaluator.has_residuals:
        return GaussNewton(evaluator)
    if name == "auto":
        small = "bfgs" if nlp.n <= MOST_DENSE or most_pairs == 0 else "limited-memory"
        modelled = small if nlp._blocks is None else "block-bfgs"
        name = modelled if nlp._hessian is None else "exact"
    if name == "exact":
        if nlp._hessian is None:
            raise ValueError("hessian_model='exact' needs an NLP with a hessian")
        return ExactHessian(evaluator)
    if name == "limited-memory":
        return LimitedMemory(evaluator, most_pairs)
    if name.startswith("block") and nlp._blocks is None:
        raise ValueError(f"hessian_model={name!r} needs an NLP with hessian_blocks")
    return QuasiNewton(evaluator, nlp._blocks if name.startswith("block") else None, "sr1" in name)
