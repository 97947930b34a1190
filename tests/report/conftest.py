import os
import shutil
import subprocess

import pytest


@pytest.fixture
def dom_of(tmp_path):
    """What a page holds once Chromium has run it."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [shutil.which("chromium"), *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    return lambda page: (
        subprocess.run(
            [*command, page.as_uri()],
            capture_output=True,
            encoding="utf-8",
            timeout=120,
            check=True,
        ).stdout
    )
