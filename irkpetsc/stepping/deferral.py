"""Steps that are only counted, until something needs the solution.

Where a step is ``u ← R u`` and R is a multiplier of Fourier modes, any number of them cost one
transform pair. The solution is always found from one anchor, so it does not depend on how often it
has been asked for.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from irkpetsc.stepping.structured import Powers


class Deferral:
    """``anchor`` holds the solution of ``count`` steps ago. Methods are collective."""

    def __init__(self, powers: Powers, anchor: PETSc.Vec, solution: PETSc.Vec, count: int) -> None:
        self._powers, self._anchor, self._solution = powers, anchor, solution
        self.count = self._reached = count
        if count:
            # A run that was continued with another step, say, did not get here from the anchor.
            found = anchor.duplicate()
            powers.power(count, anchor, found)
            is_same = np.array_equal(found.array_r, solution.array_r)
            found.destroy()
            if not all(anchor.comm.tompi4py().allgather(is_same)):
                solution.copy(anchor)
                self.count = self._reached = 0

    def catch_up(self) -> None:
        if self._reached != self.count:
            self._powers.power(self.count, self._anchor, self._solution)
            self._reached = self.count
