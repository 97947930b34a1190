"""Finding input files: the user's own first, then those that ship with the package."""

from pathlib import Path


def bundled_folder(name: str) -> Path:
    """`systems` or `forcefields`: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / name if (package / name).is_dir() else package.parent / name


def bundled_systems() -> list[str]:
    return sorted(path.name for path in bundled_folder("systems").glob("*.yaml"))
