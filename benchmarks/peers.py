"""Least squares around three integrators, each at a tolerance of 1e-8, with standard errors."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import casadi
import numpy as np
import sympy
from problems import Problem
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

TOLERANCE = 1e-8
PATIENCE = 5.0
"""Seconds, after which a fit has failed."""


@dataclass
class Outcome:
    params: np.ndarray
    bse: np.ndarray
    ssr: float


Fitter = Callable[[dict[str, float]], Outcome]


def _symbols(problem: Problem) -> tuple[list, list, sympy.Matrix]:
    names = {name: sympy.Symbol(name) for name in [*problem.equations, *problem.truth]}
    slopes = [sympy.sympify(text.replace("^", "**"), names) for text in problem.equations.values()]
    return [names[s] for s in problem.equations], [names[p] for p in problem.truth], sympy.Matrix(slopes)


def _fitter(problem: Problem, solve: Callable, sensitivities: Callable | None, method: str) -> Fitter:
    """`solve(z)` gives [time, state] for z = (θ, x₀), and `sensitivities(z)` gives [time, state, z]."""
    q, measured = len(problem.truth), problem.data[problem.observed].to_numpy()
    columns = [list(problem.equations).index(state) for state in problem.observed]

    def residuals(z: np.ndarray, deadline: float) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TimeoutError
        try:
            return np.nan_to_num(solve(z)[:, columns] - measured, nan=1e6).clip(-1e6, 1e6).ravel()
        except (RuntimeError, ArithmeticError):
            return np.full(measured.size, 1e6)

    def jacobian(z: np.ndarray, _: float) -> np.ndarray:
        return sensitivities(z)[:, columns].reshape(measured.size, -1)

    def fit(start: dict[str, float]) -> Outcome:
        z = np.array([*start.values(), *problem.initial.values()])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # ftol stops about as near the optimum as qlpspline does: 0.002 standard errors.
            found = least_squares(
                residuals,
                z,
                jacobian if sensitivities else "2-point",
                method=method,
                args=(time.perf_counter() + PATIENCE,),
                x_scale="jac",
                ftol=1e-4 / measured.size,
                diff_step=None if sensitivities else 1e-5,
                max_nfev=100 * (1 if sensitivities or method != "lm" else len(z)),
            )
        variance = 2 * found.cost / (measured.size - len(z))
        errors = np.sqrt(variance * np.diag(np.linalg.pinv(found.jac.T @ found.jac)))
        return Outcome(found.x[:q], errors[:q], 2 * found.cost)

    return fit


def _augmented(problem: Problem) -> tuple[list, list, list, list]:
    """The states, their sensitivities, the parameters, and the slopes of the first two together."""
    states, params, slopes = _symbols(problem)
    d, q = len(states), len(params)
    matrix = sympy.Matrix(d, q + d, lambda i, j: sympy.Symbol(f"s_{i}_{j}"))
    driven = slopes.jacobian(states) * matrix + slopes.jacobian(params).row_join(sympy.zeros(d, d))
    return states, list(matrix), params, [*slopes, *driven]


def _with_sensitivities(problem: Problem, integrate: Callable, plain: Callable, method: str) -> Fitter:
    d, q = len(problem.equations), len(problem.truth)
    seed = np.hstack([np.zeros((d, q)), np.eye(d)]).ravel()

    def sensitivities(z: np.ndarray) -> np.ndarray:
        return integrate(np.append(z[q:], seed), z[:q])[:, d:].reshape(-1, d, q + d)

    return _fitter(problem, lambda z: plain(z[q:], z[:q]), sensitivities, method)


def cvodes(problem: Problem, method: str, multistep: str, sensitivity: str) -> Fitter:
    """CasADi's CVODES. Sensitivities are its own forward ones, or the same equations written out."""
    states, matrix, params, slopes = _augmented(problem)
    d, q, times = len(states), len(params), problem.data["time"].to_numpy(dtype=float)
    options = {"abstol": TOLERANCE, "reltol": TOLERANCE, "linear_multistep_method": multistep}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False, "max_num_steps": 5000}
    if multistep == "adams":
        options["nonlinear_solver_iteration"] = "functional"

    def integrator(variables: list) -> casadi.Function:
        x, p = casadi.SX.sym("x", len(variables)), casadi.SX.sym("p", q)
        f = sympy.lambdify([variables, params], slopes[: len(variables)], "math")
        system = {"x": x, "p": p, "ode": casadi.vertcat(*f(casadi.vertsplit(x), casadi.vertsplit(p)))}
        return casadi.integrator("F", "cvodes", system, times[0], times, options)

    plain = integrator(states)
    if sensitivity == "written out":
        whole = integrator(states + matrix)
        whole_path, plain_path = (lambda x, p, f=f: f(x0=x, p=p)["xf"].full().T for f in (whole, plain))
        return _with_sensitivities(problem, whole_path, plain_path, method)
    z = casadi.MX.sym("z", q + d)
    path = plain(x0=z[q:], p=z[:q])["xf"]
    solve = casadi.Function("path", [z], [path])
    forward = casadi.Function("slopes", [z], [casadi.jacobian(path, z, {"helper_options": {"ad_weight": 0}})])
    return _fitter(
        problem, lambda z: solve(z).full().T, lambda z: forward(z).full().reshape(-1, d, q + d), method
    )


def scipy_solver(problem: Problem, method: str, solver: str, sensitivity: str) -> Fitter:
    """`odeint`, or a method of `solve_ivp`, with the right-hand side as generated code on floats."""
    states, matrix, params, slopes = _augmented(problem)
    q, times = len(params), problem.data["time"].to_numpy(dtype=float)

    def integrator(variables: list) -> Callable:
        f = sympy.lambdify([variables, params], slopes[: len(variables)], "math", cse=True)

        def integrate(x0: np.ndarray, theta: np.ndarray) -> np.ndarray:
            p, budget = theta.tolist(), iter(range(100_000))
            if solver == "odeint":
                return odeint(lambda x, _: f(x.tolist(), p), x0, times, rtol=TOLERANCE, atol=TOLERANCE)

            def slope(_: float, x: np.ndarray) -> list[float]:
                if next(budget, None) is None:
                    raise RuntimeError("too many steps")
                return f(x.tolist(), p)

            found = solve_ivp(slope, times[[0, -1]], x0, solver, times, rtol=TOLERANCE, atol=TOLERANCE)
            if not found.success:
                raise RuntimeError(found.message)
            return found.y.T

        return integrate

    plain = integrator(states)
    if sensitivity == "differences":
        return _fitter(problem, lambda z: plain(z[q:], z[:q]), None, method)
    return _with_sensitivities(problem, integrator(states + matrix), plain, method)


METHODS = ("lm", "trf")
PEERS = {
    "CasADi": (cvodes, list(product(METHODS, ("adams", "bdf"), ("forward", "written out")))),
    "odeint": (scipy_solver, list(product(METHODS, ["odeint"], ["differences"]))),
    "odeint + sensitivities": (scipy_solver, list(product(METHODS, ["odeint"], ["written out"]))),
    "solve_ivp": (scipy_solver, list(product(METHODS, ("DOP853", "LSODA"), ("differences", "written out")))),
}
"""For each peer, its builder and the settings from which the fastest is taken."""
