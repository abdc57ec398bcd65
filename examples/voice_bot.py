"""A voice bot that answers every call, repeats what the caller says, and stops when it is interrupted.

    python voice_bot.py [udp:0.0.0.0:5070]       and then call sip:bot@THIS-MACHINE:5070

For a real one, make `reply` recognise the speech and synthesise an answer. It must not block: run slow work
with `deferToThread`. To take calls from a provider, use `await phone.register(...)` for the account.
"""

import sys

import numpy as np
from twisted.internet.defer import Deferred
from twisted.internet.task import react

from twisted_sipua import Phone

RATE = 16000
SPEECH_LEVEL = 500  # RMS, of 32768
FRAMES_TO_INTERRUPT = 3  # each is 20 ms; a click is shorter
FRAMES_OF_PAUSE = 25
LONGEST_TURN_BYTES = 30 * RATE * 2


async def reply(speech):
    return speech


class Conversation:
    def __init__(self, call):
        self.call = call
        self.speech = bytearray()
        self.loud = self.quiet = self.turn = 0
        call.stream(RATE, self.hear)
        call.answer()

    def hear(self, pcm):
        is_loud = np.sqrt(np.mean(np.frombuffer(pcm, "<i2").astype(float) ** 2)) > SPEECH_LEVEL
        self.loud, self.quiet = (self.loud + 1, 0) if is_loud else (self.loud, self.quiet + 1)
        if self.loud and len(self.speech) < LONGEST_TURN_BYTES:
            self.speech += pcm
        if is_loud and self.loud == FRAMES_TO_INTERRUPT:
            self.turn += 1
            self.call.send_audio(b"", rate=RATE, flush=True)  # barge-in
        if self.quiet == FRAMES_OF_PAUSE:
            if self.loud >= FRAMES_TO_INTERRUPT:
                Deferred.fromCoroutine(self.respond(bytes(self.speech), self.turn))
            self.speech.clear()
            self.loud = 0

    async def respond(self, speech, turn):
        audio = await reply(speech)
        if turn == self.turn and self.call.info().state == "active":
            self.call.send_audio(audio, rate=RATE)  # all at once: the phone paces it


async def main(reactor, listen="udp:0.0.0.0:5070"):
    phone = Phone(reactor, sip={"listen": [listen]})
    phone.add_account("sip:bot@localhost", register=False)
    reactor.addSystemEventTrigger("before", "shutdown", phone.stop)  # Ctrl-C hangs up
    print("Listening on", *phone.listening, flush=True)
    phone.subscribe(lambda event: event.name == "call.incoming" and Conversation(phone.call(event.call.id)))
    await Deferred()


if __name__ == "__main__":
    react(main, sys.argv[1:])
