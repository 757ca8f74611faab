"""Roughly which timestamps a partition has at which offsets: in fine steps near its end, and in coarse ones before."""

import math

from farflung.core.data.arrays import Floats
from farflung.state.checkpoint import Header, Stretch

_FINENESS = 4  # a stretch is at most a quarter as long as all that follows it, so a billion offsets need about 100
_MAX_AHEAD_SECONDS = 300  # or one wrong timestamp would make every audit read from its offset


def extended(header: Header, times: Floats, now: float) -> tuple[Stretch, ...]:
    """With messages of these times from the header's offset on."""
    stretches = [Stretch(header.offset, float(times.min()), min(float(times.max()), now + _MAX_AHEAD_SECONDS))]
    end = header.offset  # of the stretch that was added last
    for one in reversed(header.timeline):
        later = stretches[-1]
        if len(stretches) > 1 and _FINENESS * (end - one.offset) <= header.offset - end:
            stretches[-1] = Stretch(one.offset, min(one.earliest, later.earliest), max(one.latest, later.latest))
        else:
            stretches.append(one)
            end = later.offset
    return tuple(reversed(stretches))


def earliest_from(header: Header, offset: int) -> float:
    """No message that was read from this offset on is older."""
    ends = [*(one.offset for one in header.timeline), header.offset][1:]
    return min((one.earliest for one, end in zip(header.timeline, ends, strict=True) if end > offset), default=math.inf)


def latest_before(header: Header, offset: int) -> float:
    """No message that was read before this offset is newer."""
    return max((one.latest for one in header.timeline if one.offset < offset), default=-math.inf)


def offset_at(header: Header, time: float) -> int:
    """All the messages that were read before this offset are older."""
    return next((one.offset for one in header.timeline if one.latest >= time), header.offset)
