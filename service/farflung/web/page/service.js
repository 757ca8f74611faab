// Talking to the service. Addresses are relative, so the page also works under a proxy's prefix.

const [TOKEN, PINS] = ["farflung.token", "farflung.pins"];

export class NeedsToken extends Error {}

/** The service has no token, and shows nothing without one. The message gives the remedy. */
export class Closed extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

export function keepToken(token) {
  // A header holds bytes, so the token goes as UTF-8.
  sessionStorage.setItem(TOKEN, String.fromCharCode(...new TextEncoder().encode(token)));
}

async function get(path, seconds, options = {}) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(1000 * seconds) });
  if (response.status === 401) throw new NeedsToken();
  if (response.status === 403) throw new Closed(await response.text());
  if (!response.ok && response.status !== 400) throw new Error(`HTTP ${response.status}`);
  return response;
}

export const getPulse = async () => (await get("page/pulse", 5)).json();

/** Pinned points may be too long for an address. */
export async function getSelection(fields) {
  const [path, options] = fields.has("include") ? ["", { method: "POST", body: fields }] : [`?${fields}`];
  return (await get(`page/selection${path}`, 120, options)).json();
}

/** By id, the JSON of each pinned point. They stay with this tab, also over a reload. */
export const keptPins = () => new Map(Object.entries(JSON.parse(sessionStorage.getItem(PINS) ?? "{}")));

export function keepPins(pins) {
  sessionStorage.setItem(PINS, JSON.stringify(Object.fromEntries(pins)));
}

export const getGroups = async (query) => (await get(`groups?${query}`, 30)).json();

/** The [longitude, latitude] of each bundled city. */
export async function getLand() {
  const bytes = new DataView(await (await get("page/land", 30)).arrayBuffer());
  const degrees = (at) => bytes.getInt16(2 * at, true) / 100;
  return Array.from({ length: bytes.byteLength / 4 }, (_, city) => [degrees(2 * city), degrees(2 * city + 1)]);
}

/** Runs `step` again and again while the tab is in sight, one at a time. Returns a way to have the next run now. */
export function repeat(step, seconds) {
  let timer, running, wanted;
  async function run() {
    wanted = true;
    if (running || document.hidden) return;
    clearTimeout(timer);
    [running, wanted] = [true, false];
    try {
      await step();
    } finally {
      running = false;
      timer = setTimeout(run, wanted ? 0 : 1000 * seconds);
    }
  }
  document.addEventListener("visibilitychange", run);
  timer = setTimeout(run);
  return run;
}
