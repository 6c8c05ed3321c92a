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
    """The state is a cubic over each stage, and meets the dynamics at its ends and its middle.

    The states in the middles are not unknowns. Each defect is divided by its state's scale.

    Parameters
    ----------
    model
        The problem: a `Model`, or `Phases`.
    controls
        "constant" over a stage, as in `MultipleShooting`; or continuous, and "linear" or
        "quadratic" in each stage. With those, a smooth problem's objective is of the fourth order.
    differences
        "central", "complex-step" or "casadi", as for `MultipleShooting`.
    hessian
        Whether the NLP gets second derivatives, or "gauss-newton".

    Attributes
    ----------
    nlp : karush.NLP

    Raises
    ------
    ValueError
        For a bad option, or a function that returns the wrong shape, naming it.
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
