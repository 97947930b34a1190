"""`fetch`: download the input files of a published system, which are not ours to ship."""

import hashlib
import http.client
import urllib.request
from argparse import Namespace
from pathlib import Path

from ..errors import CommittorError
from ..settings.bundled import bundled_folder
from ..storage.files import replacing

ORIGIN = "https://raw.githubusercontent.com/EnricoTrizio/committor_2.0/080c477fc2fc043fe08387753ba21473790a1d3b"
_MAX_BYTES = 20_000_000


def read_manifest(name: str) -> dict[str, str]:
    """The SHA-256 of each file of a system."""
    manifests = {path.stem: path for path in bundled_folder("systems").glob("*.sha256")}
    if name not in manifests:
        raise CommittorError(
            f"there is nothing to fetch for {name}: choose from {', '.join(sorted(manifests))}"
        )
    return {
        file: digest for digest, file in map(str.split, manifests[name].read_text().splitlines())
    }


def fetch(name: str, folder: Path, origin: str) -> None:
    for file, digest in read_manifest(name).items():
        path, url = folder / file, f"{origin.rstrip('/')}/{name}/sims/template/{file}"
        if path.exists():
            if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
                raise CommittorError(
                    f"{path} exists and is not the published file. Move it, or choose another --output"
                )
            continue
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                data = response.read(_MAX_BYTES)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise CommittorError(
                f"cannot download {url}: {error}. Try again, or name a mirror with --origin"
            ) from error
        if hashlib.sha256(data).hexdigest() != digest:
            raise CommittorError(f"{url} does not have the expected SHA-256, and was not saved")
        with replacing(path) as temporary:
            temporary.write_bytes(data)


def main(arguments: Namespace) -> None:
    name = arguments.name.removesuffix(".yaml")
    folder = arguments.output or Path(f"{name}_inputs")
    fetch(name, folder, arguments.origin or ORIGIN)
    print(
        f"The files are Trizio, Kang and Parrinello's, and state no licence. They are in {folder}."
    )
    print(f"Next: openmm-committor check --system {name}.yaml --inputs {folder}")
