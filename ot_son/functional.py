"""SON-regularised transport with POT's calling conventions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from ot.utils import OTResult

from ._checks.arrays import Output, finite_array, number
from ._checks.options import MAX_ITER, TOL, Options, as_reg_m
from ._checks.rows import row_names
from ._result import converted_log, result, values, variables_of
from ._solver import solve as solver
from ._solver.inputs import Inputs
from ._solver.warmstart import Initial

__all__ = ["solve", "son_path", "son_regularized", "son_regularized2"]


def son_regularized(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    R: Any = 1.0,
    S: Any = 1.0,
    *,
    reg_m: Any = None,
    method: str = "auto",
    numItermax: int = MAX_ITER,
    stopThr: float = TOL,
    numThreads: int | str | None = None,
    warmstart: Any = None,
    random_state: Any = 0,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
) -> Any:
    """Solve optimal transport with a sum-of-norms penalty, to a certified gap.

    It minimises, over X >= 0 with row sums `a` and column sums `b`::

        <M, X> + reg * (sum R[l, k] |row_l - row_k| + sum S[l, k] |col_l - col_k|)

    The norms are Euclidean, and the sums run over ordered pairs.

    Parameters
    ----------
    a, b : array-like of shape (m,) and (n,)
        Masses with equal totals. ``[]`` or ``None`` means uniform.
    M : array-like or SciPy sparse matrix of shape (m, n)
        Costs. ``inf`` forbids a cell, as does 1e15 among ordinary costs, and as does
        leaving it out of a sparse matrix. Stored zeros are free.
    reg : float
        Strength of the penalty, at least 0.
    R, S : float, array-like or SciPy sparse matrix, of shape (m, m) and (n, n)
        Non-negative weights of the pairs of rows, and of columns. A number weighs all
        pairs alike, and 0 turns the side off. They need not be symmetric.
    reg_m : float or pair of floats, optional
        Replace the marginal constraints by ``reg_m / 2`` times their squared errors.
        In a pair, ``inf`` keeps that side exact. The totals may then differ.
    method : {"auto", "stochastic", "spectral", "saga"}
        "stochastic" is a proximal-point method, "spectral" a smoothed gradient method, and
        "saga" the update as published. "auto" takes "spectral" if the graphs are dense or
        nothing else fits in memory, and otherwise "stochastic".
    numItermax : int
        Cap on the iterations.
    stopThr : float
        Stop when ``(value - lower_bound) / (value - floor)`` is at most this.
    numThreads : int, optional
        Most threads to use. The default is all that the process may use, up to 8.
    warmstart : dict, optional
        ``log["warmstart"]`` of an earlier solve of the same shape. It is not changed.
    random_state : int, numpy.random.Generator or None
        Seed of the order of the updates.
    verbose : bool
        Print the bounds at each check.
    log : bool
        Also return the log.
    warn : bool
        Warn if the cap comes before the tolerance, or if the plan is collapsed or empty.

    Returns
    -------
    plan : array of shape (m, n)
        Non-negative, with exact marginals to rounding even when stopped early. It is
        float64 for NumPy input, and otherwise of the input's kind and dtype.
    log : dict
        Only if `log` is set: ``value`` (the objective), ``cost`` (its linear part),
        ``lower_bound``, ``floor``, ``gap``, ``converged``, ``niter``, ``method``, the
        ``phases`` that ran with their iterations, the potentials ``u`` and ``v``, the ``gaps``
        at the iterations in ``checks``, ``warmstart``, and ``collapsed``: whether all sources
        are sent alike, as they are once `reg` is so high that the penalty outweighs the costs.

    Raises
    ------
    ValueError
        For invalid input, or if forbidden cells leave no feasible plan.
    MemoryError
        Before any work, if the problem cannot fit.

    Examples
    --------
    >>> M = [[0, 1], [1, 0]]
    >>> son_regularized([], [], M, 0.3, R=1, S=0).round(3).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    >>> son_regularized([], [], M, 0.4, R=1, S=0).round(3).tolist()
    [[0.25, 0.25], [0.25, 0.25]]
    """
    options = Options.checked(
        method, random_state, verbose, warn,
        numItermax=numItermax, stopThr=stopThr, numThreads=numThreads,
    )  # fmt: skip
    out, inputs = Output.of(M=M, a=a, b=b), Inputs(a, b, M, R, S, reg_m)
    solution = solver.solve(inputs, strength := number(reg, "reg"), options, warmstart)
    solver.warn_if_degenerate(solution, strength, options)
    if not log:
        return out(solution.plan)
    cost = values(solution, inputs, strength, out, variables_of("envelope", M=M, a=a, b=b))[1]
    return out(solution.plan), converted_log(solution, out) | {"cost": cost}


def son_regularized2(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    R: Any = 1.0,
    S: Any = 1.0,
    *,
    log: bool = False,
    **options: Any,
) -> Any:
    """Return the linear cost ``<M, X>`` of the plan of `son_regularized`.

    It takes the same arguments, and returns ``(cost, log)`` if `log` is set. The cost has the
    gradients of `solve`'s ``value_linear``.

    Examples
    --------
    >>> round(son_regularized2([], [], [[0, 1], [1, 0]], 0.4, R=1, S=0), 3)
    0.5
    """
    _, record = son_regularized(a, b, M, reg, R, S, log=True, **options)
    return (record["cost"], record) if log else record["cost"]


def solve(
    M: Any,
    a: Any = None,
    b: Any = None,
    reg: float | None = None,
    R: Any = 1.0,
    S: Any = 1.0,
    *,
    reg_m: Any = None,
    unbalanced: Any = None,
    unbalanced_type: str = "KL",
    method: str | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    plan_init: Any = None,
    potentials_init: Any = None,
    warmstart: Any = None,
    random_state: Any = 0,
    verbose: bool = False,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Solve the problem of `son_regularized` in the style of ``ot.solve``.

    It has all the arguments of ``ot.solve`` but ``reg_type`` and ``c``, which choose another
    regulariser.

    Parameters
    ----------
    M, a, b, reg, R, S, reg_m, method, warmstart, random_state, verbose, warn
        As in `son_regularized`. ``reg=None`` means 0.
    unbalanced, unbalanced_type
        With ``unbalanced_type="L2"``, `unbalanced` is `reg_m`. POT's "KL" and "TV" are refused.
    max_iter, tol, n_threads
        ``numItermax``, ``stopThr`` and ``numThreads``; ``None`` takes their defaults.
    plan_init : array-like of shape (m, n), optional
    potentials_init : pair of array-like, optional
        Where to start, in the units of a result's ``plan`` and ``potentials``. A `warmstart`
        saves more, since it also holds the edges' dual variables.
    grad : {"envelope", "detach", "autodiff", "last_step"}
        "envelope" gives the gradients of the values, and "detach" none. The other two would also
        differentiate the plan, and are refused if an input requires gradients.

    Returns
    -------
    ot.utils.OTResult
        With ``plan``, ``value``, ``value_linear``, ``potentials``, ``status`` and ``log``.
        For PyTorch input, ``value`` is differentiable in `M`, `a`, `b`, `reg`, `R`, `S` and the
        marginals' penalty. ``value_linear`` is differentiable in `M` with the plan held fixed,
        and in `a` and `b` if nothing is penalised.

    Examples
    --------
    >>> result = solve([[0, 1], [1, 0]], reg=0.4, S=0)
    >>> result.status, round(result.value, 3)
    ('Converged', 0.5)
    """
    options = Options.checked(
        method, random_state, verbose, warn, max_iter=max_iter, tol=tol, n_threads=n_threads
    )
    reg_m = as_reg_m(unbalanced, unbalanced_type, reg_m)
    variables = variables_of(grad, reg_m, M=M, a=a, b=b, reg=reg, R=R, S=S)
    out = Output.of(**{"M": M, "a": a, "b": b} | variables)
    inputs, strength = Inputs(a, b, M, R, S, reg_m), 0.0 if reg is None else number(reg, "reg")
    names = row_names(M), row_names(M, 1)
    initial = Initial.checked(plan_init, potentials_init, inputs.M.shape, names)
    if initial and warmstart is not None:
        raise ValueError("warmstart cannot be used with plan_init or potentials_init")
    solution = solver.solve(inputs, strength, options, initial or warmstart)
    solver.warn_if_degenerate(solution, strength, options)
    return result(solution, inputs, strength, out, variables)


def son_path(
    a: Any,
    b: Any,
    M: Any,
    regs: Iterable[float],
    R: Any = 1.0,
    S: Any = 1.0,
    *,
    reg_m: Any = None,
    method: str = "auto",
    numItermax: int = MAX_ITER,
    stopThr: float = TOL,
    numThreads: int | str | None = None,
    random_state: Any = 0,
    verbose: bool = False,
    warn: bool = True,
) -> list[OTResult]:
    """Solve `son_regularized` for each of `regs`, starting each solve from its neighbour.

    Returns
    -------
    list of ot.utils.OTResult
        One for each value, in the order given and each with its own certificate. Their
        logs hold ``reg``, and no ``warmstart``.

    Examples
    --------
    >>> path = son_path([], [], [[0, 1], [1, 0]], [0.4, 0.3], S=0)
    >>> [round(result.value_linear, 3) for result in path]
    [0.5, 0.0]
    """
    options = Options.checked(
        method, random_state, verbose, warn,
        numItermax=numItermax, stopThr=stopThr, numThreads=numThreads,
    )  # fmt: skip
    if isinstance(regs, (Iterator, list, tuple)):  # whose entries may be tensors
        regs = list(regs)
        strengths = finite_array([number(reg, "regs") for reg in regs], "regs", 1)
    else:
        strengths = finite_array(regs, "regs", 1, signed=False)
    shared = variables_of("envelope", reg_m, M=M, a=a, b=b, R=R, S=S)
    inputs, results = Inputs(a, b, M, R, S, reg_m), []
    for solution, reg in zip(solver.solve_path(inputs, strengths, options), regs, strict=True):
        variables = shared | variables_of("envelope", reg=reg)
        out = Output.of(**{"M": M, "a": a, "b": b} | variables)
        results.append(result(solution, inputs, solution.log["reg"], out, variables))
    return results
