// What this tab asks for. It lives in the address, with the fields of /solution, so it can be reloaded and shared.

const OPPOSITE = { include: "exclude", exclude: "include" };

export class Question extends EventTarget {
  #fields = new URLSearchParams(location.search);

  get query() {
    return this.#fields.toString();
  }

  /**
   * For the service: only the fields that it knows, since a link may have gained others on its way. A pinned point goes
   * whole, as `pins` has its JSON, so that the pin outlasts the point's place in the summary.
   */
  request(known, pins) {
    const fields = new URLSearchParams([...this.#fields].filter(([name]) => known.includes(name) && name !== "include"));
    for (const entry of this.#entries("include")) {
      fields.append("include", pins.get(idOf(entry)) ?? JSON.stringify([entry]));
    }
    return fields;
  }

  clear() {
    this.#fields = new URLSearchParams();
    this.#changed();
  }

  get(name) {
    return this.#fields.get(name);
  }

  set(name, value) {
    if (value === null) this.#fields.delete(name);
    else this.#fields.set(name, value);
    this.#changed();
  }

  /** The ids on the list `include` or `exclude`. */
  ids(list) {
    return this.#entries(list).map(idOf);
  }

  /** Puts an id on a list or takes it off. It is never on both. */
  steer(list, id, on = !this.ids(list).includes(id)) {
    const isOther = (entry) => idOf(entry) !== id;
    const [entries, opposite] = [this.#entries(list), OPPOSITE[list]];
    if (!on) this.#store(list, entries.filter(isOther));
    else if (entries.every(isOther)) this.#store(list, [...entries, id]);
    this.#store(opposite, this.#entries(opposite).filter(isOther));
    this.#changed();
  }

  #entries(list) {
    return this.#fields.getAll(list).flatMap((text) => entriesOf(text.trim()));
  }

  #store(list, entries) {
    if (entries.length) this.#fields.set(list, JSON.stringify(entries));
    else this.#fields.delete(list);
  }

  #changed() {
    history.replaceState(null, "", this.query ? `?${this.query}` : location.pathname);
    this.dispatchEvent(new Event("change"));
  }
}

/** Ids and whole points, in JSON or with commas, as messages/typed.py reads them. */
function entriesOf(text) {
  if (!/^[[{]/.test(text)) return text.split(",").map((id) => id.trim()).filter(Boolean);
  try {
    return [JSON.parse(text, keepDigits)].flat();
  } catch {
    return [text]; // it is taken for an id, and can be taken off like one
  }
}

/** A whole number that JavaScript would round stays text. To the service, 7 and "7" are the same id. */
function keepDigits(_, value, { source = "" } = {}) {
  return /^-?\d+$/.test(source) && !Number.isSafeInteger(value) ? source : value;
}

const idOf = (entry) => String(entry?.id ?? entry);
