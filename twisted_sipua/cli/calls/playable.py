"""Finds out whether `--play` can be played, before anybody's phone rings."""

from pathlib import Path

from twisted_sipua.cli.exits import Exit, Failed, usage_error
from twisted_sipua.media.audio.clips import read_clip
from twisted_sipua.media.audio.sources import SourceSpec, parse_source
from twisted_sipua.media.device.naming import find_device
from twisted_sipua.media.frames import MediaError
from twisted_sipua.phone.snapshots import Devices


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
