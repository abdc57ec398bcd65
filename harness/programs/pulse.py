"""A private PulseAudio server whose null sinks stand in for rooms, headsets and their devices."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from harness.programs.installed import need

RATE = 48000
# Each ALSA device, as the sink that it plays to and the sink that it listens to.
DEVICES = {
    "default": ("speaker", "mouth"),
    "usb_headset": ("earpiece", "boom"),
    "usb_speakerphone": ("room", "room"),
}
_RAW = ["--raw", "--format=s16le", f"--rate={RATE}", "--channels=1"]


class PulseServer:
    """A process with `environment` sees this server's devices and no others."""

    def __init__(self):
        need("pulseaudio")
        need("pactl")
        self.folder = Path(tempfile.mkdtemp(prefix="pulse-"))  # short enough for a socket's path
        self.environment = {
            "HOME": str(self.folder),
            "XDG_CONFIG_HOME": str(self.folder),
            "XDG_RUNTIME_DIR": str(self.folder),
            "PULSE_RUNTIME_PATH": str(self.folder),
            "PULSE_SERVER": f"unix:{self.folder}/socket",
            "ALSA_CONFIG_PATH": str(self.folder / "alsa.conf"),
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={self.folder}/no-bus",
        }
        self.process = None
        self._clients = []
        self.plug(*DEVICES)

    def plug(self, *names):
        """Make these the only ALSA devices."""
        # PortAudio aborts on a configuration with no PCM at all. A real one names some that cannot be opened.
        (self.folder / "alsa.conf").write_text(
            'pcm.absent { type pulse server "unix:/dev/null" }\n'
            + "".join(
                f'pcm.{name} {{ type asym playback.pcm {{ type pulse device "{DEVICES[name][0]}" }} '
                f'capture.pcm {{ type pulse device "{DEVICES[name][1]}.monitor" }} }}\n'
                for name in names
            )
        )

    def start(self):
        sinks = sorted({sink for pair in DEVICES.values() for sink in pair})
        # Without norewinds an idle null sink sleeps for 2 s at a time, and new streams wait for it.
        modules = [f"module-null-sink sink_name={sink} rate={RATE} channels=1 norewinds=1" for sink in sinks]
        modules.append(f"module-native-protocol-unix socket={self.folder}/socket auth-anonymous=1")
        options = ["-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm"]
        options += ["--realtime=no", "--high-priority=no", *(f"--load={module}" for module in modules)]
        self.process = self._spawn(["pulseaudio", *options])
        for _ in range(400):
            if self._spawn(["pactl", "info"]).wait(30) == 0:
                return
            time.sleep(0.05)
        raise RuntimeError("PulseAudio did not start")

    def stop(self):
        for process in self._clients:
            process.kill()
            process.wait()
        self._clients.clear()

    def remove(self):
        self.stop()
        shutil.rmtree(self.folder)

    def streams(self):
        """How many streams are playing, and how many are recording."""
        return tuple(
            len(
                subprocess.check_output(
                    ["pactl", "list", "short", kind], env=self._env(), timeout=30
                ).splitlines()
            )
            for kind in ("sink-inputs", "source-outputs")
        )

    def play(self, sink, samples):
        with tempfile.TemporaryFile(dir=self.folder) as file:
            file.write(samples.astype("<i2").tobytes())
            file.seek(0)
            return self._spawn(
                ["pacat", "--playback", f"--device={sink}", "--latency-msec=200", *_RAW], stdin=file
            )

    def listen(self, sink):
        """Start recording a sink. The result is a function that returns all that was heard so far."""
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            self._spawn(
                ["pacat", "--record", f"--device={sink}.monitor", "--latency-msec=50", *_RAW], stdout=file
            )
        return lambda: np.fromfile(file.name, "<i2")

    def _env(self):
        return {**os.environ, **self.environment}

    def _spawn(self, command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL):
        process = subprocess.Popen(
            command, env=self._env(), stdin=stdin, stdout=stdout, stderr=subprocess.DEVNULL
        )
        self._clients.append(process)
        return process
