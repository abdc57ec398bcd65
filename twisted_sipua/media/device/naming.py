"""Finding the device that a person means."""

from typing import Literal

from twisted_sipua.media.device.messages import AudioDevice
from twisted_sipua.media.frames import MediaError

Direction = Literal["input", "output"]


def find_device(devices: list[AudioDevice], direction: Direction, name: str | None) -> AudioDevice:
    """By its name or a part that only it has, in any case. None asks for the default."""
    usable = [device for device in devices if (device.input if direction == "input" else device.output)]
    if not usable:
        kind = "microphone" if direction == "input" else "speaker"
        raise MediaError("no_audio_device", f"no {kind} was found: plug one in, or start the sound server")
    if name is None:
        defaults = (
            each for each in usable if (each.default_input if direction == "input" else each.default_output)
        )
        return next(defaults, usable[0])
    part = name.strip().casefold()
    matches = (
        [device for device in usable if device.name == name]
        or [device for device in usable if device.name.casefold() == part]
        or [device for device in usable if part in device.name.casefold()]
    )
    if len({device.name for device in matches}) == 1:
        return matches[0]
    problem = "more than one" if matches else "no"
    choices = ", ".join(sorted({repr(device.name) for device in matches or usable}))
    raise MediaError(
        "no_audio_device", f"{problem} {direction} device matches {name[:200]!r}: choose from {choices}"
    )
