"""Plain petsc4py programs for small problems, on any number of ranks.

Each rank evaluates the whole problem and keeps its own rows. The split is uneven, and with three
ranks or more the second has no rows at all.
"""

from contextlib import contextmanager

import numpy as np
import scipy.sparse
from petsc4py import PETSc

import irkpetsc

WORLD = PETSc.COMM_WORLD


def whole(vector):
    return np.concatenate(vector.getComm().tompi4py().allgather(np.array(vector.array_r)))


@contextmanager
def unwrapped():
    """Newer releases of petsc4py wrap what a callback raises in a PETSc.Error."""
    try:
        yield
    except PETSc.Error as error:
        while isinstance(error, PETSc.Error) and error.__cause__:
            error = error.__cause__
        raise error from None


def local_rows(size, comm, block=1):
    shares = np.arange(1.0, comm.size + 1)
    if comm.size > 2:
        shares[1] = 0
    ends = block * np.round(np.r_[0, np.cumsum(shares)] / shares.sum() * size / block).astype(int)
    return slice(int(ends[comm.rank]), int(ends[comm.rank + 1]))


class Shell:
    def __init__(self, rows):
        self.rows, self.values = rows, None

    def mult(self, matrix, x, y):
        y.array = (self.values @ whole(x))[self.rows]


class Program:
    """Holds a TS and all that it needs. Use it in a ``with`` block."""

    count = 0

    def __init__(self, start, options="", comm=WORLD, block=1):
        irkpetsc.register()
        Program.count += 1
        self.prefix, self.comm, self.block = f"p{Program.count}_", comm, block
        self.rows = local_rows(len(start), comm, block)
        self.sizes = (self.rows.stop - self.rows.start, len(start))
        self.u = PETSc.Vec().createMPI(self.sizes, block, comm=comm)
        self.u.array = np.array(start, float)[self.rows]
        self.ts = PETSc.TS().create(comm)
        self.ts.setOptionsPrefix(self.prefix)
        self.ts.setErrorIfStepFails(False)
        self.owned = [self.ts, self.u]
        words = f"-ts_type irkpetsc -ts_exact_final_time matchstep {options}".split()
        PETSc.Options().insertString(
            " ".join(
                f"-{self.prefix}{w[1:]}" if w[0] == "-" and w[1].isalpha() else w for w in words
            )
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for thing in self.owned:
            thing.destroy()
        for name in PETSc.Options().getAll():
            if name.startswith(self.prefix):
                PETSc.Options().delValue(name)

    def vector(self):
        self.owned.append(self.u.duplicate())
        return self.owned[-1]

    def matrix(self, kind="aij", pattern=None):
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((self.sizes, self.sizes), self.block)
        matrix.setType(kind)
        if kind == "python":
            matrix.setPythonContext(Shell(self.rows))
        if kind == "aij":
            matrix.setPreallocationNNZ((5, 5))
        matrix.setUp()
        if kind != "python":
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            size = self.sizes[1]
            self.fill(matrix, np.ones((size, size)) if pattern is None else pattern)
            matrix.zeroEntries()
        self.owned.append(matrix)
        return matrix

    def fill(self, matrix, values):
        if matrix.getType() == "python":
            matrix.getPythonContext().values = values
            return
        if scipy.sparse.issparse(values):
            part = values.tocsr()[self.rows]
            matrix.setValuesCSR(part.indptr, part.indices, part.data)
        else:
            index = np.arange(self.sizes[1], dtype=PETSc.IntType)
            matrix.setValues(index[self.rows], index, np.array(values, float)[self.rows])
        matrix.assemble()

    def _filler(self, jacobian):
        def callback(ts, t, u, *rest):
            *arguments, J, P = rest
            values = jacobian(t, whole(u), *arguments[1:])
            for matrix in [P] if J == P or J.getType() == "mffd" else [P, J]:
                self.fill(matrix, values)

        return callback

    def rhs(self, f, jacobian=None, J=None, P=None):
        """``u' = f(t, u)``, with ``jacobian(t, u)``."""

        def function(ts, t, u, out):
            out.array = np.array(f(t, whole(u)), float)[self.rows]

        self.ts.setRHSFunction(function, self.vector())
        if jacobian:
            J = J or self.matrix()
            self.ts.setRHSJacobian(self._filler(jacobian), J, P or J)
        return self

    def implicit(self, F, jacobian=None, J=None, P=None):
        """``F(t, u, u') = 0``, with ``jacobian(t, u, shift)``."""

        def function(ts, t, u, slope, out):
            out.array = np.array(F(t, whole(u), whole(slope)), float)[self.rows]

        self.ts.setIFunction(function, self.vector())
        if jacobian:
            J = J or self.matrix()
            self.ts.setIJacobian(self._filler(jacobian), J, P or J)
        return self

    def second_order(self, F, velocity, jacobian=None, J=None):
        """``F(t, u, u', u'') = 0``, with ``jacobian(t, u, shift of u', shift of u'')``."""

        def function(ts, t, u, v, a, out):
            out.array = np.array(F(t, whole(u), whole(v), whole(a)), float)[self.rows]

        def matrices(ts, t, u, v, a, shift_v, shift_a, J, P):
            self.fill(P, jacobian(t, whole(u), shift_v, shift_a))

        self.v = self.vector()
        self.v.array = np.array(velocity, float)[self.rows]
        self.ts.setI2Function(function, self.vector())
        self.ts.setSolution2(self.u, self.v)
        if jacobian:
            self.ts.setI2Jacobian(matrices, J or self.matrix())
        return self

    def solve(self, end=None, dt=None):
        if end is not None:
            self.ts.setMaxTime(end)
        if dt is not None:
            self.ts.setTimeStep(dt)
        with unwrapped():
            self.ts.setFromOptions()
            self.ts.solve(self.u)
        return whole(self.u)
