"""The Lagrangian's reduced Hessian at a stationary point: given, or from values or gradients."""

import numpy as np

from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.termination.optimality import Optimality
from karush.nlp.termination.tangents import Tangents
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.verdict import STRONGLY_ACTIVE, classify_constraints

MOST_BY_VALUES = 10  # Directions, whose pairs each cost two values.
UNEXPLORED = 1e-4  # In typical sizes. A shorter move, or what is new in one, counts as none.
_STEP = 1e-4  # In typical sizes.
_MOST_BY_HESSIAN, _MOST_BY_GRADIENTS, _LEAST_BY_GRADIENTS = 30, 10, 3  # Lanczos steps.
_ITERATIONS_PER_STEP = 5  # Of the solve, which pay for a Lanczos step by gradients.


class TangentCurvature:
    """Along the strongly active constraints of the point that the test has last settled."""

    def __init__(self, test: Optimality, sample: Sample, point: Point) -> None:
        self._test, self._evaluator = test, test.evaluator
        self._sample = sample
        n = len(sample.x)
        self._multiplier, self._y = point.multiplier, point.multiplier[n:]
        self._state = state = np.zeros(len(point.multiplier), np.int8)
        self.weak, self.freedom, self.unmoved = classify_constraints(
            test.measures, point, state, sample.c, *sample.jacobian.arrays
        )
        self._free, self._active = state[:n] != STRONGLY_ACTIVE, state[n:] == STRONGLY_ACTIVE

    def _find_tangents(self) -> None:
        self._sizes = self._evaluator.bounded_sizes(self._sample.x)
        self._tangents = Tangents(self._sample, self._sizes, self._free, self._active)

    def _reduced_hessian(self, steps: int, suspect: bool) -> tuple[Floats, Floats]:
        """An orthonormal basis of some tangent directions, and the Lagrangian's Hessian on it.

        Unless the last step's inertia was `suspect`, the effort follows the number of `steps`.
        """
        most = min(max(steps // _ITERATIONS_PER_STEP, _LEAST_BY_GRADIENTS), _MOST_BY_GRADIENTS)
        evaluator, basis = self._evaluator, self._tangents.basis
        if basis is not None and len(basis) == 0:
            return basis, np.zeros((0, 0))
        self._hessian = evaluator.hessian(self._sample, self._y) if evaluator.last_hessian else ""
        if not isinstance(self._hessian, str):
            if basis is None:
                return self._by_products(most if steps and not suspect else _MOST_BY_HESSIAN)
            with np.errstate(all="ignore"):
                moves = self._tangents.move(basis)
                return basis, moves @ (self._hessian.as_scipy() @ moves.T)
        is_small = basis is not None and len(basis) <= MOST_BY_VALUES
        if basis is not None and is_small and (steps > 0 or evaluator.takes_differences):
            return basis, self._by_values(basis)
        return self._by_products(most if steps else _MOST_BY_GRADIENTS)

    def _centre(self) -> Sample:
        """The nearest point with room for a step to either side."""
        lb, ub = self._evaluator.bounds
        room = np.where(self._free, 3 * _STEP * self._sizes, 0.0)
        return self._at(np.minimum(np.maximum(self._sample.x, lb + room), ub - room))

    def _at(self, x: Floats) -> Sample:
        return self._evaluator.probe(self._test.region.nearest(x, self._sample.x))

    def _rises(self, centre: Sample, move: Floats) -> list[float]:
        """The changes in the Lagrangian over a move, and over its opposite."""
        with np.errstate(all="ignore"):
            ends = np.array([centre.x + move, centre.x - move])
        return self._rises_to(centre, ends)

    def _rises_to(self, centre: Sample, ends: Floats) -> list[float]:
        probe, y = self._evaluator.probe, self._y
        points = self._test.region.nearest_to_each(ends, self._sample.x)
        return [probe(point).rise_over(centre, y) for point in points]

    def _by_values(self, basis: Floats) -> Floats:
        """The Hessian on a basis, by second differences along each vector and each pair's sum."""
        centre, k = self._centre(), len(basis)
        i, j = np.nonzero(np.arange(k)[:, None] > np.arange(k))
        with np.errstate(all="ignore"):
            moves = self._tangents.move(_STEP * basis)
            moves = np.concatenate([moves, moves[i] + moves[j]])
            ends = centre.x + np.concatenate([moves, -moves])
        rises = np.array(self._rises_to(centre, ends))
        with np.errstate(all="ignore"):
            bends = rises[: len(moves)] + rises[len(moves) :]
            hessian = np.diag(bends[:k] / _STEP**2)
            hessian[i, j] = hessian[j, i] = (bends[k:] - bends[i] - bends[j]) / 2 / _STEP**2
        return hessian

    def _product(self, vector: Floats) -> Floats | None:
        """The Hessian times a vector, or None if a gradient that this needs has a fault."""
        tangents, evaluator = self._tangents, self._evaluator
        if not isinstance(self._hessian, str):
            return tangents.of_gradient(self._hessian.times(tangents.move(vector)))
        length = _STEP / np.abs(vector).max()
        centre = self._test.kept(self._centre())
        end = self._test.kept(self._at(centre.x + tangents.move(length * vector)))
        if not (evaluator.differentiate(centre) and evaluator.differentiate(end)):
            return None
        with np.errstate(all="ignore"):
            return tangents.of_gradient(secant_pair(centre, end, self._y)[1]) / length

    def _by_products(self, most: int) -> tuple[Floats, Floats]:
        """A Lanczos basis and the Hessian on it, with a restart at each invariant subspace."""
        rng = np.random.default_rng(0)
        # A variable at 0, or one that never moved, is the likeliest to be kept by a symmetry.
        unmoved = self._tangents.of_move(self._test.travel * (self._sample.x != 0)) < UNEXPLORED
        basis = images = np.zeros((0, len(unmoved)))
        image = unmoved * rng.standard_normal(len(unmoved)) if unmoved.any() else None
        for _ in range(most):
            vector = None if image is None else self._new_direction(image, basis)
            if vector is None:
                vector = self._new_direction(rng.standard_normal(len(unmoved)), basis)
            image = None if vector is None else self._product(vector)
            if vector is None or image is None or not np.isfinite(image).all():
                break
            basis, images = np.vstack([basis, vector]), np.vstack([images, image])
        with np.errstate(all="ignore"):
            return basis, basis @ images.T

    @np.errstate(all="ignore")
    def _new_direction(self, vector: Floats, basis: Floats) -> Floats | None:
        vector = vector / np.abs(vector).max(initial=0.0)
        for _ in range(2):
            vector = self._tangents.project(vector - (basis @ vector) @ basis)
            if not (norm := np.linalg.norm(vector)) > UNEXPLORED:
                return None
            vector = vector / norm
        return vector
