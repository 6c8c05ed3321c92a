"""A cart-pole swing-up in closed loop: the real-time iteration, whole solves, and CasADi's fatrop.

python -m asv_benchmarks.real_time
"""

from importlib.util import find_spec
from time import thread_time

import numpy as np

import karush
from karush.multistage import MultipleShooting

from .examples import example

SWING = example("swing_up")


def real_time(differences):
    iteration = SWING["controller"](differences)
    return lambda state: iteration.step(state).control[0]


def converged(differences):
    model = SWING["cart_pole"]()
    shooting = MultipleShooting(model, differences=differences)
    solver = karush.NLPSolver(shooting.nlp)

    def control(state):
        solver.update(parameters=model.pack(initial_state=state))
        result = solver.solve()
        assert result.success
        solver.warm_start(**shooting.shift(result))
        return shooting.trajectory(result).controls[0, 0]

    return control


def fatrop():
    """Called without `Opti`, and started from its shifted solution.

    Its track is hard, which spares it the slacks. The soft one's optimum is the same.
    """
    import casadi as ca

    stages, weights = SWING["STAGES"], SWING["WEIGHTS"]
    now, unknowns = ca.SX.sym("now", 4), ca.SX.sym("unknowns", 5 * stages + 4)
    cost, rows = ca.dot(weights[:4], unknowns[-4:] ** 2) / 2, []
    for k in range(0, 5 * stages, 5):
        state = unknowns[k : k + 4]
        cost += ca.dot(weights, unknowns[k : k + 5] ** 2) / 2
        rows.append(unknowns[k + 5 : k + 9] - SWING["plant"](state, unknowns[k + 4], ca, ca.vcat))
        rows += [] if k else [state - now]
    options = {"structure_detection": "auto", "equality": [True] * (4 * stages + 4)}
    options |= {"print_time": False, "fatrop": {"print_level": 0, "mu_init": 0.1}}
    problem = {"x": unknowns, "p": now, "f": cost, "g": ca.vcat(rows)}
    solver = ca.nlpsol("solver", "fatrop", problem, options)
    most = np.tile([SWING["TRACK"], np.inf, np.inf, np.inf, SWING["MOST_FORCE"]], stages + 1)[:-1]
    most[[0, -4]] = np.inf
    limits = {"lbx": ca.DM(-most), "ubx": ca.DM(most), "lbg": 0, "ubg": 0}
    guess = np.tile([*SWING["HANGING"], 0.0], stages + 1)[:-1]

    def control(state):
        found = solver(x0=guess, p=state, **limits)["x"].full().ravel()
        guess[:] = np.r_[found[5:], found[-5:]]
        return found[4]

    return control


CONTROLLERS = {
    "real-time": lambda: real_time("central"),
    "converged": lambda: converged("central"),
    "real-time, casadi": lambda: real_time("casadi"),
    "converged, casadi": lambda: converged("casadi"),
    "fatrop": fatrop,
}


def measure(name, seed=0):
    """The mean and the longest time of the steps after the first, and the loop's cost."""
    control, times = CONTROLLERS[name](), []

    def timed(state):
        begun = thread_time()
        force = control(state)
        times.append(thread_time() - begun)
        return force

    _, cost = SWING["closed_loop"](timed, seed=seed)
    return np.mean(times[1:]), max(times[1:]), cost


class SwingUp:
    params = tuple(CONTROLLERS)
    param_names = ("controller",)

    def setup(self, name):
        if name not in ("real-time", "converged") and find_spec("casadi") is None:
            raise NotImplementedError("needs CasADi")
        measure(name)  # Loads the kernels.
        self.step, self.slowest, self.cost = measure(name)

    def track_step(self, name):
        return self.step

    def track_slowest_step(self, name):
        return self.slowest

    def track_cost(self, name):
        return self.cost

    track_step.unit = track_slowest_step.unit = "seconds"


if __name__ == "__main__":
    found = {name: [measure(name, seed) for seed in range(3)] for name in CONTROLLERS}
    peer_step, _, peer_cost = np.median(found["fatrop"], axis=0)
    for name, runs in found.items():
        step, slowest, cost = np.median(runs, axis=0)
        print(
            f"{name:18} {1e3 * step:5.2f} ms a step ({step / peer_step:.2f} of fatrop's), "
            f"slowest {1e3 * slowest:5.2f} ms, cost {cost:.2f} ({cost / peer_cost - 1:+.2%})"
        )
