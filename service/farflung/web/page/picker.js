// The choice of a group: a combobox that asks the service, since there may be too many groups to send.

import { element, find } from "./dom.js";
import { counted, whole } from "./format.js";
import { getGroups } from "./service.js";

const SHOWN = 30;

const nameOf = (group) => Object.values(group).join(" · ");

export class Picker {
  #question;
  #input = find("#group");
  #list = find("#groups");
  #options = [];
  #active = -1;
  #searches = 0;

  constructor(question) {
    this.#question = question;
    this.#close();
    this.#input.addEventListener("focus", () => (this.#input.select(), this.#search("")));
    this.#input.addEventListener("input", () => this.#search(this.#input.value));
    this.#input.addEventListener("blur", () => this.#close());
    this.#input.addEventListener("keydown", (event) => this.#press(event));
    this.#list.addEventListener("mousedown", (event) => event.preventDefault()); // or the input would lose the focus first
  }

  fitTo({ group_by: fields }) {
    find("#picker").hidden = !fields.length;
  }

  async #search(text) {
    const search = ++this.#searches;
    const found = await getGroups(new URLSearchParams({ search: text, limit: SHOWN })).catch(() => undefined);
    if (search !== this.#searches || !found?.groups) return;
    this.#options = found.groups.map(({ group, seen }) => ({ group, label: nameOf(group), note: counted(seen, "point") }));
    if (!text.trim()) this.#options.unshift({ group: null, label: "All groups", note: whole(found.total) });
    const items = this.#options.map((option, at) => {
      const item = element("li", { id: `group-${at}`, role: "option", onclick: () => this.#choose(option) });
      item.append(element("bdi", {}, option.label), element("span", { className: "note" }, option.note));
      return item;
    });
    const more = found.total - found.groups.length;
    const note = more ? `${whole(more)} more. Type to narrow them down.` : items.length ? "" : "No group matches.";
    if (note) items.push(element("li", { role: "option", ariaDisabled: true, className: "note" }, note));
    this.#list.replaceChildren(...items);
    this.#list.hidden = false;
    this.#input.ariaExpanded = true;
    this.#activate(0);
  }

  #press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && this.#list.hidden) this.#search("");
    else if (step) this.#activate((this.#active + step + this.#options.length) % this.#options.length);
    else if (event.key === "Enter" && this.#options[this.#active]) this.#choose(this.#options[this.#active]);
    else if (event.key === "Escape") this.#close();
    else return;
    event.preventDefault();
  }

  #activate(at) {
    this.#active = at;
    this.#options.forEach((_, place) => (this.#list.children[place].ariaSelected = place === at));
    if (!this.#options[at]) return;
    this.#input.setAttribute("aria-activedescendant", `group-${at}`);
    this.#list.children[at].scrollIntoView({ block: "nearest" });
  }

  #choose({ group }) {
    this.#question.set("where", group && JSON.stringify(group));
    this.#close();
    this.#input.select();
  }

  /** The input shows the filter in force, which the address may also have given by hand. */
  #close() {
    this.#searches++;
    this.#options = [];
    this.#list.hidden = true;
    this.#input.ariaExpanded = false;
    this.#input.removeAttribute("aria-activedescendant");
    const where = this.#question.get("where") ?? "";
    try {
      this.#input.value = nameOf(JSON.parse(where));
    } catch {
      this.#input.value = where;
    }
  }
}
