"""Advice about the order in which members will arrive."""

import math

from fractile_protocol.study import StudySpec

_FEWEST_AT_ONCE = 4


def order_advice(study: StudySpec, at_once: int, members: int) -> str:
    """A warning if `at_once` of `members` running together could bias the quantiles, or else "".

    Members start in random order, but the slow ones arrive last. If slowness goes with the output, the last
    members pull a recursive estimator by an amount that grows as `at_once / members`, while the sampling
    error falls as `1 / sqrt(members)`. The limit is therefore a smaller share in a larger study.
    """
    fields = [repr(name) for name, field in study.fields.items() if field.estimator != "sketch"]
    at_once = min(at_once, members)
    limit = max(math.ceil(min(members / 4, 3 * math.sqrt(members))), _FEWEST_AT_ONCE)
    if not fields or at_once < limit:
        return ""
    shown = ", ".join(fields[:5]) + ", ..." * (len(fields) > 5)
    return (
        f"{at_once:,} of the {members:,} members will run at once, so the slow ones will arrive last. If "
        f"run time goes with the output, that biases the quantiles of {shown}. Start the study with "
        f'estimator = "sketch", which holds in any order, or give --jobs {limit - 1} or fewer.'
    )
