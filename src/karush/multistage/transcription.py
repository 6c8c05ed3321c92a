"""What the transcriptions share: all but the constraints of the dynamics."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from karush.model.arguments import finite_array
from karush.model.nlp import NLP
from karush.model.pattern import Keys
from karush.model.result import Iterate, Result
from karush.model.types import VectorLike
from karush.multistage.assembly import Assembly
from karush.multistage.calls import constraint_term, cost_terms
from karush.multistage.curves import Curve
from karush.multistage.differences import Box
from karush.multistage.joints import join
from karush.multistage.layout import Layout
from karush.multistage.mesh import check_divisible, divided, sized
from karush.multistage.model import Model
from karush.multistage.phases import Phase, Phases
from karush.multistage.probe import probe
from karush.multistage.shift import Shift
from karush.multistage.softening import Slacks, soften
from karush.multistage.solution import Solution
from karush.multistage.sums import TermSum
from karush.multistage.terms import Summand
from karush.multistage.trajectory import Trajectory
from karush.solving.options import flag, one_of
from karush_kernels.compiler import Floats

if TYPE_CHECKING:
    from karush.multistage.symbolic import SymbolicSum

_Point = Result | Iterate
_SCHEMES = "central", "complex-step", "casadi"


class Transcription(ABC):
    _options: dict[str, Any]  # The constructor's keywords, for the same on another mesh.
    _order = 2  # In the stages' length, of the states' error beside a smooth optimum.

    def __init__(
        self, model: Model | Phases, differences: str, hessian: bool | str, *, scales_rows: bool
    ) -> None:
        if not isinstance(model, Model | Phases):
            kind = type(model).__name__
            raise TypeError(f"model must be a multistage.Model or Phases, not a {kind}")
        one_of(differences, "differences", _SCHEMES)
        if isinstance(hessian, str):
            one_of(hessian, "hessian", ("gauss-newton",))
        else:
            hessian = flag(hessian, "hessian")
        assembly = Assembly(scales_rows)
        self._problem = model if isinstance(model, Phases) else Phases([model])
        phases = self._problem._phases
        self._layouts = [self._layout(assembly, phase) for phase in phases]
        self._slacks: list[Slacks] = []
        terms = []
        for i, (phase, layout) in enumerate(zip(phases, self._layouts, strict=True)):
            with _noting(phase.name if len(phases) > 1 else None):
                own = self._terms(layout)
                own += join(self._layouts[i - 1], layout, phase) if i > 0 else []
                guess, box = assembly.variables.guess, Box(*assembly.variables[1:4])
                for term in own:
                    probe(term, guess, box, assembly.data, differences)
            terms += own
        self._summands, self._scheme = terms, differences
        self.nlp = self._nlp(assembly, hessian)

    def _functions(self, hessian: bool | str, scheme: str) -> TermSum | SymbolicSum:
        assembly = self._layouts[0].assembly
        parts = self._summands, assembly.linear_parts(), assembly.row_weights
        if scheme == "casadi":
            from karush.multistage.symbolic import SymbolicSum

            return SymbolicSum(*parts, assembly.variables.guess, assembly.data, hessian)
        vectorized = all(layout.model._vectorized for layout in self._layouts)
        return TermSum(*parts, Box(*assembly.variables[1:4]), scheme, hessian, vectorized)

    def _nlp(self, assembly: Assembly, hessian: bool | str) -> NLP:
        functions, box = self._functions(hessian, self._scheme), Box(*assembly.variables[1:4])
        gradient, jacobian, second = functions.derivatives()
        nlp = NLP(
            functions.objective,
            assembly.variables.guess,
            gradient=gradient,
            constraints=functions.constraints,
            jacobian=jacobian,
            jacobian_structure=functions.jacobian_structure,
            hessian=second if hessian else None,
            hessian_structure=functions.hessian_structure if hessian else None,
            hessian_blocks=self._blocks(self._summands, len(box.lower)),
            l=assembly.l,
            u=assembly.u,
            lb=box.lower,
            ub=box.upper,
            x_scale=box.scale,
            parameters=assembly.data,
        )
        nlp._scale_is_given = assembly.variables.scale_is_given > 0
        nlp._hessian_is_approximate = hessian == "gauss-newton"
        return nlp

    @abstractmethod
    def _continuity(self, layout: Layout) -> Summand:
        """Completes the continuity constraints, which so far hold minus the next node's state."""

    def _blocks(self, terms: list[Summand], n: int) -> Keys | None:
        """The NLP's `hessian_blocks`: none, where a constraint couples each node to the next."""
        return None

    def _terms(self, layout: Layout) -> list[Summand]:
        terms = [self._continuity(layout)]
        for given in layout.model._constraints:
            terms.append(constraint_term(layout, given))
            slacks, costs = soften(layout, terms[-1], given)
            self._slacks.append(slacks)
            terms += costs
        return terms + cost_terms(layout)

    def _layout(self, assembly: Assembly, phase: Phase) -> Layout:
        return Layout(assembly, phase.model, phase.start, phase.state_guess)

    @abstractmethod
    def _state_curve(self, layout: Layout, x: Floats, data: Floats) -> Curve:
        """The states of a phase at all times."""

    def _check_divisible(self) -> None:
        for layout in self._layouts:
            check_divisible(layout)

    def _divided(self, parts: list[Keys], data: Floats, x: Floats | None = None) -> Transcription:
        """The same transcription, with each stage in so many parts, and sized by any solution x."""
        self._check_divisible()
        problem = copy.copy(self._problem)
        problem._phases = []
        for phase, own, layout in zip(self._problem._phases, parts, self._layouts, strict=True):
            scaled = phase if x is None else sized(phase, layout.trajectory(x))
            problem._phases.append(divided(scaled, own, data[layout._data]))
        return type(self)(problem, **self._options)

    def _check_length(self, x: Floats) -> Floats:
        if x.shape != (n := self.nlp.n,):
            raise ValueError(f"the solution's x has the shape {x.shape}, but this NLP's has ({n},)")
        return x

    def trajectories(self, solution: Result | Iterate | VectorLike) -> list[Trajectory]:
        """Read a solution phase by phase.

        Parameters
        ----------
        solution : Result, Iterate or array_like
            A result or an iterate of the NLP, or a vector of its variables.

        Returns
        -------
        list of Trajectory
            One for each model.
        """
        x = solution.x if isinstance(solution, _Point) else finite_array(solution, "solution")
        point = solution if isinstance(solution, _Point) else None
        return Solution(self, self._check_length(x), point).trajectories()

    def trajectory(self, solution: Result | Iterate | VectorLike) -> Trajectory:
        """Read the solution of a single phase.

        Parameters
        ----------
        solution : Result, Iterate or array_like
            A result or an iterate of the NLP, or a vector of its variables.

        Returns
        -------
        Trajectory

        Raises
        ------
        ValueError
            If there are several phases, which `trajectories` reads.
        """
        if len(self._layouts) > 1:
            raise ValueError(f"the model has {len(self._layouts)} phases, so call trajectories")
        return self.trajectories(solution)[0]

    def violations(self, solution: Result | Iterate | VectorLike) -> list[Floats]:
        """Read by how much a solution violates the soft constraints.

        Parameters
        ----------
        solution : Result, Iterate or array_like
            A result or an iterate of the NLP, or a vector of its variables.

        Returns
        -------
        list of ndarray
            One for each of the model's `constraints`, phase by phase. That of a `Path` has a row
            for each stage. An entry is positive above the upper bound, negative below the lower
            one, and 0 if the bound is hard.
        """
        x = solution.x if isinstance(solution, _Point) else finite_array(solution, "solution")
        return [slacks.violations(self._check_length(x)) for slacks in self._slacks]

    def shift(self, solution: Result | Iterate) -> dict[str, Any]:
        """Move a solution one stage along, as a warm start for the next horizon.

        The variables, the multipliers and the working set all move, and the last stage is repeated.
        Parameters and a free final time stay as they are.

        Parameters
        ----------
        solution : Result or Iterate
            A result or an iterate of the NLP.

        Returns
        -------
        dict
            The keywords for `NLPSolver.warm_start`.

        Raises
        ------
        ValueError
            If there are several phases.
        """
        if len(self._layouts) > 1:
            raise ValueError(f"shift is for one phase, but the model has {len(self._layouts)}")
        if not isinstance(solution, _Point):
            raise TypeError(f"shift takes a result or an iterate, not a {type(solution).__name__}")
        self._check_length(solution.x)
        return self._shift.of_solution(solution)

    @cached_property
    def _shift(self) -> Shift:
        return Shift(self._layouts[0])


@contextmanager
def _noting(phase: str | None) -> Iterator[None]:
    """Add the phase's name to any error, as all phases have functions of the same names."""
    try:
        yield
    except Exception as error:
        if phase is not None:
            error.add_note(f"This arose in transcribing {phase}.")
        raise
