"""Changes to an HDF5 file that leave it valid after every single write.

The HDF5 library rewrites its metadata in no safe order, so a process killed inside it can lose the
whole file. Here the library only lays out the empty file. From then on the file changes in two
ways: new space is filled where nothing points yet, and then a number of at most eight aligned
bytes, which a kill cannot tear, is overwritten to point there.

That needs the oldest structures of the HDF5 File Format Specification, which have no checksums and
which every release reads: superblock version 0 and object headers version 1.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import os
import resource
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

WORD = struct.Struct("<Q")
NOWHERE = 2**64 - 1  # HDF5's undefined address

_SUPERBLOCK = b"\x89HDF\r\n\x1a\n\x00"  # the signature, then version 0
END_OF_FILE = 40  # where the superblock says how long the file is
_ATTRIBUTE, _CONTINUATION = 0x0C, 0x10  # types of header message

# The last bytes of a file that is being written: where its contents end, the length that the
# superblock gave when that was so, and a mark. With them a restart takes back the unused room.
_TRAILER, _MARK = struct.Struct("<QQ8s"), b"irkpetsc"


class RewrittenError(Exception):
    """Another program has stored the file in structures that cannot be changed safely."""


class ReadError(OSError):
    """The system failed to read a file, as opposed to writing it."""


class DisturbedError(OSError):
    """Something else has happened to the file while it was being written."""


def _lock_as_reader(descriptor: int) -> None:
    # HDF5's own switch. SMB shares need it, for there a lock refuses even our other descriptors.
    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BlockingIOError(errno.EAGAIN, "another program has it open for writing") from None
    except OSError:
        pass  # `WriterLock` warns of a file system without locks.


def write_from(descriptor: int, address: int, data: Any) -> None:
    """Write all of a buffer, or raise."""
    _move_all(os.pwrite, descriptor, address, data, "the system wrote only part of the data")


def read_into(descriptor: int, address: int, data: Any) -> None:
    """Fill all of a buffer, or raise."""

    def read(descriptor: int, rest: memoryview, address: int) -> int:
        return os.preadv(descriptor, [rest], address)

    try:
        _move_all(read, descriptor, address, data, "the system read only part of the data")
    except OSError as error:
        raise ReadError(error.errno, error.strerror) from error


def _move_all(
    move: Callable[[int, memoryview, int], int],
    descriptor: int,
    address: int,
    data: Any,
    short: str,
) -> None:
    rest = memoryview(data).cast("B") if len(data) else memoryview(b"")
    while rest:
        if not (moved := move(descriptor, rest, address)):
            raise OSError(errno.EIO, short)
        address, rest = address + moved, rest[moved:]


class Container:
    """An HDF5 file, open as bytes, under the lock of HDF5's readers, which shuts out its writers.

    A reader notes the file's length when it opens it, and refuses any address beyond that. So the
    length is kept ahead of the contents, by ``room(bytes in use)`` or more, until `close`. The room
    is a hole, which takes no disk space.
    """

    def __init__(self, path: Path, room: Callable[[int], int] = lambda used: 0) -> None:
        self._descriptor, self._room = os.open(path, os.O_RDWR), room
        try:
            _lock_as_reader(self._descriptor)
            if self.read(0, len(_SUPERBLOCK)) != _SUPERBLOCK:
                raise RewrittenError
            status = os.fstat(self._descriptor)
            self._length, self._counts_names = status.st_size, status.st_nlink > 0
            self._declared = self.read_word(END_OF_FILE)
            used, *vouched = _TRAILER.unpack(self.read(self._length - _TRAILER.size, _TRAILER.size))
        except BaseException:
            os.close(self._descriptor)
            raise
        self.end = self._published = used if vouched == [self._declared, _MARK] else self._declared
        self._links: list[tuple[int, bytes]] = []
        self._has_room = False
        self._can_claim: bool | None = None

    def close(self) -> None:
        try:
            with contextlib.suppress(OSError):  # room that is left over harms nothing
                if self._has_room:
                    self._check_undisturbed()
                    self._declare(self._published)
                    os.ftruncate(self._descriptor, self._published)
        finally:
            os.close(self._descriptor)

    def read(self, address: int, size: int) -> bytes:
        read_into(self._descriptor, address, data := bytearray(size))
        return bytes(data)

    def read_word(self, address: int) -> int:
        return WORD.unpack(self.read(address, WORD.size))[0]

    def write(self, address: int, data: bytes) -> None:
        write_from(self._descriptor, address, data)

    def sync(self) -> None:
        self._check_undisturbed()
        os.fsync(self._descriptor)

    def allocate(self, size: int, alignment: int = WORD.size) -> int:
        """New space. Where its disk blocks can be claimed, a full disk shows before any write."""
        address, size = _padded(self.end, alignment), _padded(size, alignment)
        self._check_undisturbed()
        if self._can_claim is None:
            self._can_claim = _has_fallocate(self._descriptor)
        if self._can_claim:
            os.posix_fallocate(self._descriptor, address, size)
        self.end = address + size
        return address

    def link(self, address: int, data: bytes) -> None:
        """Queue a write that points into new space, for `publish`."""
        self._links.append((address, data))

    def publish(self) -> None:
        """Make new space part of the file, and only then let anything point into it."""
        if self.end > self._published or (not self._has_room and self._room(self.end)):
            # A reader that is just opening the file measures it first and then reads the
            # superblock, so if it can, that declares the length from before this call.
            earlier = self._length if self._has_room and self._length >= self.end else None
            self._lengthen()
            declared = earlier or self._length
            self.write(self._length - _TRAILER.size, _TRAILER.pack(self.end, declared, _MARK))
            self.sync()
            self._declare(declared)
            self._published = self.end
        links, self._links = self._links, []
        for address, data in links:
            self.write(address, data)
        if links:
            self.sync()

    def _lengthen(self) -> None:
        self._has_room = True
        least, room = _padded(self.end) + _TRAILER.size, self._room(self.end)
        if self._length >= least + room:
            return
        length, (limit, _) = least + 2 * room, resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY:
            length = min(length, limit)
        length = max(length - length % WORD.size, least, self._length)
        try:
            os.ftruncate(self._descriptor, length)
        except OSError:  # This file system has no holes, or no files so long.
            length = max(least, self._length)
            os.ftruncate(self._descriptor, length)
        self._length = length

    def _declare(self, length: int) -> None:
        if length != self._declared:
            self.write(END_OF_FILE, WORD.pack(length))
            self._declared = length
            self.sync()

    def _check_undisturbed(self) -> None:
        """The lock binds only programs that ask for it, and HDF5 empties a file before it asks."""
        status = os.fstat(self._descriptor)
        if self._counts_names and not status.st_nlink:
            raise DisturbedError("it was deleted or replaced")
        if status.st_size < self._length or self.read_word(END_OF_FILE) != self._declared:
            raise DisturbedError("another program changed it")

    def messages(self, header: int, kind: int) -> list[int]:
        """The addresses of the messages of one kind in the object header at ``header``."""
        version, size = struct.unpack("<B7xI", self.read(header, 12))
        if version != 1:
            raise RewrittenError
        found = []
        blocks = [(header + 16, size)]
        while blocks:
            address, size = blocks.pop()
            stop = address + size
            while address < stop:
                message, length = struct.unpack("<HH", self.read(address, 4))
                address += 8
                if message == kind:
                    found.append(address)
                elif message == _CONTINUATION:
                    blocks.append(struct.unpack("<QQ", self.read(address, 16)))
                address += length
        return found

    def attribute(self, header: int, name: str) -> int:
        """The address of the value of a fixed-size attribute."""
        for address in self.messages(header, _ATTRIBUTE):
            version, *sizes = struct.unpack("<BxHHH", self.read(address, 8))
            start = address + (9 if version == 3 else 8)
            if self.read(start, sizes[0]) == name.encode() + b"\0":
                return start + sum(map(_padded, sizes) if version == 1 else sizes)
        raise RewrittenError


def _has_fallocate(descriptor: int) -> bool:
    """Where the file system has not, `os.posix_fallocate` writes to every block instead."""
    fallocate = getattr(ctypes.CDLL(None), "fallocate", None)
    first_byte = ctypes.c_int64(0), ctypes.c_int64(1)
    return fallocate is not None and fallocate(descriptor, 0, *first_byte) == 0


def _padded(size: int, alignment: int = WORD.size) -> int:
    return size + -size % alignment
