import { address, identity, markOf, refusal, sentence, timeOfDay, wayBack } from "../words.js";
import { announce, copyOf, keepPastedLines, keyedList, section, setText } from "./dom.js";
import { accountChoice, showIdentity } from "./widgets.js";

const SENDING = "Sending…";

export function showMessages({ phone }) {
  const { root, list, empty, form, to, text, account } = section("messages");
  const showAccounts = accountChoice(account, phone);
  for (const message of phone.history.messages) {
    if (message.outcome === SENDING) message.outcome = "The page was reloaded before the answer came";
  }

  async function send(message) {
    Object.assign(message, { outcome: SENDING, hasFailed: false });
    phone.save();
    try {
      const { to, text, account } = message;
      const { status } = await phone.request("message.send", { to, text, account });
      message.hasFailed = status >= 300;
      // RFC 3428 section 4: a 202 says only that a server has taken the message.
      const success = status === 202 ? "Accepted for delivery" : "Delivered";
      message.outcome = message.hasFailed ? `Not delivered: ${refusal(status).toLowerCase()} (${status})` : success;
    } catch (error) {
      Object.assign(message, { outcome: sentence(error.message), hasFailed: true });
    }
    announce(message.outcome);
    phone.save();
  }

  function received(message) {
    const parts = copyOf("received-message");
    const sender = message.caller_id;
    showIdentity(parts.identity, sender);
    parts.reply.hidden = !wayBack(sender);
    parts.reply.onclick = () => {
      to.value = wayBack(sender);
      if (phone.accounts.has(message.account)) account.value = message.account;
      text.focus();
    };
    return parts;
  }

  function sent(message) {
    const parts = copyOf("sent-message");
    setText(parts.to, address(message.to));
    parts.retry.onclick = () => send(message);
    const update = ({ outcome, hasFailed }) => {
      setText(parts.outcome, outcome);
      parts.root.classList.toggle("bad", hasFailed);
      parts.retry.hidden = !hasFailed;
    };
    return { ...parts, update };
  }

  const show = keyedList(list, (message) => message.key, (message) => {
    const row = message.caller_id ? received(message) : sent(message);
    setText(row.text, message.text);
    setText(row.time, timeOfDay(message.time));
    return row;
  });

  keepPastedLines(to);
  form.onsubmit = (event) => {
    event.preventDefault();
    if (!text.value.trim()) return;
    const time = Date.now();
    const key = `${time}.${Math.random()}`;
    const message = { key, time, to: to.value.trim(), text: text.value, account: account.value || null };
    phone.history.messages.push(message);
    text.value = "";
    send(message);
  };
  text.onkeydown = (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    form.requestSubmit();
  };
  phone.on("message.received", ({ caller_id, text }) =>
    announce(`Message from ${identity(caller_id)}, ${markOf(caller_id)}: ${text.slice(0, 200)}`),
  );
  document.addEventListener("visibilitychange", () => phone.changed());

  let newestSeen = null;
  return () => {
    const { messages } = phone.history;
    showAccounts();
    show(messages);
    empty.hidden = messages.length > 0;
    list.hidden = !messages.length;
    if (document.hidden || !root.getClientRects().length || newestSeen === messages.at(-1)) return;
    newestSeen = messages.at(-1);
    list.scrollTop = list.scrollHeight;
    for (const message of messages) message.isUnread = false;
    phone.save();
  };
}
