"""Seeded QPs whose verdict is known by construction, as dense keyword dictionaries."""

import numpy as np
import scipy.sparse as sp

INF = np.inf


def _matrix(rng, rows, columns, density, integer):
    values = rng.integers(-3, 4, (rows, columns)) if integer else rng.normal(size=(rows, columns))
    return values * (rng.random((rows, columns)) < density) * 1.0


def _shape(rng, size):
    n, m = int(rng.integers(1, size + 1)), int(rng.integers(0, size + 1))
    return n, m, min(1.0, rng.choice([2, 4, 30]) / n), bool(rng.integers(2))


def _limits_around(rng, values):
    """Limits of every kind that hold at these values, and multipliers that fit them."""
    count = len(values)
    kind = rng.choice(["free", "loose", "lower", "upper", "equal"], count, p=rng.dirichlet([1] * 5))
    below = np.where(rng.random(count) < 0.5, INF, rng.exponential(size=count) + 0.1)
    above = np.where(rng.random(count) < 0.5, INF, rng.exponential(size=count) + 0.1)
    below[kind == "free"] = above[kind == "free"] = INF
    below[(kind == "lower") | (kind == "equal")] = above[(kind == "upper") | (kind == "equal")] = 0
    signs = {"lower": -1, "upper": 1, "equal": rng.choice([-1, 1])}
    weak = rng.random(count) < rng.choice([0, 0.3])
    multiplier = np.array([signs.get(k, 0) for k in kind]) * rng.exponential(size=count) * ~weak
    return values - below, values + above, multiplier


def solvable(seed, size=12):
    """A problem and its optimum. It may be degenerate, singular, an LP, or have dependent rows."""
    rng = np.random.default_rng(seed)
    n, m, density, integer = _shape(rng, size)
    root = _matrix(rng, rng.choice([0, n // 2, n, 2 * n]), n, density, integer)
    P, A = root.T @ root, _matrix(rng, m, n, density, integer)
    if m > 2 and rng.random() < 0.4:
        A[-1] = A[0] - 2 * A[1]
    x = rng.integers(-3, 4, n) * 1.0 if integer else rng.normal(size=n)
    (l, u, y), (lb, ub, z) = _limits_around(rng, A @ x), _limits_around(rng, x)
    q = -(P @ x + A.T @ y + z)
    return {"P": P, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}, x @ P @ x / 2 + q @ x


def infeasible(seed, size=12, least_miss=1e-3):
    """A solvable problem with one more row, which a combination of the other limits rules out."""
    data, _ = solvable(seed, size)
    rng = np.random.default_rng(seed + 1)
    lower, upper = np.r_[data["l"], data["lb"]], np.r_[data["u"], data["ub"]]
    weight = rng.integers(-2, 3, len(lower)) * (rng.random(len(lower)) < 0.6)
    limit = np.where(weight > 0, upper, lower)
    weight, limit = weight * np.isfinite(limit), np.nan_to_num(limit, posinf=0, neginf=0)
    row = weight @ np.r_[data["A"], np.eye(len(data["q"]))]
    least = weight @ limit + 10.0 ** rng.uniform(np.log10(least_miss), 1)
    return data | {
        "A": np.r_[data["A"], [row]],
        "l": np.r_[data["l"], least],
        "u": np.r_[data["u"], INF],
    }


def unbounded(seed, size=12):
    """A feasible problem with a ray of descent, which its whole numbers make exact."""
    rng = np.random.default_rng(seed)
    n, m, density, _ = _shape(rng, size)
    ray = np.r_[1.0, _matrix(rng, 1, n - 1, 0.5, True)[0]]
    root, A = (
        _matrix(rng, rng.choice([0, n // 2, n]), n, density, True),
        _matrix(rng, m, n, density, True),
    )
    root[:, 0] -= root @ ray
    A[:, 0] -= (A @ ray) * (rng.random(m) < 0.6)
    x, q = rng.integers(-3, 4, n) * 1.0, rng.normal(size=n)
    (l, u, _), (lb, ub, _) = _limits_around(rng, A @ x), _limits_around(rng, x)
    l[A @ ray < 0], u[A @ ray > 0], lb[ray < 0], ub[ray > 0] = -INF, INF, -INF, INF
    q[0] -= q @ ray + 10.0 ** rng.uniform(-2, 1)
    return {"P": root.T @ root, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}


def nonconvex(seed, size=12):
    """A feasible problem whose P has negative curvature among variables that are not fixed."""
    data, _ = solvable(seed, size)
    rng, P = np.random.default_rng(seed + 1), data["P"]
    v = _matrix(rng, 1, len(P), 0.5, False)[0]
    v[rng.integers(len(v))] = 1.0
    v /= np.linalg.norm(v)
    bend = v @ P @ v + 10.0 ** rng.uniform(-2, 0) * (1 + np.abs(P).max())
    lb = np.where(v != 0, np.maximum(data["lb"] - 1, -10), data["lb"])
    ub = np.where(v != 0, np.minimum(data["ub"] + 1, 10), data["ub"])
    return data | {"P": P - bend * np.outer(v, v), "lb": lb, "ub": ub}


def rescaled(data, seed, spread=10):
    """The problem in other units, by powers of two up to 2**spread, and its objective's factor."""
    rng = np.random.default_rng(seed)
    m, n = data["A"].shape
    c, r, f = (2.0 ** rng.integers(-spread, spread + 1, count) for count in (n, m, None))
    return {
        "P": f * data["P"] * np.outer(c, c),
        "q": f * data["q"] * c,
        "A": data["A"] * np.outer(r, c),
        "l": data["l"] * r,
        "u": data["u"] * r,
        "lb": data["lb"] / c,
        "ub": data["ub"] / c,
    }, f


def least_squares(seed, size=12):
    """The QP of a constrained fit, its R and s, and its optimum. R may have any rank."""
    rng = np.random.default_rng(seed)
    n, m, density, integer = _shape(rng, size)
    A, x = _matrix(rng, m, n, density, integer), rng.normal(size=n)
    (l, u, y), (lb, ub, z) = _limits_around(rng, A @ x), _limits_around(rng, x)
    # The first residual is 1 and the others 0, so the first row is the gradient.
    R = np.r_[[-(A.T @ y + z)], _matrix(rng, rng.choice([n // 2, n, 2 * n]), n, density, integer)]
    s = R @ x - np.eye(len(R))[0]
    return {"P": R.T @ R, "q": -R.T @ s, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}, R, s, 0.5


def grid_flow(side, grounded=True, capacity=np.inf):
    """Least-squares flows between a grid's cells. Unless it is grounded, a row is redundant."""
    rng, eye = np.random.default_rng(side), sp.eye_array(side)
    d = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side, side + 1)).tocsc()
    d = d if grounded else d[:, 1:-1]
    A = sp.hstack([sp.kron(eye, d), sp.kron(d, eye)], format="csc")
    n = A.shape[1]
    b, limit = A @ rng.uniform(-0.5, 0.5, n), np.full(n, capacity)
    P = sp.diags_array(rng.uniform(0.5, 2, n)).tocsc()
    return {"P": P, "q": rng.normal(size=n), "A": A, "l": b, "u": b, "lb": -limit, "ub": limit}
