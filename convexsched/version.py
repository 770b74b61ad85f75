"""The release and its file format, apart from the package root so that any layer may read them."""

VERSION = "0.3.0"
FORMAT_VERSION = 1  #: of the files that this release writes


def readable(version: object) -> bool:
    """Whether this release opens files of a format version: its own, and every earlier one."""
    return type(version) in (int, float) and version in range(1, FORMAT_VERSION + 1)
