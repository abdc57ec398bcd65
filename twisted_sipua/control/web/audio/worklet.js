// Runs on the browser's audio thread: cuts the microphone into frames, and mixes the calls for the speaker.

import { FRAME_SAMPLES } from "./frames.js";
import { Playout } from "./playout.js";

class CallAudio extends AudioWorkletProcessor {
  #playouts = new Map();
  #frame = new Float32Array(FRAME_SAMPLES);
  #filled = 0;

  constructor() {
    super();
    this.port.onmessage = ({ data: { call, samples } }) => {
      if (!samples) return this.#playouts.delete(call);
      if (!this.#playouts.has(call)) this.#playouts.set(call, new Playout());
      this.#playouts.get(call).put(samples);
    };
  }

  process([[microphone]], [[speaker]]) {
    for (const playout of this.#playouts.values()) playout.mixInto(speaker);
    for (const sample of microphone ?? []) {
      this.#frame[this.#filled++] = sample;
      if (this.#filled === FRAME_SAMPLES) {
        this.port.postMessage({ samples: this.#frame, time: currentTime });
        this.#filled = 0;
      }
    }
    return true;
  }
}

registerProcessor("call-audio", CallAudio);
