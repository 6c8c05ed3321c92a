"""Each recovery stage earns its place: some problem gets its verdict only with that stage."""

import numpy as np
import pytest

import karush
from karush.qp.strategies.registry import METHODS
from tests import problems

TRUTHS = {problems.infeasible: "infeasible", problems.unbounded: "unbounded"}
UNDECIDED = "inaccurate", "iteration_limit"


def solvable(seed, size=12):
    return problems.solvable(seed, size)[0]


def plain(make, **options):
    return lambda seed: (TRUTHS.get(make, "optimal"), make(seed), options, None)


def in_wild_units(make):
    truth = TRUTHS.get(make, "optimal")
    return lambda seed: (truth, problems.rescaled(make(seed), seed, 30)[0], {}, None)


def in_a_huge_box(seed):
    data = problems.unbounded(seed)
    return data | {name: np.clip(data[name], -1e12, 1e12) for name in ("lb", "ub")}


def rounded_covariance(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(12, 3))
    data = {"P": np.round(factors @ factors.T, 4), "q": 1e-3 * rng.normal(size=12)}
    return data | {"A": np.ones((1, 12)), "l": [1], "u": [1], "lb": np.zeros(12), "ub": np.ones(12)}


def after_a_wild_step(seed):
    data = problems.rescaled(solvable(seed), seed, 10)[0]
    return (
        "optimal",
        data,
        {},
        {"q": 1e40 * np.random.default_rng(seed).normal(size=len(data["q"]))},
    )


TIGHT = plain(lambda seed: solvable(seed, 30), eps_abs=1e-14, eps_rel=0)
FAMILIES = {
    "interior-point": {
        "certificate_from_iterate": in_wild_units(problems.infeasible),
        "ray_from_iterate": in_wild_units(problems.unbounded),
        "second_look": in_wild_units(problems.unbounded),
        "polish_without_multipliers": TIGHT,
        "feasibility_lp": plain(problems.unbounded),
        "accept_large_x": plain(in_a_huge_box),
        "recession_lp": in_wild_units(problems.unbounded),
        "ignore_divergence": plain(in_a_huge_box),
        "cautious_restart": plain(in_a_huge_box),
        "least_multipliers": TIGHT,
        "rescale": in_wild_units(solvable),
    },
    "dual": {
        "clean_certificate": in_wild_units(problems.infeasible),
        "projection_qp": plain(problems.unbounded),
        "accept_large_x": plain(in_a_huge_box),
        "recession_lp": plain(problems.unbounded),
        "assume_solvable": plain(solvable),
        "cold_start": after_a_wild_step,
        "rescale": in_wild_units(solvable),
    },
    "null-space": {
        "proximal_step": plain(rounded_covariance),
        "tighten_tolerances": in_wild_units(solvable),
        "repair_working_set": TIGHT,
        "ray_from_direction": plain(problems.unbounded),
        "second_look_at_ray": in_wild_units(problems.unbounded),
        "certificate_from_multipliers": plain(problems.infeasible),
        "second_look_at_conflict": in_wild_units(solvable),
        "cold_start": after_a_wild_step,
    },
    "elastic": {
        "drop_shift": plain(problems.unbounded),
        "convexify": plain(problems.unbounded),
        "report_flat_ray": in_wild_units(problems.unbounded),
    },
}


def solve(method, data, options, earlier):
    solver = karush.QPSolver(karush.QP(**data | (earlier or {})), method=method, **options)
    if earlier:
        solver.solve()
        solver.update(**{name: data[name] for name in earlier})
    return solver.solve()


def test_every_stage_has_a_family():
    shared = FAMILIES["null-space"].keys()
    for name, method in METHODS.items():
        listed = FAMILIES.get(name, {}).keys() | (shared if name in ("block-lu", "elastic") else ())
        assert {stage.act.__name__ for stage in method.stages} == listed


@pytest.mark.parametrize(("method", "name"), [(m, name) for m in FAMILIES for name in FAMILIES[m]])
def test_a_verdict_is_lost_without_the_stage(method, name, monkeypatch):
    rest = tuple(stage for stage in METHODS[method].stages if stage.act.__name__ != name)
    for seed in range(1500):
        truth, data, *how = FAMILIES[method][name](seed)
        with monkeypatch.context() as patch:
            patch.setattr(METHODS[method], "stages", rest)
            without = solve(method, data, *how)
        if without.status not in UNDECIDED:
            continue
        result = solve(method, data, *how)
        assert result.status in (truth, *UNDECIDED)
        if (
            "missing bound" in result.message
            if name == "report_flat_ray"
            else result.status == truth
        ):
            return
    pytest.fail("no problem needs this stage")


@pytest.mark.parametrize("method", ["interior-point", "dual"])
def test_scales_from_a_recovery_last_for_that_solve_alone(method):
    rescaled = 0
    for seed in range(100):
        data = problems.rescaled(solvable(seed), seed, 30)[0]
        solver = karush.QPSolver(karush.QP(**data), method=method)
        first, reduction = solver.solve(), solver._method.test.reduction
        rescaled += reduction.scale_is_given
        solver.update(q=data["q"])
        assert not reduction.scale_is_given
        solver.warm_start()
        again = solver.solve()
        assert (again.status, again.iterations) == (first.status, first.iterations)
    assert rescaled > 0
