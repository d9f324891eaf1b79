"""The settings that a result file records, and whether a restart repeats them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from irkpetsc.errors import InputError
from irkpetsc.output import schema
from irkpetsc.output.layout import Forecast, Layout
from irkpetsc.output.results import ResultFile, stored_settings
from irkpetsc.schemes import Tableau
from irkpetsc.simulation.petsc_options import is_adaptive, numerical_options
from irkpetsc.simulation.preparation import Preparation, Steps
from irkpetsc.simulation.result import Design
from irkpetsc.simulation.settings import flag, is_auto, per_axis
from irkpetsc.simulation.writability import has_orphan


def _layout(ready: Preparation) -> Layout:
    problem, geometries = ready.problem, ready.domain.geometries
    strides = per_axis("stride", ready.settings.stride, problem)
    return Layout(
        coordinates=tuple(g.coordinates(slice(0, g.points)) for g in geometries),
        owned=ready.grid.owned,
        window=tuple(
            slice(g.window.start, g.window.stop, stride)
            for g, stride in zip(geometries, strides, strict=True)
        ),
        fields=tuple(problem.fields),
        saved=ready.settings.saved_fields(problem),
        probes={name: tuple(position) for name, position in problem.probes.items()},
        integrals=tuple(problem.integrals),
        outputs=tuple(problem.outputs),
    )


def _identity(ready: Preparation, layout: Layout) -> dict[str, Any]:
    """The settings that a restart must repeat, as JSON would give them back."""
    problem, settings = ready.problem, ready.settings
    identity = {
        "problem": problem.name,
        "parameters": dict(problem.parameters),
        "problem_text": problem.text,
        "space": ready.discretisation.stencil.name,
        "filter": problem.filter and asdict(problem.filter),
        "n": [axis.points for axis in problem.axes],
        "solver": settings.solver,
        "auto": is_auto(problem.scheme),
        "stages": settings.stages,
        "tolerance": settings.tolerance,
        "every": settings.every,
        "fields": layout.saved,
        "stride": [window.step for window in layout.window],
        "probes": dict(layout.probes),
        "petsc_options": numerical_options(),
    }
    return json.loads(json.dumps(identity, default=_as_json))


def _as_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", str(value))


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    def differ(label: str, old: Any, new: Any) -> list[str]:
        return [] if old == new else [f"{label} was {_shown(old)} and is now {_shown(new)}"]

    found = []
    for key, new in wanted.items():
        old = stored.get(key)
        if key == "problem_text":
            found += ["the problem's file has changed"] * (old != new)
        elif key in ("parameters", "petsc_options"):
            prefix, old = "--set " if key == "parameters" else "-", old or {}
            for name in sorted({*old, *new}):
                found += differ(prefix + name, *(_option(d, name) for d in (old, new)))
        else:
            labels = {"problem": "the problem", "auto": "--scheme auto", "probes": "--probe"}
            found += differ(labels.get(key, flag(key)), old, new)
    return found


def _option(options: Mapping[str, Any], name: str) -> Any:
    return "given" if options.get(name, False) in (None, "") else options.get(name)


def _shown(value: Any) -> str:
    """Much as the command line has it."""
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    if isinstance(value, dict) and value:
        return " ".join(f"{name}={_shown(item)}" for name, item in value.items())
    return "not given" if value is None or value == {} else str(value)


def _is_same(first: Tableau, second: Tableau) -> bool:
    """To round-off, which is all that two machines can agree on for a generated tableau."""
    return first.stages == second.stages and all(
        np.allclose(getattr(first, part), getattr(second, part), rtol=0, atol=1e-14)
        for part in "Abc"
    )


class Destination:
    """Knows the file before it is opened. Every method is collective."""

    def __init__(self, ready: Preparation, path: str | os.PathLike[str]) -> None:
        self.path, self._ready, self._comm = path, ready, ready.grid.comm
        self._layout = _layout(ready)
        self._identity = _identity(ready, self._layout)
        self.is_restart: bool = ready.settings.restart and self._comm.bcast(os.path.exists(path))
        self._differences: list[str] = []
        self._summary = None
        if self.is_restart:
            self._stored, self._tableau, self._summary = stored_settings(path, self._comm)
            self._differences = _differences(self._stored, self._identity)
            if self._identity["auto"]:  # Designing the scheme, to compare it too, can take long.
                self._refuse_any_difference()

    def continued(self, design: Design, steps: Steps) -> tuple[Design, Steps]:
        """The stored scheme and step, which those now asked for must match to round-off."""
        if not self.is_restart:
            return design, steps
        tableau, dt, count = self._tableau, self._stored["dt"], self._stored["steps"]
        found = self._differences
        if not (self._identity["auto"] or _is_same(tableau, design.tableau)):
            is_edited = tableau.name == design.tableau.name
            now = "its tableau has changed" if is_edited else f"is now {design.tableau.name}"
            found.append(f"--scheme was {tableau.name} and {now}")
        if not math.isclose(dt, steps.dt, rel_tol=1e-12):
            found.append(
                f"the step dt (--dt, --cfl, --t-end) was {dt!r} and is now {steps.dt!r} (to go "
                f"further, give --dt {dt!r} and --steps above {count})"
            )
        elif steps.count < count:
            found.append(f"--steps or --t-end gave {count} steps and now gives {steps.count}")
        self._refuse_any_difference()
        if self._summary and steps.count > count and not self._has_checkpoint():
            raise InputError(
                f"{self.path} holds a finished run but not its whole state, so it cannot be taken "
                "further. With --stride or --fields, that needs --checkpoint-every from the start."
            )
        design = replace(design, tableau=tableau) if steps.count == count else Design(tableau)
        return design, Steps(steps.count, dt, steps.end)

    def finished_summary(self, steps: Steps) -> dict[str, Any] | None:
        """The stored results, if the file already holds the whole of this run."""
        return self._summary if self._summary and self._stored["steps"] == steps.count else None

    def open(self, tableau: Tableau, steps: Steps) -> ResultFile:
        schedule = {"dt": float(steps.dt), "steps": steps.count, "t_end": float(steps.end)}
        settings = self._identity | {"scheme": tableau.name} | schedule
        count, every = math.inf if is_adaptive() else steps.count, self._ready.settings.every
        forecast = Forecast(2 + (count / every if every else 0), count)
        where = self.path, self._comm, self._layout
        if self.is_restart:
            file = ResultFile.reopen(*where).go_on(schedule, forecast)
        else:
            is_orphaned = self._comm.bcast(self._comm.rank == 0 and has_orphan(self.path))
            overwrite = self._ready.settings.overwrite or is_orphaned
            file = ResultFile.create(
                *where, settings, tableau, overwrite=overwrite, forecast=forecast
            )
        self._ready.cleanup.callback(file.close)
        return file

    def _has_checkpoint(self) -> bool:
        record = None
        if self._comm.rank == 0:
            with schema.open_result(Path(self.path)) as file:
                record = schema.read_checkpoint_record(file)
        return self._comm.bcast(record) is not None

    def _refuse_any_difference(self) -> None:
        if self._differences:
            raise InputError(
                f"Cannot restart {self.path} with different settings: "
                f"{'; '.join(self._differences)}. Repeat the first command, or change --out."
            )
