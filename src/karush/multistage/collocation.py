"""A model as an NLP, by Hermite–Simpson collocation."""

from karush.multistage.assembly import Assembly
from karush.multistage.calls import Argument, quadrature_term
from karush.multistage.controls import VaryingLayout
from karush.multistage.curves import Curve, cubics
from karush.multistage.inner import inner_terms
from karush.multistage.layout import Layout
from karush.multistage.mesh import reads
from karush.multistage.model import Model
from karush.multistage.phases import Phase, Phases
from karush.multistage.rules import HermiteSimpson
from karush.multistage.stage import StageFunction
from karush.multistage.terms import Summand
from karush.multistage.transcription import Transcription
from karush.solving.options import one_of
from karush_kernels.compiler import Floats

CONTROLS = "constant", "linear", "quadratic"  # By their degree.


class Collocation(Transcription):
    """Transcribe a model into a sparse NLP by Hermite–Simpson collocation.

    The state is a cubic over each stage, and meets the dynamics at the stage's ends and in its
    middle. The states in the middles are not unknowns.

    Parameters
    ----------
    model : Model or Phases
        The problem.
    controls : str, default "constant"
        "constant" over a stage, as in `MultipleShooting`; or "linear" or "quadratic" in each stage,
        and continuous within a phase.
    differences : str, default "central"
        "central", "complex-step" or "casadi", as for `MultipleShooting`.
    hessian : bool or str, default True
        Whether the NLP gets second derivatives, or "gauss-newton" as for `MultipleShooting`. With
        False, the solver approximates them.

    Attributes
    ----------
    nlp : karush.NLP
        The problem to solve. Its Hessian couples neighbouring nodes, so it has no `hessian_blocks`.

    Raises
    ------
    ValueError
        For a bad option, or a function that returns the wrong shape or mixes its points, naming it.

    Notes
    -----
    With constant controls, bounds and `Path` constraints hold at the nodes alone. With the others:

    - A node's control keeps the `control_bounds` of both its stages. If those leave no room, begin
      a new phase there. A parabola that overshoots a bound between its three points is cut off when
      it is evaluated.
    - `Path` constraints also hold at the end of the last stage, with that stage's data and bounds.
    - `Path` constraints and `state_bounds` also hold in each stage's middle, where a state has the
      looser of its two nodes' bounds. Equalities are left out there, but for a `Path`'s with
      quadratic controls.
    - A soft `Path` holds at the stages' starts alone. Neither it nor `stage_cost` may depend on the
      control, as they would charge only some of its unknowns.

    Each defect is divided by its state's `state_scale`, and so are the constraints that fix the end
    states. Those between the copies of a parameter or a time are divided by its `scale`. The
    solver's tolerance on all these is therefore relative, and `result.y` has the multipliers of the
    divided constraints. Your own constraints and costs are left as they are. Scales that you give
    are also the NLP's `x_scale`.

    A defect depends on w variables: its node's, the next node's state, and any controls at that
    node and in the middle. One trial of the differences moves the same variable in every stage, and
    evaluates the dynamics at three points a stage. First derivatives take `4w + 1` trials and
    second derivatives `w² + w + 1`, whatever the number of stages. Their accuracy is as for
    `MultipleShooting`.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Collocation, Model
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=4,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> collocation = Collocation(model, controls="linear")
    >>> result = karush.solve_nlp(collocation.nlp)
    >>> round(result.objective, 4)
    12.0
    >>> collocation.trajectory(result).control_at([0, 1]).round(4)
    array([[ 6.],
           [-6.]])
    """

    def __init__(
        self,
        model: Model | Phases,
        *,
        controls: str = "constant",
        differences: str = "central",
        hessian: bool | str = True,
    ) -> None:
        one_of(controls, "controls", CONTROLS)
        self._degree = CONTROLS.index(controls)
        self._order = self._degree + 2
        self._options = {"controls": controls, "differences": differences, "hessian": hessian}
        super().__init__(model, differences, hessian, scales_rows=True)

    def _layout(self, assembly: Assembly, phase: Phase) -> Layout:
        if self._degree == 0:
            return super()._layout(assembly, phase)
        return VaryingLayout(assembly, phase.model, phase.start, phase.state_guess, self._degree)

    def _continuity(self, layout: Layout) -> Summand:
        rule = HermiteSimpson(_dynamics(layout), layout.model._running_cost)
        return quadrature_term(layout, rule, *_later_arguments(layout))

    def _terms(self, layout: Layout) -> list[Summand]:
        terms = super()._terms(layout)
        if not isinstance(layout, VaryingLayout):
            return terms
        if reads(layout.model._stage_cost, "u", layout):
            raise ValueError(
                "stage_cost charges the control at a stage's start alone, so controls must be "
                "'constant'. Or put that part in running_cost"
            )
        return terms + inner_terms(layout, HermiteSimpson(_dynamics(layout), None))

    def _state_curve(self, layout: Layout, x: Floats, data: Floats) -> Curve:
        start, grid = layout.all_stages(x, data), layout.model._grid
        later = [x[argument.columns()] for argument in _later_arguments(layout)]
        first, _, last = HermiteSimpson(_dynamics(layout), None).along(start, *later)
        duration = start.dt[0] / grid[1]
        return cubics(grid, x[layout.states], duration * first.T, duration * last.T)


def _dynamics(layout: Layout) -> StageFunction:
    if layout.model._dynamics is None:
        raise ValueError("the model has no dynamics, which collocation needs")
    return layout.model._dynamics


def _later_arguments(layout: Layout) -> list[Argument]:
    if isinstance(layout, VaryingLayout):
        return layout.later_arguments(layout.stages)
    return [Argument(layout, layout.stages + 1, state_only=True)]
