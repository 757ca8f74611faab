// The choice of a group: a combobox that asks the service, since there may be too many groups to send.

import { element, find } from "./dom.js";
import { counted, whole } from "./format.js";
import { getGroups } from "./service.js";

const SHOWN = 30;
const SEPARATOR = " · ";

const nameOf = (group) => Object.values(group).join(SEPARATOR);

export class Picker {
  #question;
  #input = find("#group");
  #list = find("#groups");
  #options = [];
  #active = -1;
  #searches = 0;
  #searching;

  constructor(question) {
    this.#question = question;
    this.#close();
    this.#input.addEventListener("focus", () => (this.#input.select(), this.#search("")));
    this.#input.addEventListener("click", () => this.#list.hidden && this.#search(""));
    this.#input.addEventListener("input", ({ inputType }) => {
      if (!inputType && !this.#input.value) this.#choose({ group: null }); // the field's own cross, and no key
      else this.#search(this.#input.value.replaceAll(SEPARATOR.trim(), " "));
    });
    this.#input.addEventListener("blur", () => this.#close());
    this.#input.addEventListener("keydown", (event) => this.#press(event));
    this.#list.addEventListener("mousedown", (event) => event.preventDefault()); // or the input would lose the focus first
  }

  fitTo({ group_by: fields }) {
    find("#picker").hidden = !fields.length;
  }

  #search(text) {
    this.#searching = this.#find(text, ++this.#searches);
  }

  async #find(text, search) {
    const found = await getGroups(new URLSearchParams({ search: text, limit: SHOWN })).catch(() => undefined);
    if (search !== this.#searches) return;
    if (!found?.groups) return this.#hide();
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
    else if (event.key === "Enter") this.#chooseActive();
    else if (event.key === "Escape") this.#close();
    else return;
    event.preventDefault();
  }

  /** The list on the screen may still be that of an earlier text. */
  async #chooseActive() {
    const search = this.#searches;
    await this.#searching;
    if (search === this.#searches && this.#options[this.#active]) this.#choose(this.#options[this.#active]);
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

  #hide() {
    this.#searches++;
    this.#options = [];
    this.#list.hidden = true;
    this.#input.ariaExpanded = false;
    this.#input.removeAttribute("aria-activedescendant");
  }

  /** The input shows the filter in force, which the address may also have given by hand. */
  #close() {
    this.#hide();
    const where = this.#question.get("where") ?? "";
    try {
      this.#input.value = nameOf(JSON.parse(where));
    } catch {
      this.#input.value = where;
    }
  }
}
