"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def importing(package: str, extra: str, user: str) -> Iterator[None]:
    """If `package` is missing, say how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{user} needs {package}. Install it with `pip install {package}`, or in a clone of "
            f'jaxhlcp with `pip install ".[{extra}]"`.',
            name=package,
        ) from None
