"""Splices the frames of a socket and of its replacement into one sequence, whichever of them lags."""

from collections import Counter


class Handover:
    def __init__(self) -> None:
        self.old: list[bytes] = []
        """What the old socket has delivered since the new one was asked for. It is journaled as it comes."""
        self.new: list[bytes] = []
        """What the new socket has delivered. It is held back."""

    @property
    def has_overlapped(self) -> bool:
        """Whether the old socket has reached the point at which the new one began."""
        return not set(self.old).isdisjoint(self.new)

    def splice(self) -> tuple[list[bytes], Counter[bytes]]:
        """The frames that only the new socket brought, and those that it has yet to repeat."""
        unmatched, fresh = Counter(self.old), []
        for frame in self.new:
            unmatched[frame] -= 1
            if unmatched[frame] < 0:
                fresh.append(frame)
        # Frames from before the new socket began will never be repeated, though later ones may read the same.
        shared, reached = Counter(self.new), 0
        for position, frame in enumerate(self.old, 1):
            if shared[frame] > 0:
                shared[frame] -= 1
                reached = position
        return fresh, Counter(self.old[reached:] if reached else ())
