"""The occupancy of one policy, and the bound on its error.

Let K be the policy's matrix on a set that it is sure to leave, so that the visits are the solution
x* of x = start + K' x. For any x, with the residual r = start + K' x - x, and for weights t >= 0,

    t . |x - x*|  <=  |r| . (I - K)^-1 t  <=  |r| . w / c

whenever w >= 0 and w - K w >= c t with c > 0, because the inverse is not negative. With t = 1,
w / c bounds the expected time to leave. Solves only propose x and w. Both inequalities are checked
with products whose rounding is allowed for.

A recurrent class is cut at one anchor state. The long-run shares are the time spent in each state
between two visits to the anchor, divided by its sum (Puterman 1994, appendix A).
"""

import numpy as np

from jaxmdp.analysis.visits.flow import Flow
from jaxmdp.backend.arrays import Array, gather, has_tracer, namespace
from jaxmdp.backend.engine import cond
from jaxmdp.backend.kernels import scatter
from jaxmdp.backend.rounding import allowance, divide, down, up
from jaxmdp.backend.tangents import frozen, jumps, only_if, with_tangent
from jaxmdp.criteria.base import Visits

_CLEAR_GAP = 2.0**-10
"""Rows that sum to less than one by this much bound the time to leave without a solve."""
_RARE = 64
"""An anchor is replaced if another state of its class is visited this many times more often."""
_SMOOTHING = 6


def sum_above(terms: Array) -> Array:
    """An upper bound on the sum of terms that are not negative. It is infinite if one is NaN."""
    xp = namespace(terms)
    total = up(terms.sum() * (1 + allowance(xp.count_nonzero(terms), terms.dtype)))
    return xp.where(total < np.inf, total, np.inf)


def _positive(flow: Flow, found: Array, possible: Array | bool = True) -> Array:
    """The proposal without the entries that rounding has made negative, or not `possible`."""
    clipped = flow.xp.where(possible, flow.xp.maximum(frozen(found), 0), 0)
    return with_tangent(clipped, found) if has_tracer(found) else clipped


def _residual(flow: Flow, source: Array, sent: Array, visits: Array) -> Array:
    """A bound on |source + M' sent - visits|, for a `source` that was rounded once."""
    flow, (source, sent, visits) = flow.frozen(), frozen((source, sent, visits))
    pushed = flow.push(sent)
    rounding = allowance(2, flow.dtype) * (source + pushed)
    return up(abs(source + pushed - visits) + rounding + flow.push_error(sent, pushed), 6)


def _certified(flow: Flow, going: Array, weights: Array, times: Array) -> Array:
    """The w / c that `times` proves, which is infinite if it proves nothing."""
    xp = flow.xp
    times = xp.where(going & (times > 0) & (times < np.inf), times, 0)
    spare = down(divide(times - flow.expect_above(times), weights))
    least = xp.where(going, xp.where(spare > 0, spare, 0), 1).min()
    return xp.where(least > 0, up(divide(times, xp.where(least > 0, least, 1))), np.inf)


def _time_to_leave(flow: Flow, going: Array, weights: Array) -> Array:
    """A bound on (I - K)^-1 `weights`, where K is M on the states that are `going`."""
    flow, weights = flow.frozen(), frozen(weights)
    times = flow.solve(going.astype(flow.dtype), flow.xp.where(going, weights, 0), False)
    return _certified(flow, going, weights, times)


def discounted(flow: Flow, start: Array, weights: Array, uniform: bool) -> Visits:
    """Discounted visits, times `weights`. They are NaN if the policy seems not to contract."""
    xp, ones = flow.xp, flow.xp.ones(len(start), flow.dtype)
    every, found = ones > 0, flow.solve(ones, start, True)
    times = plain = _certified(flow.frozen(), every, frozen(weights), ones)
    if not uniform:
        clear = plain[0] * _CLEAR_GAP <= frozen(weights).max()
        times = cond(
            clear, lambda: plain, lambda: xp.minimum(plain, _time_to_leave(flow, every, weights))
        )
        diverges = (times[0] == np.inf) & (frozen(found).min() < -_CLEAR_GAP * frozen(found).max())
        found = found * xp.where(diverges, np.nan, ones)
    visits = _positive(flow, found)
    return Visits(visits * weights, sum_above(_residual(flow, start, visits, visits) * times))


def until(flow: Flow, start: Array, weights: Array, ended: Array) -> Visits:
    """Visits before the process has `ended`, times `weights`.

    They are infinite in a recurrent class that it meets. The error is that of the finite entries.
    If it is finite, the others are right too.
    """
    xp, still, seeds = flow.xp, flow.frozen(), frozen(start) > 0
    classes = still.classes(ended)
    trapped, going = classes >= 0, still.relevant(seeds, ended) & ~ended & (classes < 0)
    arrivals = flow.solve(going.astype(flow.dtype), start, True)
    visits = _positive(flow, xp.where(going, arrivals, 0))
    times = _time_to_leave(flow, going, weights)
    error = sum_above(xp.where(going, _residual(flow, start, visits, visits) * times, 0))
    endless = cond(xp.any(trapped), lambda: trapped & still.reached(seeds, ended), lambda: trapped)
    if has_tracer(visits):
        opened = jumps(xp.where(endless, flow.leaving(classes), 0).sum())
        entered = jumps(xp.where(trapped & ~endless, arrivals - frozen(arrivals), 0))
        visits = with_tangent(visits, visits + opened + entered)
    error = xp.where(flow.exact | ~trapped.any(), error, np.inf)
    return Visits(xp.where(endless, np.inf, visits * weights), error)


def _class_sums(labels: Array, values: Array) -> Array:
    """For each state the sum over those with its label. The label -1 counts like any other."""
    if has_tracer(labels, values):
        sums = scatter(np.add, np.zeros(len(labels) + 1, values.dtype), labels + 1, values)
    else:
        sums = np.bincount(labels + 1, values)
    return gather(sums, labels + 1)


def _commonest(classes: Array, weights: Array) -> Array:
    """A mask of the first state with the greatest weight in each class."""
    xp, n = namespace(classes, weights), len(classes)
    weights, states = xp.where(weights > 0, weights, 0), xp.arange(n, dtype=np.int32)
    most = gather(
        scatter(np.maximum, np.zeros(n + 1, weights.dtype), classes + 1, weights), classes + 1
    )
    leaders = xp.where(weights == most, states, n)
    firsts = scatter(np.minimum, np.full(n + 1, n, np.int32), classes + 1, leaders)
    return (classes >= 0) & (gather(firsts, classes + 1) == states)


def _cycles(flow: Flow, live: Array, classes: Array) -> tuple[Array, Array]:
    """Anchors that are visited often, and each state's visits between two returns to them."""
    xp, still, recurrent = flow.xp, flow.frozen(), (classes >= 0).astype(flow.dtype)

    def between(anchors: Array) -> Array:
        source = flow.push(anchors.astype(flow.dtype))
        going = (live if has_tracer(source) else classes >= 0) & ~anchors
        return xp.where(anchors, 1, flow.solve(going.astype(flow.dtype), source, True))

    weights = recurrent
    for _ in range(_SMOOTHING):
        weights = (weights + still.push(weights)) / 2
    if not has_tracer(weights):
        visits = between(anchors := _commonest(classes, weights))
        if np.abs(visits).max() <= _RARE:
            return anchors, visits
    # A drift carries the mass further than a few steps show.
    gap = max(1 / (100 + 20 * len(classes)), 2.0**14 * float(np.finfo(flow.dtype).eps))
    settled = still.solve((1 - gap) * recurrent, recurrent, True)
    anchors = _commonest(classes, xp.where(xp.isfinite(settled), settled, weights))
    return anchors, between(anchors)


def long_run(flow: Flow, start: Array, durations: Array, duration_error: Array) -> Visits:
    """The long-run share of time in each state. What it lacks of one is the chance of stopping."""
    xp, still, dtype, n = flow.xp, flow.frozen(), flow.dtype, len(start)
    never = xp.zeros(n, bool)
    live = still.relevant(frozen(start) > 0, never)
    classes = xp.where(live, still.classes(never), -1)
    anchors, visits = _cycles(flow, live, classes)
    single = (xp.count_nonzero(anchors) == 1) & flow.stochastic
    # The only class takes in every state, so that a transition that it may lack is no jump.
    labels = xp.where(single & live, 0, classes)
    counted, inside = labels >= 0, (classes >= 0) | ~flow.exact
    visits, going = _positive(flow, xp.where(counted, visits, 0), inside), inside & ~anchors
    spent = visits * durations
    cycle = xp.where(counted, _class_sums(labels, spent), 1)

    residual = _residual(flow, xp.zeros(n, dtype), visits, visits)
    times = _time_to_leave(flow, going, durations)
    doubt = _class_sums(labels, xp.where(going & counted, residual * times, 0))
    summing = allowance(_class_sums(labels, (frozen(visits) > 0).astype(dtype)) + 4, dtype)
    share = 2 * (divide(doubt, frozen(cycle)) + duration_error) * (1 + allowance(n, dtype))
    share = share * (1 + 4 * summing + 4 * duration_error) + 2 * summing

    def absorbed() -> tuple[Array, Array]:
        """Each unit of the residual ends in a class at most once."""
        passing = live & (classes < 0)
        arrivals = _positive(flow, flow.solve(passing.astype(dtype), start, True))
        residual = _residual(flow, start, xp.where(passing, arrivals, 0), arrivals)
        return arrivals, sum_above(xp.where(live, residual, 0))

    arrivals, missed = cond(single, lambda: (start, xp.zeros((), dtype)), absorbed)
    chance = xp.where(counted, _class_sums(labels, arrivals), 0)
    adding = allowance(_class_sums(labels, (frozen(arrivals) > 0).astype(dtype)) + 2, dtype)
    errors = xp.where(anchors, frozen(chance) * (share + 2 * adding) * (1 + 2 * adding), 0)
    error = up(sum_above(errors) + missed, 16)
    proven = flow.exact | ((single | ~anchors.any()) & (times < np.inf).all())
    shares = chance * divide(spent, cycle)
    if has_tracer(shares):
        # The shares jump if one of several classes is opened, or if a class begins to stop.
        opened = jumps(xp.where(single, 0, flow.leaving(classes).sum()))
        shares = with_tangent(shares, only_if(flow.stochastic | ~anchors.any(), shares + opened))
    return Visits(shares, xp.where(proven, error, np.inf))


def step(flow: Flow, visits: Array, error: Array) -> Visits:
    """The visits one step later, for `visits` of this error."""
    still, pushed = flow.frozen(), flow.push(visits)
    rate = still.expect_above(flow.xp.ones(len(visits), flow.dtype)).max()
    made = sum_above(still.push_error(*frozen((visits, pushed))))
    return Visits(pushed, up(rate * error + made))
