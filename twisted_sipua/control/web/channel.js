// JSON-RPC over the phone's WebSocket. It authenticates, and reconnects until it is closed.

const RETRY_MS = [250, 500, 1000, 2000, 4000];
const PROBE_MS = 10000;

export class PhoneError extends Error {
  constructor(message, reason) {
    super(message);
    this.reason = reason;
  }
}

const offline = () => new PhoneError("there is no connection to the phone", "offline");

export class Channel {
  #listener;
  #token = null;
  #socket = null;
  #isReady = false;
  #pending = new Map();
  #lastId = 0;
  #failures = 0;
  #silentProbes = 0;
  #timer;

  /** `listener` has opened(), lost(), refused() and notified(method, params). */
  constructor(listener) {
    this.#listener = listener;
  }

  open(token) {
    this.close();
    this.#token = token;
    this.#failures = 0;
    this.#connect();
  }

  close() {
    const socket = this.#socket;
    clearTimeout(this.#timer);
    this.#socket = null;
    this.#isReady = false;
    if (socket) {
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
    }
    for (const { reject } of this.#pending.values()) reject(offline());
    this.#pending.clear();
  }

  request(method, params = {}) {
    const isOpen = this.#isReady && this.#socket.readyState === WebSocket.OPEN;
    return isOpen ? this.#send(method, params) : Promise.reject(offline());
  }

  #send(method, params) {
    const id = ++this.#lastId;
    this.#socket.send(JSON.stringify({ jsonrpc: "2.0", id, method, params }));
    return new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
  }

  #connect() {
    const url = new URL("rpc", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#socket = new WebSocket(url);
    this.#socket.onopen = () => this.#authenticate();
    this.#socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    this.#socket.onclose = () => this.#retry();
    this.#silentProbes = 0;
    this.#timer = setTimeout(() => this.#probe(), PROBE_MS);
  }

  async #authenticate() {
    try {
      await this.#send("auth", { token: this.#token });
      this.#isReady = true;
      await this.#listener.opened();
      this.#failures = 0;
    } catch (error) {
      if (error.reason === "unauthorized") {
        this.close();
        this.#listener.refused();
      } else if (error.reason !== "offline") {
        console.error(error);
        this.#retry();
      }
    }
  }

  #receive({ id, method, params, result, error }) {
    this.#silentProbes = 0;
    if (method) return this.#listener.notified(method, params);
    const request = this.#pending.get(id);
    this.#pending.delete(id);
    if (error) request?.reject(new PhoneError(error.message, error.data?.reason));
    else request?.resolve(result);
  }

  // A socket can stay open long after the network under it has gone.
  #probe() {
    if (++this.#silentProbes > 2) return this.#retry();
    if (this.#silentProbes === 2) this.request("status").catch(() => {});
    this.#timer = setTimeout(() => this.#probe(), PROBE_MS);
  }

  #retry() {
    this.close();
    this.#timer = setTimeout(() => this.#connect(), RETRY_MS[this.#failures++] ?? RETRY_MS.at(-1));
    this.#listener.lost();
  }
}
