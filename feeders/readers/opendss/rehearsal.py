"""A program that runs OpenDSS commands in a process of their own, where a crash or a hang harms nothing.

Its arguments are the most seconds of CPU and bytes of memory to use, and the folders to import from. It reads one
command a line, prints a dot before each, and stops at the first error with a line end and OpenDSS's message.
"""

import os
import sys


def main() -> None:
    cpu_s, memory_bytes, *folders = sys.argv[1:]
    sys.path += folders
    from dss_python_backend import ffi, lib  # the bare engine: its wrappers take seconds to load

    if sys.platform != "win32":
        import resource
        from contextlib import suppress

        limits = {resource.RLIMIT_CPU: int(cpu_s), resource.RLIMIT_AS: int(memory_bytes), resource.RLIMIT_CORE: 0}
        for kind, most in limits.items():
            with suppress(ValueError, OSError):  # a lower limit is in force already
                resource.setrlimit(kind, (most, most))

    report = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # OpenDSS prints too
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowDOScmd(False)
    for command in sys.stdin.buffer:
        report.write(b".")
        lib.Text_Set_Command(command.rstrip(b"\n"))
        if lib.Error_Get_Number():
            report.write(b"\n" + ffi.string(lib.Error_Get_Description()))
            return


if __name__ == "__main__":
    main()
