// The selection as a table.

import { element, find, showList } from "./dom.js";
import { measure } from "./format.js";

const MOST_FIELDS = 6;
const TALL_ROW = 40; // pixels, which are more than two lines
const LONG_CHARACTERS = 160; // of a text that is shown whole only on request

export function showTable(rows, question) {
  const [columns, pinned] = [columnsOf(rows), new Set(question.ids("include"))];
  const heading = (className, ...content) => element("th", { scope: "col", className }, ...content);
  showList(find("thead"), [columns.map(({ name, kind }) => [kind, name])], (headings) => {
    const steer = heading("", element("span", { className: "unseen" }, "Pin or ban"));
    return element("tr", {}, heading("", "#"), ...headings.map((one) => heading(...one)), steer);
  });
  const lines = rows.map(({ id, label }, at) => ({
    id,
    name: label || id,
    number: at + 1,
    pinned: pinned.has(id),
    cells: columns.map(({ kind, name, texts }) => ({ kind, name, text: texts[at] })),
  }));
  showList(find("tbody"), lines, (line) => makeRow(line, question));
  fitLayout();
}

/** A table that does not fit beside the picture goes below it. It stays there, so that no refresh moves it back and forth. */
export function fitLayout() {
  const [box, body] = [find("#selection .scroll"), find("tbody")];
  const hasTallRows = body.offsetHeight > TALL_ROW * body.children.length;
  if (box.scrollWidth > box.clientWidth || hasTallRows) find("main").classList.add("wordy");
}

function columnsOf(rows) {
  const column = (name, read) => {
    const texts = rows.map((row) => read(row) ?? "");
    const isNumeric = texts.every((text) => /^(-?[\d,.]+(e[-+]?\d+)?)?$/.test(text));
    return { name, texts, kind: isNumeric ? "numeric" : "" };
  };
  const names = [...new Set(rows.flatMap(({ fields }) => fields.map(([name]) => name)))].slice(0, MOST_FIELDS);
  const [first, ...rest] = names.map((name) => column(name, ({ fields }) => new Map(fields).get(name)));
  const [score, gap] = ["score", "gap"].map((name) => column(name, (row) => shown(row[name])));
  const total = rows.reduce((sum, { count }) => sum + (count ?? 0), 0);
  return [
    { ...column("id", ({ id }) => id), kind: rows.every(({ label }) => label) ? "id" : "id only" },
    first,
    { ...column("share", ({ count }) => (total ? `${((100 * count) / total).toFixed(1)}%` : "")), kind: "numeric" },
    { ...column("category", categoriesOf), kind: "category" },
    { ...gap, kind: "numeric gap" },
    ...[score, ...rest].map((one) => ({ ...one, kind: `${one.kind} minor` })),
  ].filter((one) => one?.texts.some(Boolean));
}

const shown = (number) => (number === null ? "" : measure(number));

function categoriesOf({ categories, assigned }) {
  const others = categories.filter((name) => name !== assigned).join(", ");
  return assigned && others ? `${assigned} (also ${others})` : (assigned ?? others);
}

function makeCell({ kind, name, text }) {
  const content = element("bdi", {}, text);
  const cell = element("td", { className: kind }, content);
  cell.dataset.name = name;
  if (text.length > LONG_CHARACTERS) {
    const [start, more] = [`${text.slice(0, LONG_CHARACTERS)}… `, element("button", { className: "more" })];
    const show = (isWhole) => {
      content.textContent = isWhole ? `${text} ` : start;
      Object.assign(more, { textContent: isWhole ? "Less" : "More", ariaExpanded: isWhole, onclick: () => show(!isWhole) });
    };
    show(false);
    cell.append(more);
  }
  return cell;
}

function makeRow({ id, name, number, pinned, cells }, question) {
  const button = (verb, list, more) =>
    element("button", { ariaLabel: `${verb} ${name}`, onclick: () => question.steer(list, id), ...more }, verb);
  const row = element(
    "tr",
    { className: pinned ? "pinned" : "" },
    element("td", {}, element("span", { className: "number" }, number)),
    ...cells.map(makeCell),
    element("td", {}, button("Pin", "include", { ariaPressed: pinned }), button("Ban", "exclude")),
  );
  row.dataset.id = id;
  return row;
}
