// Markup lives in index.html. Whatever comes from the phone enters the page as text, never as HTML.

import { sentence } from "../words.js";

/** The elements under `root` that have a `data-part`, by that name, and `root` itself. */
export function partsOf(root) {
  const parts = [...root.querySelectorAll("[data-part]")].map((element) => [element.dataset.part, element]);
  return { ...Object.fromEntries(parts), root };
}

export function section(id) {
  return partsOf(document.getElementById(id));
}

export function copyOf(template) {
  return partsOf(document.getElementById(template).content.firstElementChild.cloneNode(true));
}

/** Leaves equal text alone, which keeps a selection and spares a screen reader the repetition. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** An element with no text is hidden. */
export function showText(element, text) {
  setText(element, text || "");
  element.hidden = !text;
}

export function setIcon(svg, name) {
  svg.firstElementChild.setAttribute("href", `#icon-${name}`);
}

/**
 * Returns a function that shows a list of items in `parent`. `build(item)` gives `{root, update?}`.
 * An item keeps its element for as long as its key is listed, and with it the focus and anything typed.
 */
export function keyedList(parent, keyOf, build) {
  const rows = new Map();
  const show = (items) => {
    const keys = new Set(items.map(keyOf));
    const focused = document.activeElement;
    for (const [key, row] of rows) {
      if (keys.has(key)) continue;
      row.root.remove();
      rows.delete(key);
    }
    items.forEach((item, place) => {
      if (!rows.has(keyOf(item))) rows.set(keyOf(item), build(item));
      const row = rows.get(keyOf(item));
      if (parent.children[place] !== row.root) parent.insertBefore(row.root, parent.children[place] ?? null);
      row.update?.(item);
    });
    if (document.activeElement === document.body && parent.contains(focused)) focused.focus();
  };
  return Object.assign(show, { rows });
}

/** Runs `action`, and shows in `place` why it failed. */
export async function attempt(place, action) {
  showText(place, null);
  try {
    await action();
  } catch (error) {
    showText(place, sentence(error.message));
    place.dataset.reason = error.reason ?? "";
  }
}

export function clearErrors(reason) {
  for (const place of document.querySelectorAll(`[data-reason="${reason}"]`)) {
    showText(place, null);
    delete place.dataset.reason;
  }
}

/** A second submission is ignored until the first has its answer, so a double click places one call. */
export function onSubmit(form, errorPlace, action) {
  let isBusy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    await attempt(errorPlace, () => action(event));
    isBusy = false;
  });
}

/** Tells a screen reader. */
export function announce(text, { isUrgent = false } = {}) {
  const line = document.createElement("p");
  line.textContent = text;
  document.getElementById(isUrgent ? "urgent-news" : "news").append(line);
  setTimeout(() => line.remove(), 10000);
}

/** A one-line field joins pasted lines with a space, which would make one number of two. */
export function keepPastedLines(input) {
  input.onpaste = (event) => {
    const lines = event.clipboardData.getData("text").trim().split(/\s*[\r\n]\s*/);
    if (lines.length < 2) return;
    event.preventDefault();
    input.setRangeText(lines.join(" | "), input.selectionStart, input.selectionEnd, "end");
  };
}
