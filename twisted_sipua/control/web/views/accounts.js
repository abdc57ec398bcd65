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

/** As typed: the phone reads these as it reads its config file. */
function typedInto(form) {
  return [...new FormData(form)].filter(([key, value]) => (key === "password" ? value : value.trim()));
}

/** The password stays off the screen. A JSON string is a TOML string too. */
function asConfig(entries) {
  const line = ([key, value]) =>
    key === "password" ? 'password_env = "SIPUA_PASSWORD"' : `${key} = ${JSON.stringify(value.trim())}`;
  return ["[[account]]", ...entries.map(line)].join("\n");
}

export function showAccounts({ phone }) {
  const { list, empty, add } = section("accounts");
  const dialog = section("new-account");
  const show = keyedList(list, (account) => account.aor, (account) => accountRow(phone, account));

  dialog.form.oninput = () => setText(dialog.config, asConfig(typedInto(dialog.form)));
  add.onclick = () => {
    dialog.form.oninput();
    dialog.root.showModal();
  };
  dialog.cancel.onclick = () => dialog.root.close();
  dialog.root.onclose = () => {
    dialog.form.reset();
    showText(dialog.error, null);
  };
  onSubmit(dialog.form, dialog.error, async () => {
    await phone.request("account.add", Object.fromEntries(typedInto(dialog.form)));
    dialog.root.close();
  });

  return () => {
    show([...phone.accounts.values()]);
    empty.hidden = phone.accounts.size > 0 || phone.link !== "online";
  };
}
