"""The frame around everything that is stored: magic, version, a header, a body, and a checksum over all of it."""

import struct
import zlib
from dataclasses import dataclass

from farflung.core.errors import FormatError, NewerFormatError

_PREFIX = struct.Struct("<8sIQ")
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class Envelope:
    magic: bytes
    version: int
    what: str

    def seal(self, header: bytes, *body: bytes | memoryview) -> bytes:
        parts, checksum = [_PREFIX.pack(self.magic, self.version, len(header)), header, *body], 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        return b"".join([*parts, _CHECKSUM.pack(checksum)])

    def open(self, data: bytes | memoryview) -> tuple[bytes, memoryview]:
        """The header and the body."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise FormatError(f"A {self.what} is read from bytes, not from {type(data).__name__}.")
        view = memoryview(data)
        if len(view) < _PREFIX.size + _CHECKSUM.size or view[: len(self.magic)] != self.magic:
            raise FormatError(f"These bytes are not a farflung {self.what}, or only the start of one.")
        content = view[: -_CHECKSUM.size]
        # The checksum comes first, so that a flipped bit in the version is not taken for a newer release.
        if (zlib.crc32(content),) != _CHECKSUM.unpack(view[-_CHECKSUM.size :]):
            raise FormatError(f"The {self.what} is damaged or cut short: its checksum does not match.")
        _, version, length = _PREFIX.unpack_from(content)
        if version > self.version:
            raise NewerFormatError(
                f"The {self.what} has format version {version}; this farflung reads up to {self.version}. Upgrade it."
            )
        return bytes(content[_PREFIX.size :][:length]), content[_PREFIX.size :][length:]
