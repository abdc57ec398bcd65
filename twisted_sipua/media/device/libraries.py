"""The libraries that the sound card needs, and what to do about a missing one."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from twisted_sipua.media.frames import MediaError


def load_library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise _no_package(error) from None
    except OSError as error:
        raise _no_portaudio(error) from None


def check_installed() -> None:
    """Loads nothing, since PortAudio belongs in the card's own process."""
    from ctypes.util import find_library

    for name in ("sounddevice", "pywebrtc_audio"):
        if find_spec(name) is None:
            raise _no_package(f"{name} is not installed")
    # Elsewhere the sounddevice package brings its own.
    if sys.platform == "linux" and find_library("portaudio") is None:
        raise _no_portaudio("it was not found")


def _no_package(cause: object) -> MediaError:
    fix = "run `pip install 'twisted-sipua[device]'`"
    return MediaError("no_audio_device", f"the sound card needs a package ({cause}): {fix}")


def _no_portaudio(cause: object) -> MediaError:
    fix = "install it (on Debian and Ubuntu, `apt install libportaudio2`)"
    return MediaError("no_audio_device", f"the sound card needs PortAudio ({cause}): {fix}")
