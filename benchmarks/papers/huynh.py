"""Huynh, §7.3 and §7.6: separate solves with L and U, and the choice of sparse factorization."""

from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import karush

from .. import qps
from ..tables import Costs, Table, ratio, solved, wins
from .experiment import Experiment, Files, Inputs, new_solver, solve_qp

CURVATURES = {"scsd6": 1, "stocfor2": 1, "fit2d": 100}  # The Δ of Figures 7.1 to 7.4.
MAX_UPDATES, MAX_ITER = 50, 2000
BACK_ENDS = {
    "lu": {"linear_solver": "lu"},
    "lu, whole": {"linear_solver": "lu", "separate_solves": False},
    "superlu": {"linear_solver": "superlu"},
    "umfpack": {"linear_solver": "umfpack"},
    "ldl": {"linear_solver": "ldl"},
}
REPEATS = 3
# Table 7.5's seconds, for each problem that LUSOL solves in under half a second.
THEIR_BACK_ENDS = "LUSOL", "MA57", "SuperLU", "PARDISO", "UMFPACK"
PUBLISHED = {
    "adlittle": (0.024, 0.035, 0.037, 0.058, 0.032),
    "afiro": (0.003, 0.004, 0.004, 0.005, 0.004),
    "agg": (0.071, 0.120, 0.149, 0.289, 0.096),
    "agg2": (0.326, 0.516, 0.665, 1.129, None),
    "agg3": (0.299, 0.502, 0.662, None, None),
    "bandm": (0.275, 0.493, 0.685, 1.022, 0.415),
    "beaconfd": (0.026, 0.047, 0.050, 0.066, 0.041),
    "blend": (0.017, 0.024, 0.026, 0.042, 0.022),
    "capri": (0.198, 0.406, 0.488, None, 0.323),
    "e226": (0.196, 0.335, 0.392, 0.696, 0.293),
    "grow7": (0.119, 0.157, 0.200, None, 0.149),
    "israel": (0.153, 0.258, 0.389, 0.512, 0.224),
    "kb2": (0.009, 0.010, 0.010, 0.033, 0.011),
    "lotfi": (0.124, 0.189, 0.269, 0.407, 0.184),
    "recipe": (0.004, 0.006, 0.007, 0.010, 0.006),
    "sc105": (0.015, 0.023, 0.026, 0.045, 0.021),
    "sc205": (0.044, 0.072, 0.077, 0.158, 0.059),
    "sc50a": (0.005, 0.007, 0.007, 0.010, 0.006),
    "sc50b": (0.006, 0.008, 0.008, 0.011, 0.006),
    "scagr25": (0.440, 0.877, 1.012, 2.016, 0.637),
    "scagr7": (0.040, 0.065, 0.071, 0.125, 0.060),
    "scfxm1": (0.201, 0.377, 0.449, None, None),
    "scrs8": (0.451, 0.892, 0.991, 2.083, 0.650),
    "scsd1": (0.095, 0.112, 0.122, 0.180, 0.112),
    "scsd6": (0.280, None, 0.303, None, 0.367),
    "sctap1": (0.181, 0.302, 0.388, 0.684, 0.269),
    "share1b": (0.095, 0.144, 0.154, None, 0.125),
    "share2b": (0.032, 0.043, 0.049, 0.077, 0.040),
    "standata": (0.132, 0.200, 0.249, 0.470, 0.165),
    "standmps": (0.443, 0.786, 1.168, 1.762, 0.571),
    "stocfor1": (0.006, 0.006, 0.007, 0.010, 0.007),
}


def standard_form(path: Path, curvature: float = 1) -> qps.Data:
    """The LP as in §7.1: each inequality has a slack, and P = ΔI covers the slacks too."""
    lp = qps.read(path)
    slacked = np.flatnonzero(lp.l < lp.u)
    signs = np.where(np.isfinite(lp.u), 1.0, -1.0)
    A = sp.hstack([lp.A, sp.diags_array(signs, format="csc")[:, slacked]], format="csc")
    b, zeros = np.where(signs > 0, lp.u, lp.l), np.zeros(len(slacked))
    P = curvature * sp.eye_array(A.shape[1], format="csc")
    bounds = np.r_[lp.lb, zeros], np.r_[lp.ub, (lp.u - lp.l)[slacked]]
    return qps.Data(P, np.r_[lp.q, zeros], A, b, b, *bounds)


def mean_nonzeros(data: qps.Data, separate: bool) -> list[int]:
    """Those stored in Y and in Z, over the first iterations."""
    solver = new_solver(data, method="block-lu", separate_solves=separate, max_updates=MAX_UPDATES)
    details = (iterate.details for iterate in islice(solver.iterate(), MAX_ITER))
    stored = [(own["Y_nonzeros"], own["Z_nonzeros"]) for own in details]
    return [round(mean) for mean in np.mean(stored, axis=0)]


def growth(names: list[str], inputs: Inputs) -> None:
    table = Table("problem", "Y, separate", "Z, separate", "Y, whole", "Z, whole", "sums' ratio")
    for name in names:
        data = standard_form(inputs.files[name], CURVATURES[name])
        separate, whole = (mean_nonzeros(data, choice) for choice in (True, False))
        table.add(name, *separate, *whole, ratio([sum(whole)], [sum(separate)]))
    print("The thesis has only plots, in which separate solves store fewer on all three.")


def best_time(data: qps.Data, options: dict[str, object]) -> float | None:
    runs = [solve_qp(data, method="block-lu", **options) for _ in range(REPEATS)]
    return None if None in runs else min(run.seconds for run in runs)


def summarise(times: dict[str, Costs]) -> None:
    first = next(iter(times))
    print()
    table = Table("back end", "solved", "fastest on", f"time over {first}'s")
    for label, own in times.items():
        table.add(label, solved(own), wins(own, *times.values()), ratio(own, times[first]))


def back_ends(names: list[str], inputs: Inputs) -> None:
    times = {label: [] for label in BACK_ENDS if label != "umfpack" or find_spec("cvxopt")}
    print("Milliseconds")
    table = Table("problem", *times)
    for name in names:
        data = standard_form(inputs.files[name])
        for label, own in times.items():
            own.append(best_time(data, BACK_ENDS[label]))
        table.add(name, *(own[-1] and f"{1e3 * own[-1]:.1f}" for own in times.values()))
    summarise(times)
    print("\nTable 7.5, on the same problems")
    theirs = zip(*(PUBLISHED[name] for name in names), strict=True)
    summarise(dict(zip(THEIR_BACK_ENDS, theirs, strict=True)))
    if inputs.profile:
        ax = karush.plot.performance_profile(times)
        ax.set(
            xlabel="τ: time over the fastest back end's",
            ylabel=f"share of the {len(names)} problems solved within τ",
        )
        ax.figure.savefig(inputs.profile, dpi=110)


def plotted(files: Files) -> list[str]:
    return [name for name in CURVATURES if name in files]


def timed(files: Files) -> list[str]:
    return [name for name in PUBLISHED if name in files]


EXPERIMENTS = (
    Experiment("Mean nonzeros with separate solves and with whole ones (§7.3)", plotted, growth),
    Experiment("The factorization of K₀, on Netlib's LPs with P = I (§7.6)", timed, back_ends),
)
