"""The PyTorch layer beside qpth: forward and backward on a batch of dense QPs, in float64.

Each QP has n variables, n inequalities and n/5 equalities, and data of its own, all of which get a
gradient. Both solvers run with their defaults, on PyTorch's threads. Times are by the wall's clock.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

Tensors = dict[str, Any]


def problems(count: int, n: int, seed: int = 0) -> Tensors:
    """Minimise x'Px/2 + q'x subject to Gx <= h and Ex = b. `weight` makes a loss from x."""
    import torch

    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(2, count, n, n))
    E, inside = rng.normal(size=(count, n // 5, n)), rng.normal(size=(count, n, 1))
    data = {
        "P": root @ root.swapaxes(1, 2) / n + 0.1 * np.eye(n),
        "q": rng.normal(size=(count, n)),
        "G": G,
        "h": (G @ inside)[..., 0] + rng.random((count, n)),
        "E": E,
        "b": (E @ inside)[..., 0],
    }
    leaves = {name: torch.tensor(array, requires_grad=True) for name, array in data.items()}
    return leaves | {"weight": torch.tensor(rng.normal(size=(count, n)))}


def by_karush(P: Any, q: Any, G: Any, h: Any, E: Any, b: Any) -> Any:
    import torch

    from karush.interfaces.torch import solve_qp

    l, u = torch.cat([torch.full_like(h, -math.inf), b], 1), torch.cat([h, b], 1)
    return solve_qp(P, q, A=torch.cat([G, E], 1), l=l, u=u)


def by_qpth(*data: Any) -> Any:
    from qpth.qp import QPFunction

    return QPFunction(verbose=-1)(*data)


LAYERS = {"karush": by_karush, "qpth": by_qpth}


class Pass(NamedTuple):
    x: Any
    gradients: tuple[Any, ...]
    forward: float  # Seconds.
    backward: float


def run(layer: Callable[..., Any], tensors: Tensors) -> Pass:
    import torch

    *data, weight = tensors.values()
    begun = perf_counter()
    x = layer(*data)
    solved = perf_counter()
    gradients = torch.autograd.grad(x, data, weight)
    return Pass(x.detach(), gradients, solved - begun, perf_counter() - solved)


def differences(ours: Pass, theirs: Pass) -> tuple[float, float]:
    """The largest in x, and the median QP's largest in any gradient, over that gradient's size.

    qpth differentiates at an interior point, which blurs the gradients of a nearly degenerate QP.
    """
    errors = [
        (a - b).flatten(1).abs().amax(1) / b.flatten(1).abs().amax(1).clamp(min=1)
        for a, b in zip(ours.gradients, theirs.gradients, strict=True)
        if a.numel()
    ]
    return float((ours.x - theirs.x).abs().max()), float(np.median(np.max(errors, axis=0)))


def main(arguments: Sequence[str] | None = None) -> None:
    import torch

    parser = argparse.ArgumentParser("python -m benchmarks.torch_layer", description=__doc__)
    parser.add_argument("--count", type=int, default=128, help="how many QPs")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50], help="of variables")
    parser.add_argument("--threads", type=int, default=1, help="for both")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=7, help="the least time counts")
    given = parser.parse_args(arguments)
    torch.set_num_threads(given.threads)
    print(f"{'n':>4}{'ms':>8}{'forward':>10}{'backward':>10}{'both':>10}")
    for n in given.sizes:
        tensors = problems(given.count, n, given.seed)
        rounds = [[run(layer, tensors) for layer in LAYERS.values()] for _ in range(given.repeats)]
        times = [[(p.forward, p.backward, p.forward + p.backward) for p in r] for r in rounds]
        ours, theirs = 1e3 * np.min(times, axis=0)
        for label, row in ("karush", ours), ("qpth", theirs), ("ratio", ours / theirs):
            print(f"{n:4}{label:>8}" + "".join(f"{value:10.2f}" for value in row))
        print("{:4}  x within {:.0e}, gradients {:.0e}".format(n, *differences(*rounds[0])))


if __name__ == "__main__":
    main()
