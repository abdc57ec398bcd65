import { ACCOUNT_STATES, address, sentence } from "../words.js";
import { attempt, copyOf, keyedList, onSubmit, section, setText, showText } from "./dom.js";

function accountRow(phone, { aor }) {
  const parts = copyOf("account");
  const ask = (method) => attempt(parts.refusal, () => phone.request(method, { account: aor }));
  const listRoute = keyedList(parts.route, String, (hop) => {
    const root = document.createElement("li");
    setText(root, hop.slice(hop.indexOf(" ") + 1));
    return { root };
  });
  setText(parts.address, address(aor));
  parts.register.onclick = () => ask("account.register");
  parts.unregister.onclick = () => ask("account.unregister");
  parts.remove.onclick = () => confirm(`Remove ${address(aor)} and end its calls?`) && ask("account.remove");

  const update = ({ state, error, service_route: route, id_coexist }) => {
    parts.state.dataset.state = state;
    setText(parts.state, ACCOUNT_STATES[state]);
    const retry = error?.retry_in ? ` It tries again within ${Math.ceil(error.retry_in)} s.` : "";
    showText(parts.error, error && sentence(error.message) + retry);
    parts.facts.hidden = state !== "registered";
    listRoute(route.map((hop, place) => `${place} ${hop}`));
    parts.noRoute.hidden = route.length > 0;
    setText(parts.vouches, id_coexist ? "Checked by the domain (id-coexist)" : "No id-coexist from the domain");
    setText(parts.register, { registered: "Refresh", failed: "Try again" }[state] ?? "Register");
    parts.unregister.hidden = state === "unregistered";
  };
  return { root: parts.root, update };
}

export function showAccounts({ phone }) {
  const { list, empty, add } = section("accounts");
  const dialog = section("new-account");
  const show = keyedList(list, (account) => account.aor, (account) => accountRow(phone, account));

  add.onclick = () => dialog.root.showModal();
  dialog.cancel.onclick = () => dialog.root.close();
  dialog.root.onclose = () => {
    dialog.form.reset();
    showText(dialog.error, null);
  };
  onSubmit(dialog.form, dialog.error, async () => {
    const settings = {};
    for (const [key, value] of new FormData(dialog.form)) {
      const text = key === "password" ? value : value.trim();
      const needsScheme = ["aor", "proxy"].includes(key) && !/^sips?:/i.test(text);
      if (text) settings[key] = needsScheme ? `sip:${text}` : text;
    }
    await phone.request("account.add", settings);
    dialog.root.close();
  });

  return () => {
    show([...phone.accounts.values()]);
    empty.hidden = phone.accounts.size > 0 || phone.link !== "online";
  };
}
