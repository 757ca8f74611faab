// The row of figures, the quotas, the rejects and the outliers.

import { MEANINGS } from "./controls.js";
import { element, fill, find, showList, write } from "./dom.js";
import { clock, counted, measure, whole } from "./format.js";

const TREND_PULSES = 60;
const RATE_PULSES = 3;
const UNKNOWN = "Not known without an answer.";

let pulses = [];

export function showPulse(pulse) {
  const last = pulses.at(-1);
  const continues = last && pulse.accepted >= last.accepted && pulse.time > last.time && pulse.time < last.time + 15;
  pulses = continues ? pulses.slice(1 - TREND_PULSES) : [];
  const since = pulses.at(-RATE_PULSES) ?? pulses[0];
  const rate = since && (pulse.accepted - since.accepted) / (pulse.time - since.time);
  pulses.push({ ...pulse, rate });

  write("#rate", since ? (rate < 10 ? measure(Math.round(10 * rate) / 10) : whole(rate)) : "–");
  write("#intake", `${whole(pulse.accepted)} accepted${pulse.deleted ? `, ${whole(pulse.deleted)} deleted` : ""}`);
  write("#lag", pulse.lag === null ? "–" : whole(pulse.lag));
  write("#partitions", pulse.partitions ? `on ${counted(pulse.partitions, "partition")}` : "on no partition");
  showTrend("#rate-trend", pulses.map((one) => one.rate).filter((one) => one !== undefined));
  showTrend("#lag-trend", pulse.lag === null ? [] : pulses.map((one) => one.lag).filter((one) => one !== null));
  showRejects(pulse);
}

function showTrend(selector, values) {
  const top = Math.max(1, ...values);
  const line = values.map((value, at) => `${(100 * at) / Math.max(1, values.length - 1)},${10 - (10 * value) / top}`);
  find(`${selector} polyline`).setAttribute("points", line.join(" "));
  find(`${selector} polygon`).setAttribute("points", ["0,10", ...line, "100,10"].join(" "));
}

function showRejects({ rejected, rejects }) {
  write("#rejects-note", rejected ? `${whole(rejected)} in all` : "");
  showList(find("#rejects ul"), rejects, ({ time, partition, offset, reason }) => {
    const origin = element("p", { className: "note" }, `${clock(time)} · partition ${partition}, offset ${offset}`);
    return element("li", {}, element("p", {}, reason), origin);
  });
}

export function showOutliers({ outliers, seen }, { service, outliers: count }) {
  find("#outliers").hidden = !service.outliers;
  write("#outliers-note", count ? `${whole(count)} in all` : "");
  write("#outliers .nothing", seen === null ? UNKNOWN : "No point has been left out lately.");
  showList(find("#outliers ul"), outliers, ({ id, label }) =>
    element("li", {}, element("bdi", {}, id), " ", element("bdi", { className: "note" }, label)),
  );
}

export function showFigures(selection, { service, wear, replaying, rebuilds }) {
  const { objective, value, upper_bound: upper, lower_bound: lower, value_exact: exact, rows, seen, kept } = selection;
  const unit = service.metric === "haversine" ? " km" : "";
  const represents = rows.some(({ count }) => count !== null);
  const [measured, bound] = [rows.length > 1 || represents, upper ?? lower];
  const name = represents ? "Distance" : "Diversity";
  write("#value-name", objective ? `${name}: ${MEANINGS[objective] ?? objective}` : name);
  write("#value", measured ? `${exact ? "" : "≈ "}${measure(value)}${unit}` : "–");
  write("#bound", measured && bound ? `${represents ? "lower" : "upper"} bound ${measure(bound)}${unit}` : "");
  const judge = represents ? verdictFromBelow : verdict;
  write("#verdict", measured ? judge(selection) : seen === null ? "" : "Needs a selection of two or more");
  fill(find("#share"), measured && bound ? Math.min(value / bound, bound / value) : 0);

  write("#kept", seen === null ? "–" : whole(kept));
  const worn = wear >= 0.01 && `${whole(100 * wear)}% worn by changes`;
  const healed = replaying ? "healing now" : rebuilds && `healed ${counted(rebuilds, "time")}`;
  write("#seen", [seen !== null && `of ${whole(seen)} seen`, worn, healed].filter(Boolean).join("; "));
  fill(find("#kept-share"), kept / seen);
}

function verdict({ value, upper_bound: bound, value_exact: exact }) {
  if (!exact) return "An estimate, perhaps a little high";
  if (bound === null) return "No upper bound is known";
  if (value >= bound * (1 - 1e-8)) return "Proven to be the best possible";
  return `Proven to be at least ${Math.floor((100 * value) / bound)}% of the best possible`;
}

function verdictFromBelow({ value, lower_bound: bound, value_exact: exact }) {
  if (!exact) return "An estimate from a sample, as are the shares";
  if (bound !== null && value <= bound * (1 + 1e-8)) return "Proven to be the best possible";
  return bound ? `Proven to be at most ${Math.ceil(100 * (value / bound - 1))}% above the best` : "No lower bound is known";
}

export function showQuotas({ quotas, rows, seen }, { matroid }) {
  const [list, capped] = [find("#quotas ul"), quotas.filter(({ cap }) => cap !== null)];
  const full = capped.filter(({ used, cap }) => used >= cap).length;
  write("#quotas-note", capped.length ? `${whole(full)} full` : "");
  const unused = seen === null ? UNKNOWN : "No quota is in use.";
  write("#quotas .nothing", matroid === "uniform" ? "This service has no quotas." : unused);
  const widest = Math.max(0, ...quotas.map((quota) => quota.name.length + use(quota).length));
  list.style.setProperty("--quota-width", `${Math.min(widest + 2, 24)}ch`);
  const shares = quotas.map((quota) => ({ ...quota, share: quota.used / (quota.cap ?? (quota.minimum || rows.length)) }));
  showList(list, shares, (quota) => {
    const meter = element("div", { className: `meter ${quota.used === quota.cap ? "" : "quiet"}` });
    meter.append(fill(element("i"), quota.share));
    const item = element("li", { className: quota.used < quota.minimum ? "unmet" : "" });
    item.append(element("bdi", { title: quota.name }, quota.name), element("span", {}, use(quota)), meter);
    return item;
  });
}

const use = ({ used, cap, minimum }) => `${used}${cap === null ? "" : `/${cap}`}${minimum ? `, at least ${minimum}` : ""}`;
