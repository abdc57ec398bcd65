// The phone's state, as its events tell it, and the history that this tab keeps.

import { Channel } from "./channel.js";
import { recall, remember } from "./memory.js";

const KEPT_CALLS = 50;
const KEPT_MESSAGES = 100;

const emptyHistory = () => ({ instance: null, seq: 0, recent: [], messages: [], answeredAt: {} });

export class Phone {
  /** "locked", "refused" (a wrong token), "connecting", "online" or "offline". */
  link = "locked";
  accounts = new Map();
  calls = new Map();
  history = recall("history") ?? emptyHistory();
  #channel = new Channel(this);
  #listeners = new Map();
  #snapshotSeq = 0;
  #isChangeDue = false;

  /** `name` is one of the phone's events, for new ones only, or "change" or "missed". */
  on(name, listener) {
    this.#listeners.set(name, [...(this.#listeners.get(name) ?? []), listener]);
  }

  #emit(name, params) {
    for (const listener of this.#listeners.get(name) ?? []) listener(params);
  }

  changed() {
    if (this.#isChangeDue) return;
    this.#isChangeDue = true;
    queueMicrotask(() => {
      this.#isChangeDue = false;
      this.#emit("change");
    });
  }

  save() {
    this.history.recent = this.history.recent.slice(0, KEPT_CALLS);
    this.history.messages = this.history.messages.slice(-KEPT_MESSAGES);
    remember("history", this.history);
    this.changed();
  }

  request(method, params) {
    return this.#channel.request(method, params);
  }

  unlock(token) {
    remember("token", token);
    this.#setLink("connecting");
    this.#channel.open(token);
  }

  lock() {
    this.history = emptyHistory();
    this.save();
    this.#forget("locked");
  }

  #forget(link) {
    this.#channel.close();
    remember("token", null);
    this.accounts.clear();
    this.calls.clear();
    this.#setLink(link);
  }

  #setLink(link) {
    this.link = link;
    this.changed();
  }

  // What the channel tells its listener.

  async opened() {
    const { instance } = await this.request("status");
    const isKnown = instance === this.history.instance;
    if (!isKnown) Object.assign(this.history, { instance, seq: 0, answeredAt: {} });
    const status = await this.request("subscribe", { since: this.history.seq });
    this.#snapshotSeq = status.seq;
    this.accounts = new Map(status.accounts.map((account) => [account.aor, account]));
    this.calls = new Map(status.calls.map((call) => [call.id, call]));
    this.#setLink("online");
    if (isKnown && status.missed) this.#emit("missed");
  }

  lost() {
    this.#setLink("offline");
  }

  refused() {
    this.#forget("refused");
  }

  notified(name, event) {
    if (name === "call.audio") return this.#emit(name, event);
    // A replayed event is older than the snapshot: it adds to the history, and must not undo the state.
    const isNew = event.seq > this.#snapshotSeq;
    this.history.seq = event.seq;
    if (name === "call.played") return;
    this.#record(name, event, isNew ? Date.now() : event.time * 1000);
    if (isNew) {
      this.#apply(name, event);
      this.#emit(name, event);
    }
    this.save();
  }

  #apply(name, { account, call }) {
    if (name === "account.changed") this.accounts.set(account.aor, account);
    else if (name === "account.removed") this.accounts.delete(account.aor);
    else if (name === "call.ended") this.calls.delete(call.id);
    else if (name === "call.incoming" || name === "call.changed") this.calls.set(call.id, call);
  }

  #record(name, { seq, call, stats, account, caller_id, text }, time) {
    const { instance, recent, messages, answeredAt } = this.history;
    const key = `${instance}.${seq}`;
    if (name === "message.received") {
      messages.push({ key, time, account: account.aor, caller_id, text, isUnread: true });
    } else if (name === "call.ended") {
      const seconds = call.id in answeredAt ? (time - answeredAt[call.id]) / 1000 : null;
      recent.unshift({ key, time, call: { ...call, headers: {} }, seconds, mos: stats.mos });
      delete answeredAt[call.id];
    } else if (call?.state === "active") {
      answeredAt[call.id] ??= time;
    }
  }
}
