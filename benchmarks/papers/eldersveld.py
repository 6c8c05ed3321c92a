"""Eldersveld, §3.6 and §5.3: the three choices of Y, and the early termination of subproblems.

The report compares the choices only by their work for each iteration (Table 1 of §3.6.4), and
runs all its tests with the one that karush calls "inverse".
"""

from asv_benchmarks.metered import with_karush
from asv_benchmarks.trajectories import VARIABLES_A_STAGE, transcribed

from ..tables import Table, column, ratio, solved
from . import small_nlps
from .experiment import Experiment, Inputs

METHOD = "reduced-sqp"
MAX_ITER = 500  # The report's, for its large problems.
CHOICES = {
    "orthogonal": {"range_space": "orthogonal"},
    "identity": {"range_space": "identity"},
    "inverse": {"range_space": "inverse"},
    "inverse, early": {"range_space": "inverse", "early_termination": True},
}
# Each changes one of karush's defaults, whose Y is the orthogonal one.
OTHER_OPTIONS = {
    "early_termination=True": {"early_termination": True},
    "self_scaling=False": {"self_scaling": False},
    "recent=0": {"recent": 0},
    "max_superbasics=10": {"max_superbasics": 10},
}
# The evaluations of LSSQP with whole subproblems (Table 14) and with early termination (Table 16),
# on the Hock–Schittkowski problems of those tables. None is a failure.
PUBLISHED = {
    "HS13": (30, 30), "HS32": (6, 6), "HS46": (30, 49), "HS51": (10, 10), "HS52": (14, 50),
    "HS53": (10, 10), "HS64": (21, 33), "HS70": (41, 41), "HS71": (13, 19), "HS74": (15, 15),
    "HS75": (10, 11), "HS78": (16, None), "HS80": (16, 18), "HS81": (17, 15), "HS83": (7, 12),
    "HS84": (6, 8), "HS85": (46, None), "HS86": (25, 9), "HS93": (35, 25), "HS95": (5, 7),
    "HS96": (5, 7), "HS97": (11, 7), "HS98": (11, None), "HS99": (55, None), "HS100": (31, 33),
    "HS104": (34, 56), "HS106": (7, 9), "HS107": (None, None), "HS109": (24, 18),
    "HS111": (68, 88), "HS112": (54, 74), "HS113": (107, 65), "HS114": (91, None),
    "HS117": (None, 304), "HS118": (7, 16), "HS119": (40, 25),
}  # fmt: skip
VARIABLES = 300
CLIMB_EVALUATIONS = 996  # Table 5's problem 89, an F4's climb with 274 variables.


def small_problems(names: list[str], inputs: Inputs) -> None:
    print("Points at which gradients are taken")
    runs = small_nlps.compare(names, CHOICES, "gradients", False, method=METHOD, max_iter=MAX_ITER)
    whole, early = zip(*(PUBLISHED[name] for name in names), strict=True)
    print("\nOver LSSQP's evaluations, each of which takes the functions and their gradients")
    table = Table("setting", "solved", "gradients", "evaluations", first=16)
    for label, own in runs.items():
        ratios = (ratio(column(own, field), whole) for field in ("gradients", "evaluations"))
        table.add(label, solved(own), *ratios)
    for label, own in ("LSSQP", whole), ("LSSQP, early", early):
        table.add(label, solved(own), ratio(own, whole), ratio(own, whole))


def trajectories(names: list[str], inputs: Inputs) -> None:
    problems = [transcribed(name, VARIABLES) for name in names]
    print("Points at which gradients are taken")
    table = Table("setting", *names, first=24, least=15)
    for label, options in (CHOICES | OTHER_OPTIONS).items():
        runs = (with_karush(nlp, METHOD, max_iter=MAX_ITER, **options) for nlp in problems)
        table.add(label, *(r.gradients if r.status == "optimal" else r.status for r in runs))
    print(f"LSSQP takes {CLIMB_EVALUATIONS} on its own model of the climb, which is not public.")


EXPERIMENTS = (
    Experiment(
        "The choices of Y, on the report's Hock–Schittkowski problems (§5.3.1)",
        lambda files: list(PUBLISHED),
        small_problems,
    ),
    Experiment(
        f"The choices of Y, on trajectories of about {VARIABLES} variables (§5.3.2)",
        lambda files: list(VARIABLES_A_STAGE),
        trajectories,
    ),
)
