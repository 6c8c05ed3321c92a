"""A model as an NLP, by Hermite–Simpson collocation."""

from karush.multistage.calls import Argument, quadrature_term
from karush.multistage.layout import Layout
from karush.multistage.model import Model
from karush.multistage.phases import Phases
from karush.multistage.rules import HermiteSimpson
from karush.multistage.terms import Summand
from karush.multistage.transcription import Transcription


class Collocation(Transcription):
    """The state is a cubic over each stage, and meets the dynamics at its ends and its middle.

    The variables are those of `MultipleShooting`: midpoints are not unknowns, and controls are
    constant over a stage. Each defect is divided by its state's scale.

    Parameters
    ----------
    model
        The problem: a `Model`, or `Phases`.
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
        self, model: Model | Phases, *, differences: str = "central", hessian: bool | str = True
    ) -> None:
        super().__init__(model, differences, hessian, scales_rows=True)

    def _continuity(self, layout: Layout) -> Summand:
        model = layout.model
        if model._dynamics is None:
            raise ValueError("the model has no dynamics, which collocation needs")
        rule = HermiteSimpson(model._dynamics, model._running_cost)
        return quadrature_term(layout, rule, Argument(layout, layout.stages + 1, state_only=True))
