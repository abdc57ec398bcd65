"""The IETF's test messages. They name outside hosts, so they never go to a real socket."""

import os
from pathlib import Path

import pytest

ROOT = Path(os.environ.get("SIPUA_VECTORS") or Path(__file__).parents[3] / "shared" / "vectors")


def vector_folder(name):
    folder = ROOT / name
    if not folder.is_dir():
        pytest.skip(f"the {name} vectors are not in {ROOT}; set SIPUA_VECTORS")
    return folder
