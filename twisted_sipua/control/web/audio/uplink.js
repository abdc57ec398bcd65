// The microphone's audio on its way into one call.
//
// The phone queues what it is sent, and plays a frame each time that it streams one to us. Its answers and
// its frames reach us in the order in which they happened, so counting both gives the length of that queue,
// whatever the network does.

import { encode, FRAME_MS, FRAME_SAMPLES, splice, Surplus } from "./frames.js";

const RESERVE_FRAMES = 2;
const MOST_QUEUED = 15;
const MOST_UNANSWERED = 25;
const STALL_FRAMES = 10;
const SILENCE = new Float32Array(RESERVE_FRAMES * FRAME_SAMPLES);

export class Uplink {
  #request;
  #queued = 0;
  #unanswered = 0;
  #ticksSinceAnswer = 0;
  #mustFlush = true;
  #isFlushing = false;
  #leftOut = null;
  #surplus = new Surplus(RESERVE_FRAMES);

  /** `request` takes the parameters of `call.audio`, and returns a promise of the answer. */
  constructor(request) {
    this.#request = request;
  }

  put(frame) {
    if (this.#unanswered >= MOST_UNANSWERED) return;
    if (!this.#isFlushing && (this.#mustFlush || this.#queued > MOST_QUEUED)) {
      this.#mustFlush = false;
      this.#send(SILENCE, true);
    }
    if (this.#surplus.take()) {
      this.#leftOut ??= frame;
      return;
    }
    const samples = frame.slice();
    if (this.#leftOut) splice(this.#leftOut, samples);
    this.#leftOut = null;
    this.#send(samples, false);
  }

  /** The phone has streamed a frame, after leaving out `lostMs`. */
  ticked(lostMs) {
    this.#queued = Math.max(0, this.#queued - 1 - lostMs / FRAME_MS);
    this.#surplus.observe(this.#queued);
    // A phone that has stalled streams silence for the lost time but plays nothing, so the count is void.
    if (++this.#ticksSinceAnswer === STALL_FRAMES) this.#mustFlush = true;
  }

  async #send(samples, flush) {
    this.#unanswered++;
    this.#isFlushing ||= flush;
    try {
      await this.#request({ pcm: encode(samples), flush });
      this.#queued = (flush ? 0 : this.#queued) + samples.length / FRAME_SAMPLES;
    } catch {
      // The call has just ended, or another program has queued audio of its own.
      this.#mustFlush = true;
    }
    this.#unanswered--;
    this.#ticksSinceAnswer = 0;
    if (flush) this.#isFlushing = false;
  }
}
