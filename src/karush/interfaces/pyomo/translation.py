"""A Pyomo model as an `NlModel`, which is kept for as long as only the model's data change."""

import operator
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.interfaces.pyomo.expressions import Translator, ca, number, pyo

# isort: split
# Those come first, so that a missing package is reported with the extra "pyomo".
from karush.interfaces.nl.expressions import CODES, Expression, apply
from karush.interfaces.nl.model import SUFFIXES, NlModel
from karush.model.extras import import_extra
from karush_kernels.compiler import Floats

_categorize = import_extra("pyomo.repn.util", "pyomo").categorize_valid_components
_KernelBlock = import_extra("pyomo.core.kernel.block", "pyomo").IBlock
_BlockData = import_extra("pyomo.core.base.block", "pyomo").BlockData
_Port = import_extra("pyomo.network", "pyomo").Port
_UNDERSTOOD = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Var, pyo.Param, pyo.Expression, _Port}
_UNDERSTOOD |= {pyo.ExternalFunction, pyo.Set, pyo.RangeSet, pyo.Suffix, pyo.SOSConstraint}


def is_kernel(model: Any) -> bool:
    return isinstance(model, _KernelBlock)


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True))


def _check_kind(model: Any) -> None:
    if not isinstance(model, _KernelBlock | _BlockData):
        raise TypeError(f"model must be a Pyomo model or block, not a {type(model).__name__}")
    if not is_kernel(model) and not model.is_constructed():
        raise ValueError("model is abstract: solve what its create_instance returns")
    for component in _active(model, pyo.SOSConstraint):
        raise ValueError(f"karush does not take special ordered sets, such as {component.name}")
    for kind, found in _categorize(model, active=True, valid=_UNDERSTOOD)[1].items():
        raise ValueError(
            f"karush does not take a {kind.__name__}, such as {found[0].name}. "
            "Transform or deactivate it"
        )


def suffixes_of(model: Any, exported: bool) -> list[tuple[str, Any]]:
    """The active suffixes that go to the solver or come from it, outermost first, with names."""
    found = model.component_objects(pyo.Suffix, active=True)
    wanted = pyo.Suffix.EXPORT if exported else pyo.Suffix.IMPORT
    return [(suffix.local_name, suffix) for suffix in found if suffix.direction & wanted]


def _exported(suffixes: list[Any], components: list[Any]) -> Floats:
    """Each component's value or else its container's, from the outermost suffix that has one."""
    values = {}
    for suffix in reversed(suffixes):
        entries = suffix.items()
        for container, value in entries:
            if hasattr(container, "values"):
                values.update({id(member): value for member in container.values()})
        values.update({id(key): value for key, value in entries})
    return np.array([number(values.get(id(part)) or 0.0) for part in components])


def _filled(values: list[Any], missing: float) -> Floats:
    return np.array([missing if value is None else value for value in values], dtype=float)


def _varying_matrix(entries: Floats, p: Any, m: int, n: int) -> Any:
    """The sum of entries that are each a row, a column, a factor and a parameter's place."""
    i, j, k = entries[:, [0, 1, 3]].T.astype(np.int64)
    keys, slot = np.unique(j * m + i, return_inverse=True)
    weights = sp.csc_array((entries[:, 2], (slot, k)), shape=(len(keys), p.numel()))
    pattern = ca.Sparsity(*weights.shape, weights.indptr.tolist(), weights.indices.tolist())
    values = ca.mtimes(ca.DM(pattern, weights.data.tolist()), p)
    pointers = np.searchsorted(keys // m, np.arange(n + 1))
    return ca.SX(ca.Sparsity(m, n, pointers.tolist(), (keys % m).tolist()), ca.densify(values))


def _matrices(entries: list[Any], p: Any, m: int, n: int) -> tuple[Any, Any]:
    """Linear terms as a matrix of numbers, and one of those that vary with p, or None."""
    table = np.array(entries, dtype=float).reshape(-1, 4)
    steady, varying = table[table[:, 3] < 0], table[table[:, 3] >= 0]
    A = sp.csc_array((steady[:, 2], steady[:, :2].T.astype(np.int64)), shape=(m, n))
    return A, _varying_matrix(varying, p, m, n) if len(varying) else None


class Translation:
    """The model as `problem`, with its components in that one's order."""

    def __init__(self, model: Any, objectives: list[Any], constraints: list[Any]) -> None:
        self.model, self.objectives, self.constraints = model, objectives, constraints
        self._stated = self._statements()
        self._translator = translator = Translator()
        self.variables = translator.variables
        self._sides: list[Any] = []
        rows, entries = [], []
        costs, objective = translator.split(objectives[0].expr if objectives else 0)
        for i, constraint in enumerate(constraints):
            lower, body, upper = constraint.to_bounded_expression()
            linear, rest = translator.split(body)
            self._sides += lower, upper
            translator.watch(lower, upper)
            entries += [(i, *term) for term in linear]
            rows.append(rest)
        if not self.variables:
            raise ValueError("model has no free variable in its objective or constraints")
        objective.check_fits("the objective")
        m, n, (x, p) = len(rows), len(self.variables), translator.symbols()
        if rows:
            densest = max(range(m), key=lambda i: rows[i].entries)
            rows[densest].check_fits(constraints[densest].name)
        A, B = _matrices(entries, p, m, n)
        q, varying = _matrices([(0, *term) for term in costs], p, 1, n)
        if varying is not None:
            cost = Expression(ca.mtimes(varying, x), degree=1)
            objective = apply(CODES["add"], [objective, cost])
        self.problem = NlModel(
            x=x,
            objective=objective,
            rows=rows,
            q=q.toarray().ravel(),
            A=A,
            limits={},
            x0=np.zeros(n),
            duals=np.zeros(m),
            negated=False,
            source=f"the model {model.name}",
            p=p,
            B=B,
            row_names=tuple(constraint.name for constraint in constraints),
            column_names=tuple(variable.name for variable in self.variables),
        )

    def _statements(self) -> list[Any]:
        """Pyomo's expressions never change, so an edit shows as another object."""
        read = operator.attrgetter("body" if is_kernel(self.model) else "expr")
        return [*(objective.expr for objective in self.objectives), *map(read, self.constraints)]

    def fits(self, model: Any, objectives: list[Any], constraints: list[Any]) -> bool:
        def same(these: list[Any], those: list[Any]) -> bool:
            return len(these) == len(those) and all(map(operator.is_, these, those))

        return (
            model is self.model
            and same(objectives, self.objectives)
            and same(constraints, self.constraints)
            and same(self._statements(), self._stated)
            and self._translator.holds()
        )

    def _parameters(self) -> Floats:
        nodes = self._translator.parameters
        values = np.array(list(map(number, nodes)))
        for k in np.flatnonzero(np.isnan(values))[:1]:
            raise ValueError(f"{nodes[k]} is fixed, but has no value")
        return values

    def _limits(self) -> dict[str, Floats]:
        sides = self._sides
        if is_kernel(self.model):  # There a row's bounds can be replaced apart from its body.
            sides = [side for row in self.constraints for side in (row.lb, row.ub)]
        sides = [None if side is None else number(side) for side in sides]
        limits = {"l": _filled(sides[::2], -np.inf), "u": _filled(sides[1::2], np.inf)}
        for i in np.flatnonzero(np.isnan(limits["l"]) | np.isnan(limits["u"]))[:1]:
            raise ValueError(f"{self.constraints[i].name} has a bound with no value")
        bounds = [side for variable in self.variables for side in variable.bounds]
        return limits | {"lb": _filled(bounds[::2], -np.inf), "ub": _filled(bounds[1::2], np.inf)}

    def read_data(self) -> None:
        """Bring `problem` up to date with all that may change between solves."""
        problem = self.problem
        for variable in self.variables:
            if not variable.is_continuous():
                raise ValueError(
                    f"karush solves continuous models, but {variable.name} is integer or discrete. "
                    "Fix it, or apply the transformation core.relax_integer_vars"
                )
        problem.parameters, problem.limits = self._parameters(), self._limits()
        problem.x0 = _filled([variable.value for variable in self.variables], 0.0)
        problem.negated = any(objective.sense == pyo.maximize for objective in self.objectives)
        exported: dict[str, list[Any]] = {}
        for name, suffix in suffixes_of(self.model, exported=True):
            exported.setdefault(name, []).append(suffix)
        problem.suffixes = {
            name: _exported(exported[name], self.variables) for name in exported.keys() & SUFFIXES
        }
        problem.duals = np.zeros(len(self.constraints))
        if "dual" in exported:
            problem.duals = _exported(exported["dual"], self.constraints)


def translate(model: Any, last: Translation | None) -> Translation:
    """The model with its present data. The last translation serves again if it still fits."""
    _check_kind(model)
    objectives, constraints = _active(model, pyo.Objective), _active(model, pyo.Constraint)
    if len(objectives) > 1:
        raise ValueError(f"model has {len(objectives)} active objectives, but may have 1")
    if last is None or not last.fits(model, objectives, constraints):
        last = Translation(model, objectives, constraints)
    last.read_data()
    return last
