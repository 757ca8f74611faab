// k, the objective, ranking, and the pins and bans.

import { element, find, showList } from "./dom.js";

export const MEANINGS = {
  min: "the closest pair",
  sum: "all pairwise distances",
  star: "distances from the most central point",
  tree: "the minimum spanning tree",
  cycle: "the shortest round trip",
  bipartition: "the lightest cut into halves",
  medoids: "the mean, to the nearest pick",
  center: "the largest, to the nearest pick",
  energy: "between the picks' distribution and the points'",
};

export class Controls {
  #question;
  #fittedTo;
  #labels = new Map();
  #inSight = new Map();

  constructor(question) {
    this.#question = question;
    const [number, slider] = [find("#k"), find("#k-slider")];
    slider.addEventListener("input", () => (number.value = slider.value));
    slider.addEventListener("change", () => question.set("k", slider.value));
    number.addEventListener("change", () => {
      if (!number.reportValidity()) return;
      slider.value = number.value;
      question.set("k", number.valueAsNumber);
    });
    find("#objectives").addEventListener("change", ({ target }) => question.set("objective", target.value));
    find("#ranked").checked = /^(1|t|true|y|yes|on)$/i.test(question.get("ranked"));
    find("#ranked").addEventListener("change", ({ target }) => question.set("ranked", target.checked));
    find("#by-id").addEventListener("submit", (event) => {
      event.preventDefault();
      const typed = find("#id").value; // a paste often brings a space along, which few ids really have
      const id = this.#inSight.has(typed) ? typed : typed.trim();
      if (id) question.steer(event.submitter.value, id, true);
      event.target.reset();
    });
  }

  /** A service that comes back may have other settings. */
  fitTo(service) {
    if (JSON.stringify(service) === this.#fittedTo) return;
    this.#fittedTo = JSON.stringify(service);
    for (const input of [find("#k"), find("#k-slider")]) {
      Object.assign(input, { max: service.k, value: this.#question.get("k") ?? service.k });
    }
    const current = this.#question.get("objective") ?? service.objective;
    const choice = (value) => {
      const radio = element("input", { type: "radio", name: "objective", value, checked: value === current });
      return element("label", { title: `Judge by ${MEANINGS[value] ?? value}` }, radio, value);
    };
    find("#objectives").replaceChildren(...service.objectives.map(choice));
  }

  /** `labels` names the points now in sight. A banned point keeps its name after it has left. */
  showSteering(labels) {
    this.#inSight = labels;
    const steered = ["include", "exclude"].flatMap((list) => this.#question.ids(list).map((id) => ({ list, id })));
    this.#labels = new Map(steered.map(({ id }) => [id, labels.get(id) || this.#labels.get(id) || id]));
    const chips = steered.map((chip) => ({ ...chip, label: this.#labels.get(chip.id) }));
    showList(find("#steering"), chips, ({ list, id, label }) => {
      const [state, undo] = list === "include" ? ["Pinned", "Unpin"] : ["Banned", "Unban"];
      const onclick = () => this.#question.steer(list, id, false);
      const button = element("button", { ariaLabel: `${undo} ${label}`, title: `${undo} ${id}`, onclick });
      button.append(state, element("bdi", {}, label));
      const chip = element("li", { className: list }, button);
      chip.dataset.id = id;
      return chip;
    });
  }

  /** The pins that the selection goes without, each as its id and the reason. */
  showRefused(refused) {
    const pins = refused.map(([id, reason]) => ({ id, reason, label: this.#labels.get(id) ?? id }));
    showList(find("#unheld"), pins, ({ id, reason, label }) => {
      const unpin = element("button", { onclick: () => this.#question.steer("include", id, false) }, "Unpin");
      return element("li", { className: "notice" }, element("bdi", {}, label), ` is left out: ${reason}. `, unpin);
    });
  }
}
