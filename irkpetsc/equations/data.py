"""Values on the grid that come from a file. Each rank reads only its own slab."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from irkpetsc.arrays import Array
from irkpetsc.equations.origins import Mistake, caller
from irkpetsc.errors import InputError, unknown_name


@dataclass(frozen=True)
class FileData:
    path: str
    dataset: str | None
    origin: str = field(default_factory=caller, repr=False, compare=False)

    @property
    def is_npy(self) -> bool:
        return self.path.lower().endswith(".npy")

    def read(
        self,
        coordinates: Sequence[Array],
        periods: Sequence[float | None],
        indices: Sequence[Array],
        name: str,
    ) -> Array:
        """The values at sorted ``indices`` along each dimension of a grid of these ``coordinates``.

        ``name`` is the dataset to take if none was named.
        """
        shape = tuple(map(len, coordinates))
        try:
            with self._open(name) as stored:
                # A result file has time first, and its last snapshot is the one to go on from.
                has_time = stored.ndim == len(shape) + 1 and not self.is_npy
                snapshot = (stored.shape[0] - 1,) if has_time else ()
                if stored.shape[len(snapshot) :] != shape:
                    raise InputError(
                        f"its shape is {stored.shape}, but the grid's is {shape}, with x last."
                    )
                if stored.dtype.kind not in "fiub":
                    raise InputError(f"it holds {stored.dtype}, not real numbers.")
                box = [slice(index[0], index[-1] + 1) for index in indices]
                slab = np.asarray(stored[(*snapshot, *box)], dtype=float)
            if not np.isfinite(slab).all():
                raise InputError("it holds NaN or infinity.")
        except (OSError, ValueError, EOFError, IndexError) as error:
            raise Mistake(f"{self.origin}: cannot use {self.path}: {error}") from error
        return slab[np.ix_(*(index - index[0] for index in indices))]

    @contextmanager
    def _open(self, name: str) -> Iterator[Any]:
        if not os.path.isfile(self.path):
            raise InputError("there is no such file.")
        if self.is_npy:
            yield np.load(self.path, mmap_mode="r")
            return
        import h5py

        with h5py.File(self.path, "r") as file:
            names = [key for key, item in file.items() if isinstance(item, h5py.Dataset)]
            name = self.dataset or name
            if not isinstance(file.get(name), h5py.Dataset):
                raise unknown_name("dataset", name, names)
            yield file[name]


def from_file(path: str | os.PathLike[str], dataset: str | None = None) -> FileData:
    """Values at the grid points, shaped ``(z, y, x)``, from a ``.npy`` file or an HDF5 dataset.

    ``dataset`` defaults to the name of the field or coefficient that the values are for. From a
    result file they are the last snapshot's. A sponge layer repeats the values at the edge.
    """
    return FileData(os.fspath(path), dataset)
