"""What is checked of a result, beyond the bounds, the loss and the mask of an answer's `check`."""

import warnings

import numpy as np
from helpers.exact import rational
from helpers.exact_average import ExactChain
from quicktions import Fraction

import jaxmdp as jm

_STEP = Fraction(1, 2**2400)


def accuracy(dtype):
    """The relative error that a number without bounds may have: a few times what is promised."""
    return 4e-6 if dtype == np.float64 else 2e-2


def largest(numbers):
    return max((abs(x) for x in np.ravel(numbers) if abs(x) != np.inf), default=0)


def check_status(solution, answer, options):
    """Converged means within the tolerance, or, where none was given, two leading digits."""
    if not solution.converged:
        return
    size = largest(answer.value)
    stated = "tol" in options or "rtol" in options
    tol, rtol = (Fraction(options.get(name, 0)) for name in ("tol", "rtol"))
    bounds = zip(solution.lower.tolist(), solution.upper.tolist(), answer.value, strict=True)
    for low, high, best in bounds:
        allowed = tol + rtol * abs(best) if stated else max(Fraction(1e-6), size / 100)
        if rtol and low <= 0 <= high:
            allowed = rtol * size + Fraction(float(np.finfo(solution.lower.dtype).tiny) ** 0.55)
        assert low == high or high - low <= allowed * 1.001, f"converged with [{low}, {high}]"
    allowed = tol + rtol * size if stated else max(Fraction(1e-6), size / 100)
    assert float(solution.policy_loss) <= allowed * 1.001 + 1e-17, "converged with a large loss"


def check_bias(solution, answer, problem):
    """The terms are those of the returned policy."""
    exact = answer.sign * answer.terms(solution.policy, 1)
    scale = largest(problem.rewards[np.arange(len(solution.policy)), solution.policy])
    for found, term in zip((solution.bias, solution.terms[0]), exact[1:], strict=True):
        scale = max(scale, largest(term))
        allowed = accuracy(found.dtype) * scale + float(np.finfo(found.dtype).tiny) ** 0.5
        assert largest(rational(found) - term) <= allowed, f"a term is {found}"


def check_slopes(kind, problem, setting, tangents, answer, solution, *slopes):
    """Each is NaN or the slope of a policy that is near the best. Returns how many are not NaN."""
    slopes = [slope for slope in slopes if not np.isnan(slope).all()]
    if not slopes:
        return 0
    step = getattr(answer, "step", _STEP)
    policy, moved = solution.policy, kind.answer(problem, setting, *problem.exact(step, tangents))
    values = [
        each.value if each.policy_value is None else each.policy_value(policy)
        for each in (answer, moved)
    ]
    finite = np.array([abs(x) != np.inf for x in values[0]])
    truth = (values[1][finite] - values[0][finite]) / step
    paid = problem.rewards[np.arange(len(problem.rewards)), policy]
    scale = max(largest(truth), largest(values[0]), largest(rational(paid)))
    assert largest(values[0][finite] - answer.value[finite]) <= max(scale / 50, 2e-3)
    for slope in slopes:
        allowed = accuracy(slope.dtype) * scale + float(np.finfo(slope.dtype).tiny) ** 0.5
        for found, exact in zip(slope[finite].tolist(), truth, strict=True):
            assert found != found or abs(found - exact) <= allowed, f"{found} for {float(exact)}"
    return len(slopes)


def check_chain(model, problem, policy):
    """Stationary and limiting distributions are right, refused, or come with a warning."""
    rows = problem.exact()[0][np.arange(len(policy)), policy]
    whole = np.vstack(
        [np.column_stack([rows, 1 - rows.sum(1)]), np.eye(len(rows) + 1, dtype=int)[-1]]
    )
    limit = ExactChain(whole).limit[:-1, :-1].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jm.ConvergenceWarning)
        try:
            chain = jm.PolicyChain(model, policy)
            found = [chain.stationary, chain.limiting(0)]
        except (jm.ModelError, jm.ConvergenceWarning):
            return 0
    np.testing.assert_allclose(found, [limit.diagonal(), limit[0]], atol=accuracy(model.dtype))
    return 1
