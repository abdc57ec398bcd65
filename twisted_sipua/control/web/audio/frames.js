// Audio moves in frames of 20 ms. The browser's clock and the phone's differ, so every queue is watched.

export const RATE = 48000;
export const FRAME_MS = 20;
export const FRAME_SAMPLES = (RATE * FRAME_MS) / 1000;

const WINDOW_FRAMES = 100;

/** Finds delay that does no good: frames that stayed queued all through the last two seconds. */
export class Surplus {
  frames = 0;
  #reserve;
  #lowest = Infinity;
  #seen = 0;

  constructor(reserve) {
    this.#reserve = reserve;
  }

  /** Call this once for each frame played, with the number that are left. */
  observe(queued) {
    this.#lowest = Math.min(this.#lowest, queued);
    this.frames = Math.min(this.frames, Math.max(0, queued - this.#reserve));
    if (++this.#seen < WINDOW_FRAMES) return;
    this.frames = Math.max(0, this.#lowest - this.#reserve);
    this.#lowest = Infinity;
    this.#seen = 0;
  }

  /** Whether to leave out a frame now. */
  take() {
    return this.frames > 0 && this.frames-- > 0;
  }
}

const FADE_SAMPLES = RATE / 200;

/** Makes `frame` begin as the left-out frame before it did, so that the cut does not click. */
export function splice(leftOut, frame) {
  for (let index = 0; index < FADE_SAMPLES; index++) {
    frame[index] = leftOut[index] + ((frame[index] - leftOut[index]) * index) / FADE_SAMPLES;
  }
}

export function encode(samples) {
  const bytes = new DataView(new ArrayBuffer(2 * samples.length));
  samples.forEach((sample, index) => {
    bytes.setInt16(2 * index, Math.round(32767 * Math.max(-1, Math.min(1, sample))), true);
  });
  return btoa(String.fromCharCode.apply(null, new Uint8Array(bytes.buffer)));
}

export function decode(pcm) {
  const bytes = atob(pcm);
  const samples = new Float32Array(bytes.length / 2);
  for (let index = 0; index < samples.length; index++) {
    samples[index] = ((bytes.charCodeAt(2 * index + 1) << 24) | (bytes.charCodeAt(2 * index) << 16)) / 2 ** 31;
  }
  return samples;
}
