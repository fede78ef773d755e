"""What the package needs of the operating system."""

import sys

from cloudindex.errors import CloudIndexError


def check_system() -> None:
    """Refuse a system without POSIX locks and maps, before an import fails for want of them."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        pass
    else:
        if sys.platform != "win32":
            return
    raise CloudIndexError("cloudindex does not run on Windows itself: install and run it inside WSL (wsl --install).")
