"""A problem and what was observed of the same structure, as two problems of plain reliability.

An equality becomes an inequality by one more standard normal variable, which accepts a point with
the probability that its likelihood gives (Straub, 2011).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel._messages import quoted, within
from bayesrel.errors import InputError
from bayesrel.expressions._pointwise import Rule
from bayesrel.probability import Equality, Normal
from bayesrel.probability._events import Event
from bayesrel.reliability import Problem

_ACCEPTS = "acceptance of the measurements"


def conditioned_problems(
    problem: Problem, events: Sequence[Event], rng: np.random.Generator
) -> tuple[Problem, Problem]:
    """They fail where the structure fails and the events happen, and where the events happen."""
    extra: dict[str, Any] = {}
    for event in events:
        if isinstance(event, Equality) and not event._error:
            raise InputError(f"given: {event!r} needs error=, the sd of the measurement")
        if taken := [name for name in event._variables if name in (*problem._all_names, *extra)]:
            raise InputError(f"given: {event!r} has {quoted(taken)}, a name that is already in use")
        extra |= event._variables
    measured = [event for event in events if isinstance(event, Equality)]
    extra |= {_ACCEPTS: Normal(mean=0, sd=1)} if measured else {}
    wider = problem._with_joint(problem._joint.replacing(extra))
    joint = wider._joint
    pilot = joint.from_normal(rng.standard_normal((200, len(joint.names))), wider.parameters)
    known = joint.by_name(pilot, wider.parameters)

    def scaled(rule: Rule) -> Callable[[Any, int], Array]:
        """To a spread of about 1, so that no margin hides the others' slopes."""
        evaluate = rule.evaluator(known)
        values = evaluate(known, 200)
        finite = values[np.isfinite(values)]
        spread = float(np.ptp(np.quantile(finite, [0.16, 0.84]))) / 2 if len(finite) else 0
        return lambda at, count: evaluate(at, count) / (spread or 1)

    with within("given"):
        margins = [scaled(event._rule) for event in events if event not in measured]
        misses = [(event._rule.evaluator(known), event._error) for event in measured]

    def rejected(at: Any, count: int) -> Array:
        log_likelihood = -sum((miss(at, count) / (sd or 1)) ** 2 for miss, sd in misses) / 2
        return at[_ACCEPTS] - np.minimum(special.ndtri_exp(log_likelihood), 9)

    def all_of(parts: Sequence[Callable[[Any, int], Array]]) -> Problem:
        def margin(**at: Any) -> Array:
            return np.max([part(at, len(at[joint.names[0]])) for part in parts], axis=0)

        return wider._with_rule(Rule("g", margin, vectorized=True))

    observed = [*margins, rejected] if measured else margins
    return all_of([scaled(problem._rule), *observed]), all_of(observed)
