"""Seeded convex NLPs whose answer is known, and disguises that must not change it."""

from dataclasses import dataclass, replace

import numpy as np

import karush

inf = np.inf
DISGUISES = "permuted", "duplicated", "rows", "variables", "objective", "all"


@dataclass(frozen=True)
class Planted:
    """With d = x - centre, f is g'd + d'Qd/2 + Σ(√(1 + d²) - 1), and row i is A[i]d + B[i]d²/2.

    `centre` is the one optimum, with f = 0, unless the problem is not `feasible`. The solver sees
    x[columns] / units, the rows c[rows] * row_units, and f * factor.
    """

    centre: np.ndarray
    g: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    limits: dict
    x0: np.ndarray
    feasible: bool
    columns: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    row_units: np.ndarray
    factor: float = 1.0

    def distance(self, v):
        d = np.empty(len(v))
        d[self.columns] = v * self.units - self.centre[self.columns]
        return d

    def nlp(self, derivatives):
        return karush.NLP(**self.arguments(derivatives))

    def arguments(self, derivatives):
        columns, units, rows, row_units = self.columns, self.units, self.rows, self.row_units
        A, B = (row_units[:, None] * matrix[rows] for matrix in (self.A, self.B))

        def objective(v):
            d = self.distance(v)
            return self.factor * ((self.g + self.Q @ d / 2) @ d + (np.hypot(1, d) - 1).sum())

        def gradient(v):
            d = self.distance(v)
            return self.factor * (self.g + self.Q @ d + d / np.hypot(1, d))[columns] * units

        def constraints(v):
            d = self.distance(v)
            return A @ d + B @ d**2 / 2 + row_units * self.offset[rows]

        def hessian(v, y, obj_factor):
            own = self.Q + np.diag(np.hypot(1, self.distance(v)) ** -3)
            H = obj_factor * self.factor * own + np.diag(y @ B)
            return H[np.ix_(columns, columns)] * np.outer(units, units)

        given = {
            "gradient": gradient,
            "jacobian": lambda v: (A + B * self.distance(v))[:, columns] * units,
        }
        return {
            "objective": objective,
            "x0": self.x0[columns] / units,
            "constraints": constraints,
            **{name: (self.limits[name] + self.offset)[rows] * row_units for name in "lu"},
            **{name: self.limits[name][columns] / units for name in ("lb", "ub")},
            **{"hessian": given | {"hessian": hessian}, "first": given, "none": {}}[derivatives],
        }

    def disguised(self, how, seed):
        rng, (m, n), new = np.random.default_rng([seed, 1]), self.A.shape, self
        if how in ("duplicated", "all"):
            rows = np.r_[:m, rng.integers(m, size=m)]
            new = replace(new, rows=rows, row_units=np.ones(len(rows)))
        if how in ("permuted", "all"):
            new = replace(new, columns=rng.permutation(n), rows=rng.permutation(new.rows))
        if how in ("rows", "all"):
            new = replace(new, row_units=10 ** rng.uniform(-4, 4, len(new.rows)))
        if how in ("variables", "all"):
            new = replace(new, units=10 ** rng.uniform(-4, 4, n))
        if how in ("objective", "all"):
            new = replace(new, factor=10 ** rng.uniform(-4, 4))
        return new

    def fault_in(self, result):
        """What is wrong with a result, or None. A row in tiny units may be off by 1e-4."""
        if result.status != ("optimal" if self.feasible else "infeasible"):
            return str(result.status)
        miss = np.abs(self.distance(result.x)).max()
        if self.feasible and not (miss < 2e-3 and abs(result.objective / self.factor) < 1e-3):
            return f"optimal, but {miss:.1e} away, with f = {result.objective / self.factor:.1e}"
        return None


def planted(seed, feasible=True, most=8):
    """Curved rows have only an upper limit. Flat ones are equalities, ranges or one-sided."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, most + 1)
    m = rng.integers(1 if feasible else 2, n + 2)
    centre, root, A = rng.normal(size=n), rng.normal(size=(n, n)), rng.normal(size=(m, n))
    curved = rng.random(m) < 0.6
    B = rng.uniform(0.2, 1, (m, n)) * (rng.random((m, n)) < 0.7) * curved[:, None]
    lower = np.where(rng.random(n + m) < 0.5, -inf, -rng.uniform(0.5, 3, n + m))
    upper = np.where(rng.random(n + m) < 0.3, inf, rng.uniform(0.5, 3, n + m))
    lower[n:][curved], multiplier = -inf, np.zeros(n + m)
    for k in rng.permutation(n + m)[: rng.integers(1, n + 1)]:
        side = 1 if k >= n and curved[k - n] else rng.choice([-1, 1])
        multiplier[k] = side * rng.uniform(0.3, 2)
        (upper if side > 0 else lower)[k] = 0.0
        if k >= n and not curved[k - n] and rng.random() < 0.5:
            lower[k] = upper[k] = 0.0
    if not feasible:  # A positive sum of some rows is least at the centre, and too large there.
        some = rng.permutation(m)[: rng.integers(2, m + 1)]
        A[some[0]] = -rng.uniform(0.5, 1.5, len(some) - 1) @ A[some[1:]]
        lower[n + some], upper[n + some] = -inf, -rng.uniform(0.1, 1, len(some))
    limits = {"lb": centre + lower[:n], "ub": centre + upper[:n], "l": lower[n:], "u": upper[n:]}
    g, Q = -multiplier[:n] - A.T @ multiplier[n:], root.T @ root / n + 0.1 * np.eye(n)
    offset, x0 = rng.normal(size=m) * (rng.random(m) < 0.5), centre + 2 * rng.normal(size=n)
    plain = np.arange(n), np.ones(n), np.arange(m), np.ones(m)
    return Planted(centre, g, Q, A, B, offset, limits, x0, feasible, *plain)
