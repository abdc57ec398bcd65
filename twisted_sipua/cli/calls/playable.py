"""Finds out whether `--play` can be played, before anybody's phone rings."""

from pathlib import Path

from ..media.audio import MediaError
from ..media.card.naming import find_device
from ..media.clips import read_clip
from ..media.sources import SourceSpec, parse_source
from ..phone.snapshots import Devices
from .exits import Exit, Failed, usage_error


def check_spelling(source: str) -> SourceSpec:
    try:
        return parse_source(source)
    except MediaError as error:
        raise usage_error(f"--play: {error}") from None


def check_file(path: Path) -> None:
    try:
        read_clip(path)
    except MediaError as error:
        raise Failed(Exit.LOCAL, error.reason, f"--play: {error}") from None


def check_sound_card(card: Devices) -> None:
    """A machine with no sound card lists no devices, and does not fail."""
    try:
        find_device(card.devices, "input", card.input)
        find_device(card.devices, "output", card.output)
    except MediaError as error:
        raise Failed(Exit.LOCAL, error.reason, str(error)) from None
