"""Reads as much of a 64-bit Mach-O file as shows whether a Mac would load it."""

import hashlib
import struct

ARM64 = 0x0100000C
_SEGMENT, _SYMBOLS, _LOAD_LIBRARY, _SIGNATURE, _BUILD_VERSION = 0x19, 0x2, 0xC, 0x1D, 0x32
_UNDEFINED = 1
_CODE_DIRECTORY, _AD_HOC, _SHA256 = 0xFADE0C02, 2, 2


class MachO:
    def __init__(self, content):
        magic, self.processor, _, _, count = struct.unpack_from("<5I", content)
        assert magic == 0xFEEDFACF
        self._content, self._commands, place = content, [], 32
        for _ in range(count):
            kind, size = struct.unpack_from("<2I", content, place)
            self._commands.append((kind, content[place : place + size]))
            place += size

    def _all(self, kind):
        return [command for each, command in self._commands if each == kind]

    def libraries(self):
        return [command[24:].rstrip(b"\0").decode() for command in self._all(_LOAD_LIBRARY)]

    def unresolved(self):
        """The symbols that the linker left for the loading program to supply."""
        (command,) = self._all(_SYMBOLS)
        start, count, names = struct.unpack_from("<3I", command, 8)
        symbols = struct.iter_unpack("<I4BQ", self._content[start : start + 16 * count])
        return [
            self._content[names + name : self._content.index(0, names + name)].decode()
            for name, kind, _, _, library, _ in symbols
            if kind == _UNDEFINED and library != 1
        ]

    def oldest_macos(self):
        (command,) = self._all(_BUILD_VERSION)
        return command[14], command[13]

    def instructions(self):
        (segment,) = [each for each in self._all(_SEGMENT) if each[8:15] == b"__TEXT\0"]
        size, start = struct.unpack_from("<QI", segment, segment.index(b"__text\0") + 40)
        return struct.unpack_from(f"<{size // 4}I", self._content, start)

    def is_signed_ad_hoc(self):
        """Whether its signature has the right hash for every page before it."""
        (command,) = self._all(_SIGNATURE)
        (end,) = struct.unpack_from("<I", command, 8)
        (first_blob,) = struct.unpack_from(">I", self._content, end + 16)
        directory = self._content[end + first_blob :]
        magic, _, _, flags, start, _, _, pages, limit, _, kind, _, page_bits = struct.unpack_from(
            ">9I4B", directory
        )
        signed, page = self._content[:end], 1 << page_bits
        hashes = b"".join(
            hashlib.sha256(signed[place : place + page]).digest() for place in range(0, end, page)
        )
        is_usual = (magic, flags & _AD_HOC, kind, limit) == (_CODE_DIRECTORY, _AD_HOC, _SHA256, end)
        return is_usual and directory[start : start + 32 * pages] == hashes
