"""What Linux can do to keep Gmsh's process in bounds. Elsewhere, nothing is done."""

import ctypes
import errno
import platform
import signal
import struct
import sys

# From <linux/prctl.h>, <linux/seccomp.h> and <linux/filter.h>.
_SET_PDEATHSIG, _SET_SECCOMP, _SET_NO_NEW_PRIVS, _MODE_FILTER = 1, 22, 38, 2
_LOAD_CALL, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _FAIL = 0x7FFF0000, 0x00050000
# The numbers of the system calls execve and execveat.
_EXEC = {"x86_64": (59, 322), "aarch64": (221, 281)}


def end_with_parent() -> None:
    """A killed run must not leave Gmsh meshing."""
    _prctl(_SET_PDEATHSIG, signal.SIGKILL)


def forbid_programs() -> bool:
    """Let every attempt to start a program fail, and say whether the kernel agreed.

    This backs up the check of scripts, which rests on how today's Gmsh reads them.
    """
    if (calls := _EXEC.get(platform.machine())) is None:
        return False
    # Each row: operation, rows to skip if true, rows to skip if false, operand.
    rows = [
        (_LOAD_CALL, 0, 0, 0),
        (_JUMP_IF_EQUAL, 2, 0, calls[0]),
        (_JUMP_IF_EQUAL, 1, 0, calls[1]),
        (_RETURN, 0, 0, _ALLOW),
        (_RETURN, 0, 0, _FAIL | errno.EPERM),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *row) for row in rows))
    program = ctypes.create_string_buffer(struct.pack("HP", len(rows), ctypes.addressof(code)))
    return _prctl(_SET_NO_NEW_PRIVS, 1) and _prctl(
        _SET_SECCOMP, _MODE_FILTER, ctypes.addressof(program)
    )


def _prctl(option: int, first: int, second: int = 0) -> bool:
    arguments = map(ctypes.c_ulong, (first, second, 0, 0))
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(option, *arguments) == 0
