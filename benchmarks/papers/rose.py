"""Rose, §7.1 and §7.3.1: the elastic relaxations on convex QPs, and the rocket car."""

import numpy as np

import karush
from asv_benchmarks.examples import example
from karush.multistage import MultipleShooting

from .. import qps
from ..tables import Table, column, ratio, solved, wins
from .experiment import Experiment, Files, Inputs, solve_qp

# With "l1", karush always starts as in the feasible mode.
RELAXATIONS = {
    "l2": {"relaxation": "l2"},
    "l2 feasible": {"relaxation": "l2", "mode": "feasible"},
    "l2 aggressive": {"relaxation": "l2", "mode": "aggressive"},
    "l1 feasible": {"relaxation": "l1", "mode": "feasible"},
}
# The iterations of the fastest of eight settings, in Tables 7.2 to 7.4, for the problems of up
# to 1,000 variables.
PUBLISHED = {
    "CVXQP1_M": 715, "CVXQP1_S": 63, "CVXQP2_M": 579, "CVXQP2_S": 88, "CVXQP3_M": 1786,
    "CVXQP3_S": 71, "DUAL1": 28, "DUAL2": 7, "DUAL3": 17, "DUAL4": 16, "DUALC1": 12, "DUALC2": 11,
    "DUALC5": 9, "DUALC8": 14, "GENHS28": 2, "GOULDQP2": 1007, "GOULDQP3": 185, "HS118": 18,
    "HS21": 3, "HS268": 2, "HS35": 3, "HS35MOD": 3, "HS51": 2, "HS52": 4, "HS53": 4, "HS76": 7,
    "KSIP": 363, "LOTSCHD": 21, "MOSARQP2": 334, "PRIMAL1": 76, "PRIMAL2": 102, "PRIMAL3": 107,
    "PRIMALC1": 220, "PRIMALC2": 236, "PRIMALC5": 286, "PRIMALC8": 515, "QPCBLEND": 241,
    "QPCBOEI1": 1755, "QPCBOEI2": 702, "QPCSTAIR": 1766, "S268": 2, "TAME": 2,
    "QADLITTL": 199, "QAFIRO": 40, "QBANDM": 1087, "QBEACONF": 142, "QCAPRI": 1157, "QE226": 1524,
    "QETAMACR": 2062, "QFFFFF80": 1819, "QFORPLAN": 1150, "QGROW15": 1168, "QGROW22": 1335,
    "QGROW7": 869, "QISRAEL": 252, "QRECIPE": 71, "QSC205": 84, "QSCAGR25": 1200, "QSCAGR7": 235,
    "QSCFXM1": 1306, "QSCFXM2": 3023, "QSCSD1": 829, "QSCTAP1": 1002, "QSHARE1B": 792,
    "QSHARE2B": 280, "QSTAIR": 1640,
    "DPKLO1": 3, "QPTEST": 4, "VALUES": 4,
}  # fmt: skip
# The stages, and §7.3.1's least time. The thesis has no run with 10.
CARS = {
    "car2": (2, 12.47112),
    "car6": (6, 12.09269),
    "car10": (10, None),
    "car30": (30, 12.04298),
}


def tabled(files: Files) -> list[str]:
    return [name for name in PUBLISHED if name in files]


def cold_start(data: qps.Data) -> dict[str, object]:
    """As in §7.1.3: the origin, moved into the bounds, with the equalities as the working set."""
    sides = (np.where(low == high, -1, 0) for low, high in ((data.l, data.u), (data.lb, data.ub)))
    return {"x": np.clip(0, data.lb, data.ub), "working_set": tuple(sides)}


def relaxations(names: list[str], inputs: Inputs) -> None:
    runs = {label: [] for label in (*RELAXATIONS, "l2, crash")}
    print("Iterations")
    table = Table("problem", *runs, "thesis")
    for name in names:
        data = qps.read(inputs.files[name])
        for label, options in RELAXATIONS.items():
            runs[label].append(solve_qp(data, cold_start(data), method="elastic", **options))
        runs["l2, crash"].append(solve_qp(data, method="elastic"))
        table.add(name, *(own[-1] and own[-1].iterations for own in runs.values()), PUBLISHED[name])

    counts = {label: column(own, "iterations") for label, own in runs.items()}
    theirs = [PUBLISHED[name] for name in names]
    print()
    table = Table("setting", "solved", "fewest on", "over l2's", "over the thesis's", first=14)
    for label, own in counts.items():
        fewest = wins(own, *map(counts.get, RELAXATIONS)) if label in RELAXATIONS else None
        table.add(label, solved(own), fewest, ratio(own, counts["l2"]), ratio(own, theirs))


def rocket_car(names: list[str], inputs: Inputs) -> None:
    model = example("rocket_car")["rocket_car"]
    table = Table("problem", "T, l2", "T, l1", "thesis", "SQP iterations")
    for name in names:
        stages, theirs = CARS[name]
        shooting = MultipleShooting(model(stages))
        results = [
            karush.solve_nlp(
                shooting.nlp,
                method="filter-sqp",
                subproblem="elastic",
                subproblem_options={"relaxation": relaxation},
            )
            for relaxation in ("l2", "l1")
        ]
        times = (f"{result.objective:.5f}" if result.success else None for result in results)
        table.add(name, *times, theirs, ", ".join(str(result.iterations) for result in results))


EXPERIMENTS = (
    Experiment("The relaxations, on Maros and Mészáros's QPs (§7.1.3)", tabled, relaxations),
    Experiment("The rocket car's least time (§7.3.1)", lambda files: list(CARS), rocket_car),
)
