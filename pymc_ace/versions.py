"""The versions of the packages that a result depends on."""

from functools import cache
from importlib import metadata


@cache
def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("pymc-ace", "pymc", "pytensor", "numpy", "scipy")}
