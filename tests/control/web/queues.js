// Drives the page's two audio queues through simulated time, in steps of 1 ms. Each frame's samples hold its number.

async ({ direction, drift, jitter, stall, seconds }) => {
  const { decode, FRAME_SAMPLES, RATE } = await import("/audio/frames.js");
  const { Playout } = await import("/audio/playout.js");
  const { Uplink } = await import("/audio/uplink.js");
  const STALL_AT = 5000;
  const STALL_MS = 3000;
  const madeAt = [null];
  const played = [];
  let now = 0;
  let seed = 1;

  const isStalled = (what) => stall === what && now >= STALL_AT && now < STALL_AT + STALL_MS;
  const nextFrame = () => new Float32Array(FRAME_SAMPLES).fill((madeAt.push(now) - 1) / 32767);
  const play = (sample) => played.push([now, Math.round(sample * 32767)]);

  /** One direction of a TCP connection: late, but in order. */
  function pipe() {
    const waiting = [];
    return {
      send: (deliver) => waiting.push([now + (jitter * (seed = (seed * 16807) % 2147483647)) / 2147483647, deliver]),
      async run() {
        while (!isStalled("network") && waiting[0]?.[0] <= now) await waiting.shift()[1]();
      },
    };
  }

  const [up, down] = [pipe(), pipe()];
  const playout = new Playout();
  let phoneQueue = [];
  let skipped = 0;
  const uplink = new Uplink(({ pcm, flush }) => new Promise((answer) => up.send(() => {
    if (flush) phoneQueue = [];
    const samples = decode(pcm);
    for (let end = FRAME_SAMPLES; end <= samples.length; end += FRAME_SAMPLES) {
      phoneQueue.push((samples[end - 1] * 32768) / 32767);
    }
    down.send(answer);
  })));

  for (let browserTick = 0; now < seconds * 1000; now++) {
    if (now % 20 === 0 && direction === "down") {
      const frame = nextFrame();
      down.send(() => playout.put(frame));
    } else if (now % 20 === 0 && isStalled("phone")) {
      skipped++;
    } else if (now % 20 === 0) {
      play(phoneQueue.shift() ?? 0);
      for (skipped++; skipped; skipped--) down.send(() => uplink.ticked(0));
    }
    if (now >= browserTick) {
      browserTick += 20 / (1 + drift);
      const output = new Float32Array(RATE / 50);
      if (direction === "up") uplink.put(nextFrame());
      else playout.mixInto(output), play(output.at(-1));
    }
    if (!isStalled("phone")) await up.run();
    await down.run();
  }

  const after = (start) => played.filter(([time]) => time > start);
  const delays = (start) => after(start).flatMap(([time, number]) => (number ? [time - madeAt[number]] : []));
  const recovered = STALL_AT + STALL_MS + 500;
  return {
    worstDelay: Math.max(...delays(recovered)),
    settledDelay: Math.max(...delays(recovered + 4000)),
    heard: delays(recovered).length / after(recovered).length,
  };
}
