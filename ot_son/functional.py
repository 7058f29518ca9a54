"""SON-regularised transport with POT's calling conventions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from ot.utils import OTResult

from ._gradients import Variables, refusing_gradients, values, variables_of
from ._input.arrays import finite_array
from ._input.backends import Output, is_foreign
from ._input.costs import checked_costs
from ._input.frames import row_names
from ._input.names import in_row_order
from ._input.options import MAX_ITER, TOL, Options, number
from ._input.relaxation import Relaxation
from ._results import Result, converted_log, result
from ._solver import solve as solver
from ._solver.batch import Stack, has_each
from ._solver.diagnosis import warn_if_degenerate
from ._solver.inputs import Inputs
from ._solver.warmstart import Initial
from ._types import Array, MatrixLike, MethodName, Penalties, Seed

__all__ = ["objective", "solve", "solve_batch", "son_path", "son_regularized", "son_regularized2"]

SINKHORN_NAMES = ("numItermax", "stopThr", "numThreads")
NO_OBJECTIVE_GRADIENT = (
    "objective only scores a plan, and has no gradient. Differentiate solve(...).value, or "
    "(plan * M).sum()."
)
Log = dict[str, Any]
Batch = MatrixLike | Sequence[MatrixLike | None]


@overload
def son_regularized(
    a: ArrayLike | None, b: ArrayLike | None, M: MatrixLike, reg: float, R: MatrixLike = ...,
    S: MatrixLike = ..., *, log: Literal[False] = ..., **options: Any,
) -> Array: ...  # fmt: skip
@overload
def son_regularized(
    a: ArrayLike | None, b: ArrayLike | None, M: MatrixLike, reg: float, R: MatrixLike = ...,
    S: MatrixLike = ..., *, log: Literal[True], **options: Any,
) -> tuple[Array, Log]: ...  # fmt: skip
def son_regularized(  # type: ignore[misc]
    a: ArrayLike | None,
    b: ArrayLike | None,
    M: MatrixLike,
    reg: float,
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str | None = None,
    m: float | None = None,
    method: MethodName = "auto",
    numItermax: int = MAX_ITER,
    stopThr: float = TOL,
    numThreads: int | str | None = None,
    warmstart: dict[str, Any] | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
) -> Array | tuple[Array, Log]:
    """Solve optimal transport with a sum-of-norms penalty, to a certified gap.

    It minimises, over X >= 0 with row sums `a` and column sums `b`::

        <M, X> + reg * (sum R[l, k] |row_l - row_k| + sum S[l, k] |col_l - col_k|)

    The norms are Euclidean, and the sums run over ordered pairs.

    Parameters
    ----------
    a, b : array-like of shape (m,) and (n,)
        Masses with equal totals. ``[]`` or ``None`` means uniform.
    M : array-like or sparse matrix of shape (m, n)
        Costs. ``inf`` forbids a cell, as does 1e15 among ordinary costs, and as does
        leaving it out of a sparse matrix. Stored zeros are free.
    reg : float
        Strength of the penalty, at least 0.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        Non-negative weights of the pairs of rows, and of columns. A number weighs all
        pairs alike, and 0 turns the side off. They need not be symmetric. `auto_weights` gives
        the estimator's, for ``reg=1``.
    reg_m : float or pair of floats, optional
        Replace the marginal constraints by ``reg_m / 2`` times their squared errors.
        In a pair, ``inf`` keeps that side exact. The totals may then differ.
    unbalanced : float or pair of floats, optional
        As `reg_m`, with the meaning that it has in ``ot.solve``: by default each marginal pays
        `unbalanced` times its KL divergence, ``sum(s * log(s / a) - s + a)`` for the sums s.
    unbalanced_type : {"KL", "L2"}, optional
        The divergence of `unbalanced`. The default is "KL", and "L2" is that of `reg_m`.
    m : float, optional
        Move only this mass, with sums of at most `a` and `b`, as in ``ot.partial``.
    method : {"auto", "stochastic", "spectral", "saga", "torch"}, default="auto"
        "stochastic" is a proximal-point method, "spectral" a smoothed gradient method, and
        "saga" the update as published. The last two take neither KL nor `m`. "auto" takes
        "spectral" if the graphs are dense or nothing else fits in memory, and otherwise
        "stochastic". "torch" runs the proximal-point method in PyTorch, on the device of `M`.
    numItermax : int, default=100000
        Cap on the iterations.
    stopThr : float, default=1e-4
        Stop when ``(value - lower_bound) / (value - floor)`` is at most this.
    numThreads : int, optional
        Most threads to use. The default is all that the process may use, up to 8.
    warmstart : dict, optional
        ``log["warmstart"]`` of an earlier solve of the same shape. It is not changed.
    random_state : int, numpy.random.Generator or None, default=0
        Seed of the order of the updates.
    verbose : bool, default=False
        Print the bounds at each check.
    log : bool, default=False
        Also return the log.
    warn : bool, default=True
        Warn if the cap comes before the tolerance, or if the plan is collapsed or empty.

    Returns
    -------
    plan : array of shape (m, n)
        Non-negative, and feasible to rounding even when stopped early. It is float64
        for NumPy input, and otherwise of the input's kind and dtype.
    log : dict
        Only if `log` is set: ``value`` (the objective), ``cost`` (its linear part),
        ``lower_bound``, ``floor``, ``gap``, ``converged``, ``niter``, ``method``, the
        ``phases`` that ran with their iterations, the potentials ``u`` and ``v``, the ``gaps``
        at the iterations in ``checks``, ``warmstart``, and ``collapsed``: whether all sources
        are sent alike, as they are once `reg` is so high that the penalty outweighs the costs.
        ``value`` and ``cost`` have the gradients of `solve`'s ``value`` and ``value_linear``.

    Raises
    ------
    ValueError
        For invalid input, or if no plan is feasible.
    MemoryError
        Before any work, if the problem cannot fit.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> M = [[0, 1], [1, 0]]
    >>> son_regularized([], [], M, 0.3, R=1, S=0).round(3).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    >>> son_regularized([], [], M, 0.4, R=1, S=0).round(3).tolist()
    [[0.25, 0.25], [0.25, 0.25]]
    """
    options = Options.checked(
        method, max_iter=numItermax, tol=stopThr, n_threads=numThreads, random_state=random_state,
        verbose=verbose, warn=warn, names=SINKHORN_NAMES,
    )  # fmt: skip
    relaxation = Relaxation.checked(reg_m, unbalanced, unbalanced_type, m)
    inputs = Inputs(a, b, M, R, S, relaxation, on_device=options.on_device)
    out, strength = Output.of(M=M, a=a, b=b), number(reg, "reg")
    solution = solver.solve(inputs, strength, options, warmstart, resumable=log)
    warn_if_degenerate(solution, strength, options)
    if not log:
        return out(solution.plan)
    variables = variables_of("envelope", reg_m, unbalanced, M=M, a=a, b=b, reg=reg, R=R, S=S, m=m)
    tracked = Output.of(**{"M": M, "a": a, "b": b} | variables)
    found = values(solution, inputs, strength, tracked, variables)
    return out(solution.plan), converted_log(solution, out) | found


def son_regularized2(
    a: ArrayLike | None,
    b: ArrayLike | None,
    M: MatrixLike,
    reg: float,
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    log: bool = False,
    **options: Any,
) -> float | tuple[float, Log]:
    """Return the linear cost ``<M, X>`` of the plan X of `son_regularized`.

    Parameters
    ----------
    a, b : array-like of shape (m,) and (n,)
        The masses. ``[]`` or ``None`` means uniform.
    M : array-like or sparse matrix of shape (m, n)
        The costs.
    reg : float
        The strength of the penalty.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        The weights of the pairs of rows, and of columns.
    log : bool, default=False
        Also return the log.
    **options : optional
        The other arguments of `son_regularized`.

    Returns
    -------
    cost : float
        The linear cost. It has the gradients of `solve`'s ``value_linear``.
    log : dict
        Only if `log` is set: the log of `son_regularized`.

    Examples
    --------
    >>> round(son_regularized2([], [], [[0, 1], [1, 0]], 0.3, R=1, S=0), 3)
    0.0
    """
    _, record = son_regularized(a, b, M, reg, R, S, log=True, **options)
    return (record["cost"], record) if log else record["cost"]


def solve(
    M: MatrixLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    reg: float | None = None,
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str = "KL",
    m: float | None = None,
    method: MethodName | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    plan_init: ArrayLike | None = None,
    potentials_init: tuple[ArrayLike, ArrayLike] | None = None,
    warmstart: dict[str, Any] | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Solve the problem of `son_regularized` in the style of ``ot.solve``.

    It has all the arguments of ``ot.solve`` but ``reg_type`` and ``c``, which choose another
    regulariser.

    Parameters
    ----------
    M : array-like or sparse matrix of shape (m, n)
        The costs, as in `son_regularized`.
    a, b : array-like of shape (m,) and (n,), optional
        The masses, which are uniform by default.
    reg : float, optional
        The strength of the penalty. It is required beside `R` or `S`, and is otherwise 0.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        The weights of the pairs of rows, and of columns.
    reg_m : float or pair of floats, optional
        Replace the marginal constraints by ``reg_m / 2`` times their squared errors.
    unbalanced : float or pair of floats, optional
        Replace them by `unbalanced` times a divergence, as in ``ot.solve``. In a pair, ``inf``
        keeps that side exact.
    unbalanced_type : {"KL", "L2"}, default="KL"
        The divergence of `unbalanced`. It does not apply to `reg_m`. POT's "TV" is refused.
    m : float, optional
        Move only this mass, with sums of at most `a` and `b`, as in ``ot.partial``.
    method : {"auto", "stochastic", "spectral", "saga", "torch"}, default="auto"
        The solver, as in `son_regularized`.
    max_iter : int, optional
        The cap on the iterations. The default is 100,000.
    tol : float, optional
        The certified relative gap at which to stop. The default is 1e-4.
    n_threads : int, optional
        The most threads to use.
    plan_init : array-like of shape (m, n), optional
        A plan to start from.
    potentials_init : pair of array-like of shape (m,) and (n,), optional
        Potentials to start from, in the units of a result's ``potentials``.
    warmstart : dict, optional
        ``log["warmstart"]`` of an earlier solve. It saves more than the last two, since it also
        holds the edges' dual variables.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the order of the updates.
    verbose : bool, default=False
        Print the bounds at each check.
    warn : bool, default=True
        Warn if the cap comes before the tolerance, or if the plan is collapsed or empty.
    grad : {"envelope", "detach", "autodiff", "last_step"}, default="envelope"
        "envelope" gives the gradients of the values, and "detach" none. The other two would also
        differentiate the plan, and are refused if an input requires gradients.

    Returns
    -------
    ot.utils.OTResult
        With ``plan``, ``value``, ``value_linear``, ``potentials``, ``status`` and ``log``.
        For PyTorch input, ``value`` is differentiable in `M`, `a`, `b`, `reg`, `R`, `S`, `m` and
        the marginals' penalty. ``value_linear`` is differentiable only if nothing is penalised,
        and otherwise refuses a backward pass. So does a second derivative. Forward-mode
        differentiation is refused.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> result = solve([[0, 1], [1, 0]], reg=0.3, S=0)
    >>> result.status, round(result.value, 3)
    ('Converged', 0.424)
    """
    options = Options.checked(
        method, max_iter=max_iter, tol=tol, n_threads=n_threads, random_state=random_state,
        verbose=verbose, warn=warn,
    )  # fmt: skip
    kind = None if unbalanced is None else unbalanced_type
    relaxation = Relaxation.checked(reg_m, unbalanced, kind, m)
    variables = variables_of(grad, reg_m, unbalanced, M=M, a=a, b=b, reg=reg, R=R, S=S, m=m)
    out = Output.of(**{"M": M, "a": a, "b": b} | variables)
    inputs = Inputs(a, b, M, R, S, relaxation, on_device=options.on_device)
    strength, names = _strength(reg, R, S), (row_names(M), row_names(M, 1))
    initial = Initial.checked(plan_init, potentials_init, tuple(inputs.M.shape), names)
    if initial and warmstart is not None:
        raise ValueError("warmstart cannot be used with plan_init or potentials_init")
    solution = solver.solve(inputs, strength, options, initial or warmstart)
    warn_if_degenerate(solution, strength, options)
    return result(solution, out, values(solution, inputs, strength, out, variables))


def _strength(reg: Any, R: Any, S: Any) -> float:
    """Without `reg` there is no penalty, so weights would be ignored."""
    if reg is not None:
        return number(reg, "reg")
    if not all(isinstance(weights, (int, float)) and weights in (0, 1) for weights in (R, S)):
        raise ValueError(
            "reg is required beside R or S. Pass reg=1 to use the weights as they are, as those of "
            "auto_weights are meant, or reg=0 for no penalty."
        )
    return 0.0


def objective(
    plan: MatrixLike,
    M: MatrixLike,
    reg: float,
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str | None = None,
) -> float:
    """Return what any plan pays under the objective of `son_regularized`.

    No constraint is checked. A plan that meets them cannot score below a solve's ``lower_bound``.

    Parameters
    ----------
    plan : array-like or sparse matrix of shape (m, n)
        A non-negative plan, such as Sinkhorn's.
    M : array-like or sparse matrix of shape (m, n)
        The costs. Mass in a forbidden cell gives ``inf``.
    reg : float
        The strength of the penalty.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        The weights of the pairs of rows, and of columns.
    a, b : array-like of shape (m,) and (n,), optional
        The masses, which are uniform by default. They count only if the marginals have a penalty.
    reg_m, unbalanced, unbalanced_type : optional
        That penalty, as in `son_regularized`.

    Returns
    -------
    float
        The objective. For tensors it is a tensor, which refuses a backward pass.

    Examples
    --------
    >>> round(objective([[0.5, 0], [0, 0.5]], [[0, 1], [1, 0]], 0.3, S=0), 3)
    0.424
    """
    relaxation = Relaxation.checked(reg_m, unbalanced, unbalanced_type)
    variables = variables_of(
        "envelope", reg_m, unbalanced, plan=plan, M=M, reg=reg, R=R, S=S, a=a, b=b
    )
    inputs = Inputs(a, b, M, R, S, relaxation) if not relaxation.exact else Inputs([], [], M, R, S)
    given = in_row_order(plan, "plan", row_names(M), row_names(M, 1))
    X, strength = finite_array(given, "plan", 2, signed=False), number(reg, "reg")
    if X.shape != inputs.M.shape:
        raise ValueError(f"plan must have the shape of M, {inputs.M.shape}, but has {X.shape}")
    rows, columns = inputs.R.graph(strength), inputs.S.graph(strength)
    costs = checked_costs(inputs.M, max(rows.heaviest, columns.heaviest))[0]
    value = float(costs[X > 0] @ X[X > 0]) + rows.penalty(X) + columns.penalty(X.T)
    value += inputs.marginals[0].penalty(X.sum(axis=1)) + inputs.marginals[1].penalty(X.sum(axis=0))
    out = Output.of(**{"plan": plan, "M": M} | variables)
    return refusing_gradients(out(value), variables, NO_OBJECTIVE_GRADIENT)


def son_path(
    a: ArrayLike | None,
    b: ArrayLike | None,
    M: MatrixLike,
    regs: Iterable[float],
    R: MatrixLike = 1.0,
    S: MatrixLike = 1.0,
    *,
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str | None = None,
    m: float | None = None,
    method: MethodName = "auto",
    numItermax: int = MAX_ITER,
    stopThr: float = TOL,
    numThreads: int | str | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    warn: bool = True,
) -> list[OTResult]:
    """Solve `son_regularized` for each of `regs`, starting each solve from its neighbour.

    Parameters
    ----------
    a, b : array-like of shape (m,) and (n,)
        The masses. ``[]`` or ``None`` means uniform.
    M : array-like or sparse matrix of shape (m, n)
        The costs.
    regs : iterable of float
        The strengths of the penalty, in any order.
    R, S : float, array-like or sparse matrix of shape (m, m) and (n, n), default=1
        The weights of the pairs of rows, and of columns.
    reg_m, unbalanced, unbalanced_type, m : optional
        The marginals' relaxation, as in `son_regularized`.
    method, numItermax, stopThr, numThreads, random_state, verbose, warn : optional
        As in `son_regularized`, with its defaults.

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
        method, max_iter=numItermax, tol=stopThr, n_threads=numThreads, random_state=random_state,
        verbose=verbose, warn=warn, names=SINKHORN_NAMES,
    )  # fmt: skip
    if isinstance(regs, (Iterator, list, tuple)):  # whose entries may be tensors
        regs = list(regs)
        strengths = finite_array([number(reg, "regs") for reg in regs], "regs", 1)
    else:
        strengths = finite_array(regs, "regs", 1, signed=False)
    relaxation = Relaxation.checked(reg_m, unbalanced, unbalanced_type, m)
    shared = variables_of("envelope", reg_m, unbalanced, M=M, a=a, b=b, R=R, S=S, m=m)
    inputs, results = Inputs(a, b, M, R, S, relaxation, on_device=options.on_device), []
    for solution, reg in zip(solver.solve_path(inputs, strengths, options), regs, strict=True):
        variables = shared | variables_of("envelope", reg=reg)
        out = Output.of(**{"M": M, "a": a, "b": b} | variables)
        found = values(solution, inputs, solution.log["reg"], out, variables)
        results.append(result(solution, out, found))
    return results


class BatchResult(Result):
    """POT's result takes a stack of plans for a single one."""

    def _sums(self, axis: int) -> Any:
        listed = isinstance(self.plan, list)
        return [plan.sum(axis) for plan in self.plan] if listed else self.plan.sum(axis + 1)

    @property
    def marginal_a(self) -> Any:
        return self._sums(1)

    @property
    def marginal_b(self) -> Any:
        return self._sums(0)

    @property
    def sparse_plan(self) -> list[Any]:
        return [self._backend.tocsr(plan) for plan in self.plan]

    def __repr__(self) -> str:
        return f"OTResult(value={self.value}, value_linear={self.value_linear})"


def solve_batch(
    M: Batch,
    reg: float | None = None,
    a: Batch | None = None,
    b: Batch | None = None,
    *,
    R: Batch = 1.0,
    S: Batch = 1.0,
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str | None = None,
    m: float | None = None,
    method: MethodName | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    random_state: Seed = 0,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Solve a stack or a list of problems, in threads across the problems.

    Each result is the one that `solve` gives with the same options.

    Parameters
    ----------
    M : array-like of shape (B, m, n), or a list of B matrices of any shapes
        The costs. The cells that a sparse matrix leaves out are forbidden.
    reg : float, optional
        The strength of the penalty. It is required beside `R` or `S`, and is otherwise 0.
    a, b : array-like of shape (m,) and (n,), or (B, m) and (B, n), or lists, optional
        The masses of all the problems, or of each. They are uniform by default.
    R, S : float or matrix of shape (m, m) and (n, n), or stacks or lists of them, default=1
        The weights of all the problems, or of each.
    reg_m, unbalanced, unbalanced_type, m : optional
        The relaxation of all the problems' marginals, as in `son_regularized`.
    method, max_iter, tol, n_threads, random_state, warn, grad : optional
        As in `solve`, with its defaults.

    Returns
    -------
    ot.utils.OTResult
        With stacked ``plan``, ``value``, ``value_linear``, ``potentials`` and ``marginals``, and
        a list as ``sparse_plan``. If the shapes differ, the plans, potentials and marginals are
        lists too. The log has each problem's ``gap``, ``lower_bound``, ``converged``,
        ``collapsed``, ``method`` and ``niter``, and their most iterations as ``n_iter``. The values
        have the gradients of `solve`'s.

    Examples
    --------
    >>> solve_batch([[[0, 1], [1, 0]], [[0, 2], [2, 0]]], 0.4, S=0).value_linear.round(3).tolist()
    [0.5, 0.0]
    """
    options = Options.checked(
        method, max_iter=max_iter, tol=tol, n_threads=n_threads, random_state=random_state,
        warn=warn,
    )  # fmt: skip
    M, a, b, R, S = map(_unnested, (M, a, b, R, S))
    relaxation = Relaxation.checked(reg_m, unbalanced, unbalanced_type, m)
    stack = Stack(a, b, M, R, S, relaxation, on_device=options.on_device)
    strength, shared = _strength(reg, R, S), variables_of(grad, reg_m, unbalanced, reg=reg, m=m)
    variables = _variables(len(stack), grad, shared, {"M": M, "a": a, "b": b, "R": R, "S": S})
    kinds = {"M": _example(M, "M"), "a": _example(a, "a"), "b": _example(b, "b")}
    kinds |= {name: x for own in variables for name, x in own.items()}
    out, solutions = Output.of(**kinds), solver.solve_stack(stack, strength, options)
    alike = len({solution.plan.shape for solution in solutions}) == 1

    def gathered(parts: list[Any]) -> Any:
        if alike and not options.on_device:
            return out(np.array(parts))
        return out.nx.stack(list(map(out, parts))) if alike else list(map(out, parts))

    log: dict[str, Any] = {key: [own.log[key] for own in solutions] for key in solver.STACKED}
    u, v = (gathered(log.pop(key)) for key in "uv")
    log = {key: np.array(entries) for key, entries in log.items()}
    value, cost = out(log.pop("value")), out(log.pop("cost"))
    if any(variables):
        each = [values(s, stack[k], strength, out, variables[k]) for k, s in enumerate(solutions)]
        value, cost = (out.nx.stack([own[key] for own in each]) for key in ("value", "cost"))
    plans = gathered([solution.plan for solution in solutions])
    del solutions
    return BatchResult(
        potentials=(u, v), value=value, value_linear=cost, plan=plans,
        status=solver.status(log["converged"].all()),
        log={**log, "n_iter": int(log["niter"].max())}, backend=out.nx,
    )  # fmt: skip


def _unnested(given: Any) -> Any:
    return list(given.unbind()) if getattr(given, "is_nested", False) else given


def _example(given: Any, name: str) -> Any:
    """Return an array that shows the argument's library."""
    return next(filter(is_foreign, given), None) if _is_list(given, name) else given


def _is_list(given: Any, name: str) -> bool:
    return isinstance(given, (list, tuple)) and has_each(given, name)


def _variables(count: int, grad: Any, shared: Variables, given: Variables) -> list[Variables]:
    """Return the tensors that require a gradient, for each problem of the batch."""
    whole = shared | variables_of(grad, **given)
    variables = [dict(whole) for _ in range(count)]
    for name, value in (given | whole).items():
        if _is_list(value, name) or (name in whole and has_each(value, name)):
            for own, entry in zip(variables, value, strict=True):
                own |= variables_of(grad, **{name: entry})
    return variables
