// What surrounds the panels: the header, warnings, the window's title and the tabs of a narrow screen.

import { ACCOUNT_STATES, address, isRinging, party } from "../words.js";
import { clearErrors, section, setText, showText } from "./dom.js";

const TITLE = document.title;

function standing({ link, accounts }) {
  if (link !== "online") return link === "offline" ? ["failed", "Offline"] : ["registering", "Connecting…"];
  const all = [...accounts.values()];
  const registered = all.filter(({ state }) => state === "registered").length;
  if (!all.length) return ["unregistered", "No account"];
  if (all.length > 1) {
    const state = all.some((account) => account.state === "failed") ? "failed" : "registered";
    return [registered ? state : all[0].state, `${registered} of ${all.length} registered`];
  }
  const [{ state, aor }] = all;
  return [state, state === "registered" ? address(aor) : ACCOUNT_STATES[state]];
}

/** The first half of a double click on Answer puts another button under the second half. */
function ignoreStrayClicks() {
  let first = null;
  const check = (event) => {
    const button = event.target.closest("#middle button");
    if (event.detail < 2) first = button;
    else if (first && !first.closest(".keypad") && button !== first) event.stopPropagation();
  };
  addEventListener("click", check, true);
}

export function showFrame({ phone, switchboard, sound }) {
  const header = section("header");
  const warnings = section("warnings");
  const tabs = section("tabs");
  const desk = document.getElementById("desk");
  const buttons = [...tabs.root.querySelectorAll("button")];

  for (const button of buttons) {
    button.onclick = () => {
      desk.dataset.tab = button.value;
      for (const other of buttons) other.setAttribute("aria-current", other === button);
      section("calls").ended.hidden = true;
      phone.changed();
      document.getElementById(button.value).scrollIntoView({ block: "nearest" });
    };
  }
  ignoreStrayClicks();
  header.lock.onclick = () => phone.lock();
  warnings.retry.onclick = () => sound.retryMicrophone();
  warnings.dismiss.onclick = () => (warnings.missed.hidden = true);
  phone.on("missed", () => (warnings.missed.hidden = false));
  addEventListener("resize", () => phone.changed());

  return () => {
    const isLocked = ["locked", "refused"].includes(phone.link);
    desk.hidden = tabs.root.hidden = header.session.hidden = warnings.root.hidden = isLocked;

    const [state, text] = standing(phone);
    header.standing.dataset.state = state;
    setText(header.standing, text);

    const ringing = [...phone.calls.values()].find(isRinging);
    const unread = phone.history.messages.filter(({ isUnread }) => isUnread).length;
    showText(tabs.unread, unread && String(unread));
    document.title = ringing ? `Call from ${party(ringing)}` : unread ? `(${unread}) ${TITLE}` : TITLE;

    const isInCall = switchboard.talking.length > 0;
    warnings.offline.hidden = phone.link !== "offline";
    if (phone.link === "online") clearErrors("offline");
    warnings.blocked.hidden = !(sound.isBlocked && (ringing || isInCall));
    warnings.silent.hidden = !sound.problem;
    setText(warnings.silentCause, sound.problem ?? "");
    warnings.microphone.hidden = !sound.microphone.problem;
    setText(warnings.microphoneCause, sound.microphone.problem ?? "");
  };
}
