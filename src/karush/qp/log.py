"""The iteration log that `verbose=True` prints."""

from karush._version import __version__
from karush.model.result import Iterate, Result
from karush_kernels.model.problem import Problem

_COLUMNS = (
    "iter        objective   primal     dual      gap       mu   sigma  step p  step d  weights"
)


def describe(problem: Problem) -> str:
    in_P = int(problem.P_start[-1])
    entries = f"{in_P:,} entries in P, {problem.entries - in_P:,} in A"
    return f"{problem.n:,} variables, {problem.m:,} rows, {entries}"


def print_heading(description: str, method: str) -> None:
    print(f"karush {__version__}, method {method}\n{description}\n\n{_COLUMNS}", flush=True)


def print_iterate(iterate: Iterate) -> None:
    details = iterate.details
    sizes = iterate.primal_residual, iterate.dual_residual, iterate.gap, details.mu
    shares = details.sigma, details.primal_step, details.dual_step
    line = f"{iterate.iteration:4d} {iterate.objective:16.8e}"
    line += "".join(f"{size:9.1e}" for size in sizes) + "".join(f"{share:8.3f}" for share in shares)
    line += "  " + " ".join(f"{weight:.2f}" for weight in details.weights)
    print(line if details.phase == "main" else f"{line}  ({details.phase} search)", flush=True)


def print_ending(result: Result) -> None:
    print(f"\n{result.status}: {result.message}")
    print(f"objective {result.objective:.10g} after {result.iterations} iterations; ", end="")
    print(f"set-up {result.setup_time:.3g} s, solve {result.solve_time:.3g} s", flush=True)
