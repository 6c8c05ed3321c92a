"""Jacobse and Büskens, §6: SQP whose interior-point QP solver has more correctors, or fewer.

The paper compares WORHP's old QP solver, which has Mehrotra's corrector alone, with a new one that
adds Gondzio's correctors and weights. Here the same change is made by options, one part at a time.
"""

from .. import cutest, qps
from ..tables import Table, column, ratio, solved, wins
from . import small_nlps
from .experiment import Experiment, Files, Inputs, solve_qp

MAX_ITER = 100
OLD, NEW = "mehrotra", "both"
CORRECTORS = {
    "none": {"mehrotra": False, "correctors": 0, "weighted": False},
    OLD: {"correctors": 0, "weighted": False},
    "weights": {"correctors": 0, "weighted": True},
    "gondzio": {"correctors": 2, "weighted": False},
    NEW: {"correctors": 2, "weighted": True},
}
# The other ways to correct a refused step. NEW solves its QP again, and refinement is from §5.
CORRECTIONS = {
    "uncorrected": {"second_order_correction": False},
    "refinement": {"feasibility_refinement": True},
}
# For the old solver and the new: Table 2's optimal solves of 1,305, and Figure 1's shares at τ = 1.
PUBLISHED = {
    "solved": (971 / 1305, 1039 / 1305),
    "iterations": (0.57, 0.66),
    "evaluations": (0.53, 0.62),
}
LARGEST_QP = 5000  # Variables and constraints together.


def nlps(files: Files) -> list[str]:
    """Those with an objective, 10 to 50 variables, up to 50 constraints, of which some are
    nonlinear, and an inequality or a bound. Without one, the correctors would have nothing to do.
    """
    return sorted(
        name
        for name, facts in cutest.catalogue().items()
        if (facts["ptype"], facts["isfeasibility"]) == ("n", "0")
        and 10 <= int(facts["dim"]) <= 50
        and int(facts["mcon"]) <= 50
        and int(facts["mb"]) + int(facts["m_ub"]) > 0
    )


def inside_sqp(names: list[str], inputs: Inputs) -> None:
    settings = {label: {"subproblem_options": own} for label, own in CORRECTORS.items()}
    settings |= {label: settings[NEW] | own for label, own in CORRECTIONS.items()}
    shared = {"method": "filter-sqp", "subproblem": "interior-point", "max_iter": MAX_ITER}
    print("QP iterations")
    runs = small_nlps.compare(names, settings, "qp_iterations", hessian=True, **shared)

    fields = "iterations", "qp_iterations", "evaluations"
    for base, labels in (OLD, CORRECTORS), (NEW, CORRECTIONS):
        print(f"\nOver the counts of {base!r}")
        table = Table("setting", "solved", "SQP iterations", "QP iterations", "evaluations")
        for label in labels:
            ratios = (ratio(column(runs[label], f), column(runs[base], f)) for f in fields)
            table.add(label, solved(runs[label]), *ratios)

    print("\nThe share that is solved, and that is solved at no more cost than by the other")
    table = Table("", OLD, NEW, "QPSOL", "WORHP QP")
    for field, theirs in PUBLISHED.items():
        if field == "solved":
            ours = [sum(run is not None for run in runs[label]) for label in (OLD, NEW)]
        else:
            old, new = (column(runs[label], field) for label in (OLD, NEW))
            ours = [wins(old, new), wins(new, old)]
        table.add(field, *(f"{share:.0%}" for share in (*(n / len(names) for n in ours), *theirs)))


def small_qps(files: Files) -> list[str]:
    return [name for name, path in files.items() if qps.read(path).size <= LARGEST_QP]


def on_qps(names: list[str], inputs: Inputs) -> None:
    settings = CORRECTORS | {"default": {}}
    runs = {label: [] for label in settings}
    for name in names:
        data = qps.read(inputs.files[name])
        for label, own in settings.items():
            # The better of two times leaves out the loading of kernels.
            tries = [solve_qp(data, method="interior-point", **own) for _ in range(2)]
            runs[label].append(None if None in tries else min(tries))
    print(f"Over the figures of {OLD!r}")
    table = Table("setting", "solved", "iterations", "time")
    for label, own in runs.items():
        ratios = (ratio(column(own, f), column(runs[OLD], f)) for f in ("iterations", "seconds"))
        table.add(label, solved(own), *ratios)


EXPERIMENTS = (
    Experiment("The correctors inside filter SQP, on CUTEst problems (§6)", nlps, inside_sqp),
    Experiment("The correctors on QPs and LPs, which the paper does not test", small_qps, on_qps),
)
