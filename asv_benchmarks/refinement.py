"""Meshes refined to a tolerance, and the error estimate that drives them.

python -m asv_benchmarks.refinement prints the estimates beside the true errors.
"""

import numpy as np

import karush
from karush.multistage import Collocation, refine

from .examples import example

CONTROLS = "constant", "linear", "quadratic"
STAGES = 5, 10, 20, 40, 80


class Refine:
    params = (("bryson_denham", "brachistochrone", "time_to_climb"), CONTROLS)
    param_names = ("name", "controls")

    def setup(self, name, controls):
        self.collocation = Collocation(example(name)["model"](10), controls=controls)
        self.tolerance = (
            1e-2 if name == "time_to_climb" else 1e-3 if controls == "constant" else 1e-5
        )
        self.refined = refine(self.collocation, self.tolerance)
        assert self.refined.success

    def time_refine(self, name, controls):
        refine(self.collocation, self.tolerance)

    def track_stages(self, name, controls):
        return len(self.refined.trajectory.controls)


class Evaluate:
    def setup(self):
        self.collocation = Collocation(example("brachistochrone")["model"](50), controls="linear")
        self.result = karush.solve_nlp(self.collocation.nlp)
        self.times = np.linspace(0, 1.8, 1000)

    def time_state_at(self):
        self.collocation.trajectory(self.result).state_at(self.times)

    def time_estimate_error(self):
        self.collocation.trajectory(self.result).estimate_error()


def main():
    bryson, bead = example("bryson_denham"), example("brachistochrone")
    optima = {
        "bryson_denham": (bryson["model"], 4 / (9 * bryson["LIMIT"])),
        "brachistochrone": (bead["model"], bead["cycloid_time"]()),
    }
    print(f"{'The objective: its true error, and the estimate over that':^106}")
    print(f"{'stages':26}" + "".join(f"{stages:16}" for stages in STAGES))
    for name, (model, optimum) in optima.items():
        for controls in CONTROLS:
            cells = []
            for stages in STAGES:
                collocation = Collocation(model(stages), controls=controls)
                result = karush.solve_nlp(collocation.nlp, method="filter-sqp")
                estimate = collocation.trajectory(result).estimate_error(method="filter-sqp")
                true = abs(result.objective - optimum)
                cells.append(f"{true:11.1e} {estimate.objective / true:4.2f}")
            print(f"{name:16}{controls:10}" + "".join(cells), flush=True)


if __name__ == "__main__":
    main()
