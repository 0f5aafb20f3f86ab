"""The version of the package."""

VERSION = "0.1.0"


def release(version: str) -> tuple[int, ...]:
    """Return the first two numbers of a version such as "0.10.0.post1"."""
    return tuple(int(part) for part in version.split(".")[:2])
