"""The live audio that one client has asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import msgspec

from twisted_sipua.control.jsonrpc import notification
from twisted_sipua.control.params import CallId, Rate
from twisted_sipua.phone.events import CallEnded, Event
from twisted_sipua.phone.phone import Phone


class AudioFrame(msgspec.Struct, frozen=True):
    """`lost_ms` is the audio left out just before this frame, because the client was not reading."""

    call: CallId
    rate: Rate
    pcm: bytes
    lost_ms: int


@dataclass(slots=True)
class _Stream:
    call: str
    rate: Rate
    stop: Callable[[], None] = lambda: None
    lost_bytes: int = 0


class AudioStreams:
    def __init__(self, phone: Phone, send: Callable[[bytes], None], is_behind: Callable[[], bool]) -> None:
        self._phone = phone
        self._send = send
        self._is_behind = is_behind
        self._streams: dict[str, _Stream] = {}
        self._unsubscribe: Callable[[], None] | None = None

    def rate(self, call: str) -> Rate | None:
        stream = self._streams.get(call)
        return stream.rate if stream else None

    def start(self, call: str, rate: Rate) -> None:
        stream = _Stream(call, rate)
        stream.stop = self._phone.call(call).stream(rate, partial(self._on_audio, stream))
        self.stop(call)
        self._streams[call] = stream
        if self._unsubscribe is None:
            self._unsubscribe = self._phone.subscribe(self._on_event)

    def stop(self, call: str) -> None:
        stream = self._streams.pop(call, None)
        if stream is None:
            return
        stream.stop()
        if not self._streams and self._unsubscribe is not None:
            self._unsubscribe()
            self._unsubscribe = None
        if stream.lost_bytes:
            self._deliver(stream, b"")

    def close(self) -> None:
        for call in list(self._streams):
            self.stop(call)

    def _on_audio(self, stream: _Stream, pcm: bytes) -> None:
        if self._is_behind():
            stream.lost_bytes += len(pcm)
        else:
            self._deliver(stream, pcm)

    def _deliver(self, stream: _Stream, pcm: bytes) -> None:
        lost_ms, stream.lost_bytes = stream.lost_bytes * 500 // stream.rate, 0
        self._send(notification("call.audio", AudioFrame(stream.call, stream.rate, pcm, lost_ms)))

    def _on_event(self, event: Event) -> None:
        if isinstance(event, CallEnded):
            self.stop(event.call.id)
