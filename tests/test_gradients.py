"""The envelope theorem's gradients, against finite differences of the conic solver's optimum."""

import numpy as np
import ot
import pytest

from ot_son import solve, solve_batch, son_path, son_regularized2

from . import oracles

torch = pytest.importorskip("torch")

rng = np.random.default_rng(0)
PROBLEM = {
    "M": rng.random((6, 5)), "a": rng.dirichlet([9] * 6), "b": rng.dirichlet([9] * 5), "reg": 0.01,
    "R": rng.random((6, 6)) + 0.1, "S": rng.random((5, 5)) + 0.1,
}  # fmt: skip


def tracked(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [*((name, PROBLEM[name]) for name in ("reg", "R", "S")), ("R", 0.7), ("S", 1.5), ("reg_m", 4.0),
     ("reg_m", np.array([3.0, 6.0]))],
)  # fmt: skip
def test_a_parameter_alone_gets_its_gradient(name, value):
    variable = tracked(value)
    solve(**PROBLEM | {name: variable}, tol=1e-10).value.backward()
    step = 1e-3 * value * np.random.default_rng(1).uniform(0.5, 1.5, np.shape(value))
    up, down = (oracles.optimum(**PROBLEM | {name: value + sign * step}) for sign in (1, -1))
    assert np.sum(variable.grad.numpy() * step) == pytest.approx((up - down) / 2, rel=2e-3)


def test_a_strength_or_a_weight_of_zero_gets_the_price_of_raising_it():
    reg, R = tracked(0.0), tracked(np.zeros((6, 6)))
    solve(**PROBLEM | {"reg": reg}).value.backward()
    solve(**PROBLEM | {"R": R, "S": 0}).value.backward()
    plan = ot.emd(PROBLEM["a"], PROBLEM["b"], PROBLEM["M"])
    assert reg.grad == pytest.approx(oracles.objective(plan, **PROBLEM | {"M": 0 * plan, "reg": 1}))
    np.testing.assert_allclose(R.grad, 0.01 * np.linalg.norm(plan[:, None] - plan, axis=2))


def test_the_linear_value_has_pots_gradient():
    ours, cost, pots = ({name: tracked(PROBLEM[name]) for name in "Mab"} for _ in range(3))
    solve(**ours).value_linear.backward()
    son_regularized2(**cost, reg=0).backward()
    ot.solve(**pots).value_linear.backward()
    for found in (ours, cost):
        np.testing.assert_allclose(found["M"].grad, pots["M"].grad, atol=1e-12)
        for name in "ab":
            gradient = found[name].grad
            np.testing.assert_allclose(gradient - gradient.mean(), pots[name].grad, atol=1e-9)


CALLS = {
    "value": lambda **p: solve(**p, tol=1e-11).value,
    "value_linear": lambda **p: solve(**p, tol=1e-11).value_linear,
    "son_regularized2": lambda **p: son_regularized2(**p, stopThr=1e-11),
    "batch": lambda M, **p: solve_batch(M[None], **p, tol=1e-11).value[0],
    "linear batch": lambda M, **p: solve_batch(M[None], **p, tol=1e-11).value_linear[0],
    "path": lambda reg, **p: son_path(regs=[reg], **p, stopThr=1e-11)[0].value,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("changes", [{}, {"reg": 0.0}, {"reg_m": 5.0}])
@pytest.mark.parametrize("name", [*PROBLEM, "reg_m"])
def test_a_gradient_is_the_derivative_of_the_same_call_or_is_refused(call, changes, name):
    p = PROBLEM | changes
    p = {"reg_m": 5.0} | p if name == "reg_m" else p
    found = CALLS[call](**p | {name: (variable := tracked(p[name]))})
    if ("linear" in call or call.endswith("2")) and (p["reg"] or "reg_m" in p):
        with pytest.raises(ValueError, match=r"\(plan \* M\)\.sum\(\)"):
            found.backward()
        return
    found.backward()
    step = 1e-6 * np.random.default_rng(1).uniform(0.5, 1.5, np.shape(p[name]))
    step = step - step.mean() if name in "ab" else step  # the totals must stay equal
    rise = CALLS[call](**p | {name: p[name] + step}) - CALLS[call](**p)
    assert np.sum(variable.grad.numpy() * step) == pytest.approx(rise, rel=5e-3, abs=2e-11)


def test_a_second_derivative_is_refused():
    with pytest.raises(ValueError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda M: solve(M, reg=0.01).value, tracked(PROBLEM["M"]))


@pytest.mark.parametrize("stacked", [False, True])
def test_editing_the_result_leaves_the_gradient(stacked):
    M, a = (tracked(PROBLEM[name][None] if stacked else PROBLEM[name]) for name in "Ma")
    result = (solve_batch if stacked else solve)(M, a=a, reg=0.01)
    plan, u, loss = result.plan.clone(), result.potential_a.clone(), result.value
    result.plan.mul_(6)
    result.potential_a.zero_()
    loss *= 2
    loss.sum().backward()
    assert torch.equal(M.grad, 2 * plan) and torch.equal(a.grad, 2 * u)


@pytest.mark.parametrize("listed", [False, True])
def test_a_path_and_a_batch_have_the_gradients_of_solve(listed):
    def gradients(values):
        regs, R = tracked([0.02, 0.01]), tracked(PROBLEM["R"])
        sum(values(regs, R)).backward()
        return np.r_[regs.grad, R.grad.ravel()]

    M, each = PROBLEM["M"], list if listed else lambda x: x
    one = gradients(lambda regs, R: [solve(M, reg=reg, R=R, tol=1e-10).value for reg in regs])
    path = gradients(
        lambda regs, R: [r.value for r in son_path([], [], M, each(regs), R, stopThr=1e-10)]
    )
    batch = gradients(
        lambda regs, R: [solve_batch([M], reg, R=each(R[None]), tol=1e-10).value for reg in regs]
    )
    np.testing.assert_allclose([path, batch], [one, one], rtol=1e-3, atol=1e-7)


def test_a_gradient_that_was_not_asked_for_is_not_attached():
    assert isinstance(solve(PROBLEM["M"], reg=tracked(0.01), grad="detach").value, float)
    with pytest.raises(ValueError, match=r"^grad='autodiff'"):
        solve(PROBLEM["M"], reg=tracked(0.01), grad="autodiff")


@pytest.mark.parametrize("rows", [(6, 4, 2), (6, 6, 6)])
@pytest.mark.parametrize("required", [False, True])
def test_a_list_of_tensors_gives_tensors(rows, required):
    costs = PROBLEM["M"].astype(np.float32)
    tensors = [torch.tensor(costs[:m], requires_grad=required) for m in rows]
    found = solve_batch(tensors, 0.01)
    parts = found.value, found.value_linear, found.plan[2], found.potential_b[1]
    assert {part.dtype for part in (*parts, found.sparse_plan[0])} == {torch.float32}
    if required:
        (2 * found.value).sum().backward()
        assert all(torch.equal(x.grad, 2 * p) for x, p in zip(tensors, found.plan, strict=True))
