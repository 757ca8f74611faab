"""Limits that each hold singly could multiply into any size. One byte budget per summary bounds them together."""

from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.errors import InputError
from farflung.messages import limits

_LEAST_EXTRA_BYTES = 256


def extra_bytes_per_point(blank: Summary | Window, dim: int, megabytes: int) -> int:
    """What the budget leaves each point beyond a dense vector, for its id, categories and payload."""
    plan = blank.plan
    # A net's surplus is left out, so that what a message may carry does not depend on whether the stream needs one.
    most_held = (plan.most_held - plan.net_surplus) * blank.most_parts
    if plan.problem.k > limits.K:
        raise InputError(f"--k is {plan.problem.k:,}; the service takes at most {limits.K:,}.")
    if not plan.problem.distance.streams:
        raise InputError(f"The service cannot use --metric {plan.problem.distance.name}. Choose one for vectors.")
    vector_bytes = 8 * dim if dim <= limits.DENSE_DIMENSIONS else 0  # longer vectors are sparse, and count as extra
    extra = megabytes * 2**20 // most_held - vector_bytes
    if extra < _LEAST_EXTRA_BYTES:
        needed = -(-most_held * (vector_bytes + _LEAST_EXTRA_BYTES) // 2**20)
        raise InputError(
            f"A summary may hold {most_held:,} points of {dim:,} dimensions, which needs {needed:,} MiB, but "
            f"--summary-mb is {megabytes:,}. Raise it, or lower --k or --clusters."
        )
    return extra
