"""A stand-in for a run, whose values at every step are known in closed form."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from irkpetsc.output.layout import Forecast, Layout
from irkpetsc.schemes.tableau import Tableau

TABLEAU = Tableau([[0.25, 0.0], [0.5, 0.25]], [0.5, 0.5], name="midpoints")
DT = 0.125
FIELDS = ("rho", "u")
PROBES = ("mic", "far <away>")


@dataclass(frozen=True)
class Model:
    sizes: tuple = (7, 5)
    window: tuple | None = None
    saved: tuple = FIELDS
    every: int = 2
    checkpoint_every: int = 3
    has_room: bool = False

    @property
    def kept(self):
        return self.window or (slice(None),) * len(self.sizes)

    def layout(self, rank=0, ranks=1):
        """Stretched axes, cut unevenly: in two directions if the ranks allow."""
        parts = [1] * len(self.sizes)
        if len(parts) > 1 and ranks % 2 == 0:
            parts[0], parts[-1] = 2, ranks // 2
        elif parts:
            parts[0] = ranks
        place = np.unravel_index(rank, parts) if parts else ()
        return Layout(
            coordinates=tuple(np.linspace(1, 2 + i, n) ** 2 for i, n in enumerate(self.sizes)),
            owned=tuple(
                slice(n * i // p, n * (i + 1) // p)
                for n, i, p in zip(self.sizes, place, parts, strict=True)
            ),
            window=self.kept,
            fields=FIELDS,
            saved=self.saved,
            probes={name: (1.0 + i,) * len(self.sizes) for i, name in enumerate(PROBES)},
            integrals=("energy",),
        )

    def state(self, step, box):
        shape = (len(FIELDS), *self.sizes[::-1])
        whole = np.arange(1, math.prod(shape) + 1).reshape(shape) + step / 1024
        return whole[(slice(None), *box[::-1])]

    def open(self, path, comm, steps, resume=False, **options):
        from irkpetsc.output.results import ResultFile

        layout = self.layout(comm.rank, comm.size)
        settings = {"problem": "model", "scheme": TABLEAU.name, "n": self.sizes, "steps": steps}
        forecast = Forecast(steps / self.every + 1, steps) if self.has_room else None
        if resume:
            return ResultFile.reopen(path, comm, layout).go_on(settings, forecast)
        return ResultFile.create(
            path, comm, layout, settings, TABLEAU, forecast=forecast, **options
        )

    def run(self, path, comm, steps, stop=None, report=lambda kind, step: None, **options):
        """Run to ``steps``, or leave off after step ``stop``. Returns the first step taken."""
        owned = self.layout(comm.rank, comm.size).owned
        out = self.open(path, comm, steps, **options)
        try:
            first = 0
            if checkpoint := out.read_checkpoint():
                first = checkpoint.step
                expected = self.memory(first, owned)
                assert (checkpoint.t, checkpoint.numbers) == (first * DT, {"rate": first / 7})
                np.testing.assert_equal(checkpoint.arrays, expected)
            for step in range(first, (steps if stop is None else stop) + 1):
                out.record(step, step * DT, step + np.array([[1.0, 2], [3, 4]]), np.array([-step]))
                if step % self.every == 0:
                    out.write_snapshot(step, step * DT, self.state(step, owned))
                    report("snapshot", step)
                if step > first and step % self.checkpoint_every == 0:
                    arrays = self.memory(step, owned)
                    out.write_checkpoint(step, step * DT, arrays, {"rate": step / 7})
                    report("checkpoint", step)
            if stop is None:
                out.write_error(steps * DT, {"u": -self.state(steps, owned)[1]})
                out.finish({"error_rms": 0.5, "error_max": None})
        finally:
            out.close()
        return first

    def memory(self, step, box):
        """What a checkpoint holds. The number of arrays varies, as a stepper's does."""
        state = self.state(step, box)
        return {"state": state} | {f"stage {i}": state * (i + 2) for i in range(step % 4)}

    def check(self, path):
        """Check all that a file shows, with plain h5py. Returns the steps of its snapshots."""
        with h5py.File(path) as file:
            steps = [self.every * row for row in range(len(file["t"]))]
            assert file["t"][:].tolist() == [step * DT for step in steps]
            assert file["step"][: len(steps)].tolist() == steps
            for name in self.saved:
                assert len(file[name]) >= len(steps)
                for row, values in enumerate(file[name][:]):
                    expected = self.state(self.every * row, self.kept)[FIELDS.index(name)]
                    assert np.array_equal(values, expected)
            energy, u = file["integrals/energy"][:], file["probes/u"][:]
            assert np.array_equal(energy, -np.arange(len(energy)))
            assert np.array_equal(u, np.arange(len(u))[:, None] + [2, 4])
            assert np.array_equal(file["probes/time"], DT * np.arange(len(file["probes/time"])))
        if (xdmf := Path(path).with_suffix(".xdmf")).exists():
            times = [float(time.get("Value")) for time in ElementTree.parse(xdmf).iter("Time")]
            assert times == [step * DT for step in steps[: len(times)]]
        return steps

    def check_finished(self, path, steps):
        assert self.check(path) == list(range(0, steps + 1, self.every))
        with h5py.File(path) as file:
            assert (file.attrs["complete"], file.attrs["steps"]) == (1, steps)
            assert {len(file[name]) for name in self.saved} == {len(file["t"])}
            assert len(file["probes/time"]) == len(file["integrals/time"]) == steps + 1
            assert np.array_equal(file["error/u"], -self.state(steps, self.kept)[1:])
