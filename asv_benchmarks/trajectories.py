"""Three trajectories by collocation, from first derivatives only.

python -m asv_benchmarks.trajectories prints them beside limited-memory Ipopt, if ipyopt is there.
"""

import argparse
from importlib.util import find_spec
from statistics import geometric_mean

import karush
from karush.multistage import Collocation

from .examples import example
from .metered import MAX_ITER, with_ipopt, with_karush

METHOD = "reduced-sqp"
VARIABLES_A_STAGE = {"brachistochrone": 5, "goddard_rocket": 5, "time_to_climb": 6}
SIZES = 300, 3000


def transcribed(name, size):
    """The example's NLP, with about `size` variables."""
    model = example(name)["model"](max(size // VARIABLES_A_STAGE[name], 1))
    return Collocation(model, hessian=False).nlp


class Trajectory:
    params = (tuple(VARIABLES_A_STAGE), SIZES)
    param_names = ("name", "variables")

    def setup(self, name, size):
        self.nlp = transcribed(name, size)
        self.run = with_karush(self.nlp, METHOD)
        assert self.run.status == "optimal"

    def time_solve(self, name, size):
        karush.solve_nlp(self.nlp, method=METHOD, max_iter=MAX_ITER)

    def track_gradients(self, name, size):
        return self.run.gradients


def _print_row(name, variables, solver, run):
    print(
        f"{name:16}{variables:10}  {solver:12}{run.status:17}{run.objective:13.8f}"
        f"{run.gradients:11}{run.seconds:10.3f}",
        flush=True,
    )


def compare(method, names, sizes):
    with_karush(transcribed("time_to_climb", SIZES[0]), method)  # Loads the kernels.
    print(
        f"{'problem':16}{'variables':>10}  {'solver':12}{'status':17}{'objective':>13}"
        f"{'gradients':>11}{'solver s':>10}"
    )
    pairs = []
    for size in sizes:
        for name in names:
            nlp = transcribed(name, size)
            _print_row(name, nlp.n, method, ours := with_karush(nlp, method))
            if find_spec("ipyopt"):
                _print_row(name, nlp.n, "ipopt", theirs := with_ipopt(nlp))
                pairs.append((ours, theirs))
    if not pairs:
        print("Install ipyopt for the comparison with Ipopt.")
        return
    gradients = geometric_mean(ours.gradients / theirs.gradients for ours, theirs in pairs)
    seconds = geometric_mean(ours.seconds / theirs.seconds for ours, theirs in pairs)
    print(f"{method} over Ipopt, in the geometric mean of all rows, solved or not:")
    print(f"gradients {gradients:.2f}, solver time {seconds:.2f}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default=METHOD)
    parser.add_argument("--only", choices=VARIABLES_A_STAGE, help="one of the trajectories")
    parser.add_argument("--size", type=int, help="about how many variables")
    given = parser.parse_args(arguments)
    names = [given.only] if given.only else VARIABLES_A_STAGE
    sizes = [given.size] if given.size else SIZES
    compare(given.method, names, sizes)


if __name__ == "__main__":
    main()
