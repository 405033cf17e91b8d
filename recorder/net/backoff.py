"""How long to wait before trying again."""

import random

FIRST = 0.25
LONGEST = 15.0


def delay(failures: int, first: float | None = None, longest: float | None = None) -> float:
    """Doubles with each failure in a row, up to a cap. Jitter keeps links from returning in step."""
    ceiling = min((first or FIRST) * 2 ** min(failures, 32), longest or LONGEST)
    return random.uniform(ceiling / 2, ceiling)
