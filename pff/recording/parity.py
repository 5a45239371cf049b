"""One chunk in about ten is the exclusive or of those before it, so any one of them can be made again."""

from collections.abc import Callable
from typing import NamedTuple, Self

import msgpack
import msgspec
import numpy as np

SHARE = 10  # a group is this many times as large as its parity
MOST_MEMBERS = 32

Span = tuple[int, int]  # where a chunk starts in the file, and its size


class Group(NamedTuple):
    """The chunks since the last parity chunk."""

    members: tuple[Span, ...] = ()
    parity: bytes = b""

    def joined_by(self, start: int, chunk: bytes) -> "Group":
        return Group((*self.members, (start, len(chunk))), _exclusive_or(self.parity, chunk))

    @property
    def is_full(self) -> bool:
        size = sum(size for _, size in self.members)
        return len(self.members) >= MOST_MEMBERS or size >= SHARE * len(self.parity) > 0

    def rebuild(self, lost: Span, read: Callable[[int, int], bytes]) -> bytes:
        """The bytes of one member, given a way to read the others by their start and size."""
        found = self.parity
        for member in self.members:
            found = found if member == lost else _exclusive_or(found, read(*member))
        return found[: lost[1]]

    def pack(self) -> bytes:
        return msgpack.packb({"members": self.members, "parity": self.parity})

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """An empty group if it makes no sense."""
        try:
            fields = msgpack.unpackb(data)
            group = cls(
                *msgspec.convert([fields["members"], fields["parity"]], tuple[tuple[Span, ...], bytes])
            )
        except (ValueError, TypeError, LookupError, msgpack.UnpackException, msgspec.ValidationError):
            return cls()
        sound = all(0 <= start < 1 << 62 and 0 < size <= len(group.parity) for start, size in group.members)
        return group if sound and len(group.members) <= MOST_MEMBERS else cls()


def _exclusive_or(first: bytes, second: bytes) -> bytes:
    """The shorter is padded with zeros."""
    short, long = sorted((first, second), key=len)
    result = np.frombuffer(long, np.uint8).copy()
    result[: len(short)] ^= np.frombuffer(short, np.uint8)
    return result.tobytes()
