"""A vibrating string of linear elements, as a petsc4py program that any TS type can run."""

import numpy as np
import scipy.sparse
from stepping.programs import Program, whole


class String:
    """``M u'' + K u = 0``, from a few modes, whose motion is known exactly."""

    def __init__(self, nodes, options, modes=(1, 2, 5)):
        h, shape = 1 / (nodes + 1), (nodes, nodes)
        self.M = scipy.sparse.diags([h / 6, 2 * h / 3, h / 6], [-1, 0, 1], shape, "csr")
        self.K = scipy.sparse.diags([-1 / h, 2 / h, -1 / h], [-1, 0, 1], shape, "csr")
        angles = np.pi * h * np.array(modes)
        self._shapes = np.sin(np.outer(np.arange(1, nodes + 1), angles)) / modes
        self._frequencies = np.sqrt(12 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))) / h
        self.program = program = Program(self.exact(0), options)
        M, K, J = (program.matrix(pattern=self.M) for _ in range(3))
        program.fill(M, self.M)
        program.fill(K, self.K)

        def function(ts, t, u, v, a, f):
            M.mult(a, f)
            K.multAdd(u, f, f)

        def jacobian(ts, t, u, v, a, shift_v, shift_a, J, P):
            K.copy(P, structure=P.Structure.SAME_NONZERO_PATTERN)
            P.axpy(shift_a, M, structure=P.Structure.SAME_NONZERO_PATTERN)

        self.v = program.vector()
        self.v.zeroEntries()
        program.ts.setI2Function(function, program.vector())
        program.ts.setI2Jacobian(jacobian, J)
        program.ts.setSolution2(program.u, self.v)
        program.ts.setMaxSteps(10**8)

    def exact(self, t):
        return self._shapes @ np.cos(self._frequencies * t)

    def energy(self):
        u, v = whole(self.program.u), whole(self.v)
        return (v @ self.M @ v + u @ self.K @ u) / 2

    def error(self, end, steps):
        return abs(self.program.solve(end, end / steps) - self.exact(end)).max()
