// Places a call through a running phone, presses keys, hangs up and prints the call's quality.
//
//   node control_client.mjs phone.sock sip:ivr@example.com 12#
//   SIPUA_TOKEN=... node control_client.mjs 127.0.0.1:7000 sip:ivr@example.com
//
// It needs Node.js 18 and no packages. The exit code is 0 if the call was answered, 1 if not, 2 for wrong usage.

import { EventEmitter, on, once } from "node:events";
import { connect } from "node:net";
import { createInterface } from "node:readline";

const RING_MS = 60000;
const TALK_MS = 2000;
const KEY_MS = 300;

/** JSON-RPC 2.0, one message a line. It emits "event" with a name and parameters, and "error" once it is cut off. */
class Phone extends EventEmitter {
  #socket;
  #pending = new Map();
  #lastId = 0;

  /** `place` is HOST:PORT, or the path of a Unix socket. */
  static async connect(place) {
    const [, host, port] = /^\[?([^/]+?)\]?:(\d+)$/.exec(place) ?? [];
    const socket = port ? connect(Number(port), host) : connect({ path: place });
    await once(socket, "connect");
    return new Phone(socket);
  }

  constructor(socket) {
    super();
    this.#socket = socket;
    const lines = createInterface({ input: socket });
    lines.on("line", (line) => this.#receive(JSON.parse(line)));
    for (const source of [lines, socket, this]) source.on("error", () => {}); // "close" follows
    socket.on("close", () => {
      const error = new Error("the phone closed the connection");
      for (const { reject } of this.#pending.values()) reject(error);
      this.emit("error", error);
    });
  }

  request(method, params = {}) {
    if (this.#socket.destroyed) return Promise.reject(new Error("the phone closed the connection"));
    const id = ++this.#lastId;
    this.#socket.write(`${JSON.stringify({ jsonrpc: "2.0", id, method, params })}\n`);
    return new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
  }

  #receive({ id, method, params, result, error }) {
    if (method) return this.emit("event", method, params);
    const request = this.#pending.get(id);
    this.#pending.delete(id);
    if (error) request?.reject(new Error(`${error.message} (${error.data.reason})`));
    else request?.resolve(result);
  }
}

async function placeCall(phone, to, digits) {
  // Listening starts before dialling, and `on` buffers, so no event is missed.
  const events = on(phone, "event");
  await phone.request("subscribe");
  const { id } = await phone.request("call.dial", { to });

  // The call belongs to the phone, and would outlive this program.
  const hangUp = () => phone.request("call.hangup", { call: id }).catch(() => {});
  process.once("SIGINT", hangUp);
  let timer = setTimeout(hangUp, RING_MS);
  let wasAnswered = false;

  for await (const [name, { call, stats, digit }] of events) {
    if (call?.id !== id) continue;
    if (name === "call.ended") {
      console.log(`ended by ${call.end.by}: ${call.end.status} ${call.end.reason}`);
      if (wasAnswered) console.log(`${stats.packets_received} packets received, MOS ${stats.mos?.toFixed(1) ?? "unknown"}`);
      return wasAnswered;
    } else if (name === "call.dtmf") {
      console.log(`they pressed ${digit}`);
    } else if (call.state === "active" && !wasAnswered) {
      wasAnswered = true;
      console.log(`answered, with ${call.codec}`);
      clearTimeout(timer);
      const pauses = digits.split(",").length - 1;
      timer = setTimeout(hangUp, TALK_MS + KEY_MS * digits.length + 2000 * pauses);
      if (!digits) continue;
      await phone.request("call.dtmf", { call: id, digits }).catch(async (error) => {
        await hangUp();
        throw error;
      });
    } else if (!wasAnswered) {
      console.log(call.state);
    }
  }
}

const [place, to, digits = ""] = process.argv.slice(2);
if (!to) {
  console.error("usage: node control_client.mjs SOCKET|HOST:PORT TO [DIGITS]");
  process.exit(2);
}
try {
  const phone = await Phone.connect(place);
  if (process.env.SIPUA_TOKEN) await phone.request("auth", { token: process.env.SIPUA_TOKEN });
  process.exit((await placeCall(phone, to, digits)) ? 0 : 1);
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
