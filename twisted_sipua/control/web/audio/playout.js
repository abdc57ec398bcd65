// One call's audio on its way to the speaker.

import { splice, Surplus } from "./frames.js";

const START_FRAMES = 4;
const RESERVE_FRAMES = 2;
const MOST_FRAMES = 15;

export class Playout {
  #frames = [];
  #playing = null;
  #position = 0;
  #surplus = new Surplus(RESERVE_FRAMES);

  put(frame) {
    this.#frames.push(frame);
    // After a stall, what piled up is too old to be worth hearing.
    if (this.#frames.length > MOST_FRAMES) this.#frames.splice(0, this.#frames.length - START_FRAMES);
  }

  /** Adds the next samples to `output`. Having run dry, it waits for a few frames before it goes on. */
  mixInto(output) {
    if (!this.#playing && this.#frames.length >= START_FRAMES) this.#advance();
    for (let index = 0; index < output.length && this.#playing; index++) {
      output[index] += this.#playing[this.#position++];
      if (this.#position === this.#playing.length) this.#advance();
    }
  }

  #advance() {
    if (this.#frames.length > 1 && this.#surplus.take()) splice(this.#frames.shift(), this.#frames[0]);
    this.#playing = this.#frames.shift();
    this.#position = 0;
    this.#surplus.observe(this.#frames.length);
  }
}
