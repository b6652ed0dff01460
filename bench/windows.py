"""The Win32 calls that the standard library lacks. On other systems each does nothing."""

import ctypes
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_STANDARD_ERROR = -12
_MOST_CONSOLE_PROCESSES = 1024
_WARNING_ON_TOP = 0x30 | 0x10000 | 0x40000  # MB_ICONWARNING, MB_SETFOREGROUND, MB_TOPMOST
# The system and administrators may do anything, and whoever has logged on may modify. What is made
# in the folder inherits that.
_OPEN_TO_ALL = "D:(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;0x1301bf;;;AU)"


class _SecurityAttributes(ctypes.Structure):
    _fields_ = (
        ("length", ctypes.c_ulong),
        ("descriptor", ctypes.c_void_p),
        ("inherit_handle", ctypes.c_int),
    )


def console_processes() -> list[int]:
    """Return the ids of the processes on our console, or none unless standard error goes to it."""
    if sys.platform != "win32":
        return []
    kernel = ctypes.WinDLL("kernel32")
    kernel.GetStdHandle.restype = ctypes.c_void_p
    errors = ctypes.c_void_p(kernel.GetStdHandle(_STANDARD_ERROR))
    if not kernel.GetConsoleMode(errors, ctypes.byref(ctypes.c_ulong())):  # NUL passes `isatty`.
        return []
    ids = (ctypes.c_ulong * _MOST_CONSOLE_PROCESSES)()
    return ids[: kernel.GetConsoleProcessList(ids, len(ids))]


def print_on_console_of(processes: Iterable[int], line: str) -> None:
    """Join the console of the first of these that still has one, print there, and leave it."""
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.FreeConsole()
        if any(map(kernel.AttachConsole, processes)):
            with suppress(OSError), open("CONOUT$", "w", encoding="utf-8") as console:  # noqa: PTH123
                print(line, file=console)
            kernel.FreeConsole()


def show_warning_box(text: str) -> None:
    """Show a message above all other windows, and wait until it is dismissed."""
    if sys.platform == "win32":
        ctypes.WinDLL("user32").MessageBoxW(None, text, "packbench", _WARNING_ON_TOP)


def create_folder_for_all(folder: Path) -> None:
    """Try to make a folder whose files every account may change. One that exists is left as it is.

    Under ProgramData a file would otherwise be read-only to all but the account that made it.
    """
    if sys.platform == "win32":
        kernel, descriptor = ctypes.WinDLL("kernel32"), ctypes.c_void_p()
        parse = ctypes.WinDLL("advapi32").ConvertStringSecurityDescriptorToSecurityDescriptorW
        if parse(_OPEN_TO_ALL, 1, ctypes.byref(descriptor), None):
            attributes = _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), descriptor, False)
            kernel.CreateDirectoryW(str(folder), ctypes.byref(attributes))
            kernel.LocalFree(descriptor)
