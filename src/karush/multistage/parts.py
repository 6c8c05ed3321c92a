"""The unknowns and constraints that a model is given. The model checks them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from karush.model.nlp import Function
from karush.model.types import VectorLike

Gapped: TypeAlias = VectorLike | Sequence["Gapped"] | None  # None stands for a free entry.


@dataclass(frozen=True)
class Free:
    """A final time, or a vector of parameters, for the solver to choose.

    `scale` is the typical size. Left out, it is that of the guess, or 1 where the guess is 0.
    """

    guess: VectorLike
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    scale: VectorLike | None = None


@dataclass(frozen=True)
class Residuals:
    """A cost of half the sum of weights * function(stage)², which has a Gauss–Newton Hessian.

    `weights` is a number, or a vector with one for each residual.
    """

    function: Function
    weights: VectorLike = 1.0


@dataclass(frozen=True)
class Path:
    """lower <= function(stage) <= upper, at the start of every stage.

    Where controls vary within a stage, it also holds in the middles and at the last node.

    A bound is a number, a vector, or an array with a row for each stage, and so is a weight.
    With either weight, a violation v is allowed, at a cost of soft v + soft_quadratic v² / 2.
    A weight of inf keeps its value hard.
    """

    function: Function
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    soft: VectorLike | None = None
    soft_quadratic: VectorLike | None = None


@dataclass(frozen=True)
class Boundary:
    """lower <= function(*stages) <= upper, with a `Stage` for each node in `at`.

    Nodes count from 0, and -1 is the last. A bound is a number or a vector, and so are the
    weights that make it soft, as they do a `Path`.
    """

    function: Function
    _: KW_ONLY
    at: int | Sequence[int]
    lower: Gapped = None
    upper: Gapped = None
    soft: VectorLike | None = None
    soft_quadratic: VectorLike | None = None


@dataclass(frozen=True)
class Link:
    """lower <= function(before, after) <= upper, where two phases meet.

    `before` is the `Stage` of the last node of one, and `after` that of the first node of the
    next. `continuous` lists the states that carry on unchanged. Left out, they all do.
    """

    function: Function | None = None
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    continuous: Sequence[int] | None = None
