"""Giving a file new attributes and groups in one step, which a kill cannot tear.

The HDF5 library builds a second root group, beside the first and with links to the same datasets.
It works on a view of the file that keeps its writes in memory. What it added past the end is then
copied to the file, and a single write makes the new group the root.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from irkpetsc.output.container import END_OF_FILE, WORD, Container

_ROOT = 64  # where the superblock has the root's address, and then 24 bytes that may describe it
_LINK_COUNT = 4  # in an object header


class _Overlay(io.RawIOBase):
    """The first ``size`` bytes of a file, under the writes that have been made to this object."""

    def __init__(self, container: Container, size: int) -> None:
        self._container, self._size, self._position = container, size, 0
        self._changes = [(END_OF_FILE, WORD.pack(size))]
        self.added = bytearray()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size + len(self.added))[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        assert size is not None
        self.added.extend(bytes(max(size - self._size - len(self.added), 0)))
        return size

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        stored = self._container.read(start, max(min(len(view), self._size - start), 0))
        layers: list[tuple[int, Any]] = [(start, stored), *self._changes, (self._size, self.added)]
        for address, data in layers:
            low, high = max(address, start), min(address + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - address : high - address]
        return self.seek(len(view), io.SEEK_CUR) - start

    def write(self, buffer: Any) -> int:
        data, start = bytes(buffer), self._position
        self.truncate(self.seek(len(data), io.SEEK_CUR))
        inside = max(self._size - start, 0)
        if inside:
            self._changes.append((start, data[:inside]))
        self.added[max(start - self._size, 0) : max(self._position - self._size, 0)] = data[inside:]
        return len(data)


def replace_root(container: Container, old: h5py.File, edit: Callable[[h5py.Group], None]) -> None:
    """Make the root a copy of ``old``'s that ``edit`` has changed.

    ``edit`` may add and remove links and attributes, and make new objects. It must read from
    ``old``, or else the library would put new strings in the spare room of the heaps it had met.
    """
    size = container.end + -container.end % WORD.size
    view = _Overlay(container, size)
    with h5py.File(view, "r+", libver="earliest") as file:
        root = file.create_group(None)
        for name in old.attrs:
            _copy_attribute(old, root, name)
        for name in old:
            link = old.get(name, getlink=True)
            root[name] = file[name] if isinstance(link, h5py.HardLink) else link
        edit(root)
        file.flush()
        # Closing the file deletes a group that nothing links to.
        address, added = h5py.h5o.get_info(root.id).addr, bytearray(view.added)
    struct.pack_into("<I", added, address - size + _LINK_COUNT, 1)
    container.write(container.allocate(len(added)), bytes(added))
    container.link(_ROOT, WORD.pack(address) + bytes(24))
    container.publish()


def _copy_attribute(source: h5py.Group, target: h5py.Group, name: str) -> None:
    stored = source.attrs.get_id(name)
    kind, space = stored.get_type().copy(), stored.get_space()
    try:
        has_pointers = stored.dtype.hasobject
    except (TypeError, ValueError):  # NumPy has no such type
        has_pointers = False
    if has_pointers:
        target.attrs.create(name, source.attrs[name], dtype=stored.dtype)
        return
    copy = h5py.h5a.create(target.id, stored.name, kind, space)
    if stored.shape is not None:
        stored.read(values := np.empty(stored.shape, f"V{kind.get_size()}"), kind)
        copy.write(values, kind)
