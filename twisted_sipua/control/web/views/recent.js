import { duration, ending, party, timeOfDay, wayBack } from "../words.js";
import { attempt, copyOf, keyedList, section, setIcon, setText } from "./dom.js";
import { showIdentity } from "./widgets.js";

export function showRecent({ phone, switchboard }) {
  const { list, empty, error } = section("recent");
  const show = keyedList(list, (entry) => entry.key, (entry) => {
    const { call, seconds, mos, time } = entry;
    const parts = copyOf("recent-call");
    const { text, isFailure } = ending(entry);
    const figures = seconds === null ? [] : [duration(seconds), mos && `MOS ${mos.toFixed(1)}`];
    const isIncoming = call.direction === "incoming";
    const to = isIncoming ? wayBack(call.caller_id) : call.remote;

    showIdentity(parts.identity, isIncoming ? call.caller_id : null, call.remote);
    setIcon(parts.direction, call.direction);
    parts.direction.setAttribute("aria-label", call.direction);
    parts.root.classList.toggle("bad", isFailure);
    setText(parts.outcome, [text, ...figures].filter(Boolean).join(" · "));
    setText(parts.time, timeOfDay(time));
    parts.again.disabled = !to;
    parts.again.setAttribute("aria-label", `Call ${party(isIncoming ? call : { remote: call.remote })}`);
    parts.again.onclick = () => attempt(error, () => switchboard.dial({ to, account: call.account }));
    return parts;
  });

  return () => {
    show(phone.history.recent);
    empty.hidden = phone.history.recent.length > 0;
  };
}
