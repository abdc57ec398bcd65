// What this tab remembers across a reload. Where the browser refuses storage, it remembers nothing.

export function recall(key) {
  try {
    return JSON.parse(sessionStorage.getItem(`sipua.${key}`));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  try {
    sessionStorage.setItem(`sipua.${key}`, JSON.stringify(value));
  } catch {
    // Blocked or full.
  }
}
