import { keepPastedLines, onSubmit, section, setText, showText } from "./dom.js";
import { accountChoice, fillKeypad } from "./widgets.js";

export function showDialer({ phone, switchboard, sound }) {
  const { form, to, erase, keypad, account, verb, anonymous, error } = section("dialer");
  const edit = (text) => {
    to.value = text;
    to.scrollLeft = to.scrollWidth;
    showText(error, null);
  };
  fillKeypad(keypad, (key) => {
    edit(to.value + key);
    sound.playKey(key);
  });
  erase.onclick = () => edit(to.value.slice(0, -1));
  keepPastedLines(to);
  to.oninput = () => showText(error, null);
  onSubmit(form, error, async () => {
    if (!to.value.trim()) return to.focus();
    if (phone.link === "online" && !account.value) throw new Error("Add an account first");
    await switchboard.dial({ to: to.value, account: account.value, anonymous: anonymous.checked });
    to.value = "";
  });

  const showAccounts = accountChoice(account, phone);
  return () => {
    const isInCall = switchboard.talking.length > 0;
    showAccounts();
    setText(verb, isInCall ? "Add call" : "Call");
    to.placeholder = isInCall ? "Call someone else" : "Address or number";
    // In a call, a second pad would be taken for the one that sends keys.
    keypad.hidden = erase.hidden = isInCall;
  };
}
