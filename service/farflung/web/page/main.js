// Two loops: the pulse, which is cheap and tells whether the service is there, and the selection.

import { Controls } from "./controls.js";
import { find, notify, write } from "./dom.js";
import { showFigures, showOutliers, showPulse, showQuotas } from "./figures.js";
import { clock, counted } from "./format.js";
import { Picker } from "./picker.js";
import { Picture } from "./picture.js";
import { Question } from "./question.js";
import { Closed, NeedsToken, getPulse, getSelection, hasToken, keepPins, keepToken, keptPins, repeat } from "./service.js";
import { fitLayout, showTable } from "./table.js";

const STATES = {
  live: "Live",
  "waiting-for-kafka": "Waiting for Kafka",
  "waiting-for-registry": "Waiting for the registry",
  starting: "Not ready",
  lost: "No connection",
  locked: "Locked",
  closed: "Closed",
};
const NO_KAFKA =
  "The service cannot reach Kafka. The selection may be out of date, and the lag is unknown. The service's log says why.";
const NO_REGISTRY =
  "The service gets no schema from the registry, so newer messages wait. The service's log says why.";
const NO_SELECTION = {
  rows: [],
  quotas: [],
  outliers: [],
  pins: {},
  refused: [],
  seen: null,
  layout: "plane",
  dots: { ids: [], labels: [], places: [] },
};
const OLD_SECONDS = 10;

const question = new Question();
const controls = new Controls(question);
const picker = new Picker(question);
const picture = new Picture(question);
let pulse;
let labels = new Map();
let shown; // the question whose answer is on the screen
let isPointing = false;
let tokensTried = 0;

const refreshPulse = repeat(takePulse, 1);
const refreshSelection = repeat(takeSelection, 2);

question.addEventListener("change", () => {
  find("main").ariaBusy = true;
  controls.showSteering(labels);
  controls.showRefused([]);
  refreshSelection();
});

find("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(find("#token").value.trim());
  tokensTried++;
  event.target.reset();
  refreshPulse();
});

// The second click of a double click would hit whatever the first has moved under the pointer.
find("main").addEventListener(
  "click",
  (event) => event.detail > 1 && event.target.closest("#picture, #steering, tbody") && event.stopPropagation(),
  { capture: true },
);
find("tbody").addEventListener("pointerenter", () => (isPointing = true));
find("tbody").addEventListener("pointerleave", () => ((isPointing = false), refreshSelection()));
addEventListener("resize", () => (find("main").classList.remove("wordy"), fitLayout()));
find("#start-over").addEventListener("click", () => (question.clear(), location.reload()));

async function takePulse() {
  const tried = tokensTried;
  try {
    pulse = await getPulse();
  } catch (error) {
    if (error instanceof NeedsToken) {
      notify("#refused", hasToken() && `The service refused that token${tried > 1 ? ` too (${tried} tried)` : ""}.`);
      return enter("locked");
    }
    if (error instanceof Closed) return enter("closed", error.message);
    const since = pulse ? ` What you see is from ${clock(pulse.time)}.` : "";
    return enter("lost", `Lost the service.${since} Trying again every second.`);
  }
  const { service, not_ready: reason } = pulse;
  const quotas = service.matroid === "uniform" ? "no quotas" : service.matroid === "intersection" ? "quotas on fields" : `${service.matroid} matroid`;
  write("#problem", `Up to ${counted(service.k, "point")} · ${service.metric} distance · ${quotas}`);
  write("#version", `farflung ${service.version}`);
  controls.fitTo(service);
  picker.fitTo(service);
  showPulse(pulse);
  if (reason) enter("starting", `The service is not ready: ${reason}.`);
  else if (!pulse.broker_reachable) enter("waiting-for-kafka", NO_KAFKA);
  else if (pulse.waits_for_registry) enter("waiting-for-registry", NO_REGISTRY);
  else enter("live");
}

function enter(state, outage) {
  const [isNew, isLocked] = [state !== document.body.dataset.state, state === "locked"];
  document.body.dataset.state = state;
  write("#state", STATES[state]);
  notify("#outage", outage);
  find("main").hidden = isLocked || !pulse;
  find("#sign-in").hidden = !isLocked;
  if (isNew && isLocked) find("#token").focus();
  if (isNew) refreshSelection();
}

async function takeSelection() {
  if (!/^(live|waiting)/.test(document.body.dataset.state)) return; // a service that waits still answers
  const [asked, pins] = [question.query, keptPins()];
  const request = question.request(pulse.service.fields, pins);
  const answer = await getSelection(request).catch(() => undefined); // if the service is gone, the pulse says so
  if (asked !== question.query) return;
  if (!answer) return notify("#message", "The service gave no selection just now. Asking again.");
  // Rows must not move under a pointer that is on its way to a button.
  if (isPointing && asked === shown) return write("#count", "held still while you point at it");
  shown = asked;

  const selection = { ...NO_SELECTION, ...answer };
  const { rows, dots, time, message, seen } = selection;
  const age = pulse.time - time > OLD_SECONDS ? `, as of ${clock(time)}` : "";
  labels = new Map(dots.ids.map((id, at) => [id, dots.labels[at]]));
  keepPins([...pins, ...Object.entries(selection.pins)].filter(([id]) => question.ids("include").includes(id)));
  find("#start-over").hidden = selection.status !== "error" || !asked;
  notify("#message", seen === 0 && !question.get("where") ? null : message);
  write("#count", rows.length ? counted(rows.length, "point") + age : "");
  controls.showSteering(labels);
  controls.showRefused(selection.refused);
  showFigures(selection, pulse);
  showTable(rows, question);
  showQuotas(selection, pulse.service);
  showOutliers(selection, pulse);
  await picture.show(selection);
  find("main").ariaBusy = asked !== question.query;
}
