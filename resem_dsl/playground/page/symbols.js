// A slider and a number box for each of the design's symbols, and the formula's value at them.

import { assigned, byId, element, figure } from "./dom.js";

const LARGEST = 1e15;
let sliders = [];
let moved = () => {};

// The values that the user has set, by name. The server starts any other symbol where it sees fit.
export const chosen = new Map();

export const onMove = (listener) => (moved = listener);

export const thresholds = () => sliders.filter((x) => x.kind === "threshold").map((x) => [x.name, x.value]);

export function choose(name, value) {
  if (Number.isFinite(value)) chosen.set(name, Math.min(Math.max(value, -LARGEST), LARGEST));
}

const atChosen = (x) => (x.stops.length && chosen.has(x.name) ? { ...x, value: chosen.get(x.name) } : x);

// Sets some symbols, and holds the others where they are.
export function set(pairs) {
  for (const { name, value } of sliders) if (!chosen.has(name)) choose(name, value);
  for (const [name, value] of pairs) choose(name, value);
  sliders = sliders.map(atChosen);
  sliders.forEach(update);
  moved();
}

export function hide() {
  byId("symbolic").hidden = true;
}

// The controls are rebuilt only if the symbols differ, so that a slider stays under the hand.
export function showSliders(found) {
  const names = (all) => JSON.stringify(all.map((x) => x.name));
  if (names(found) !== names(sliders)) byId("symbol-sliders").replaceChildren(...found.map(control));
  sliders = found.map(atChosen);
  sliders.forEach(update);
  for (const name of chosen.keys()) if (!found.some((x) => x.name === name)) chosen.delete(name);
  byId("symbolic").hidden = !found.length;
  byId("cost").placeholder = found.filter((x) => x.kind === "count").map((x) => `10*${x.name}`).join(" + ");
}

function control({ name }, at) {
  const range = element("input", { type: "range", id: `symbol-${at}` });
  const box = element("input", { type: "number", "aria-label": `Value of ${name}` });
  range.addEventListener("input", () => set([[name, sliders[at].stops[range.value]]]));
  box.addEventListener("input", () => Number.isFinite(box.valueAsNumber) && set([[name, box.valueAsNumber]]));
  box.addEventListener("blur", () => sliders[at] && (box.value = sliders[at].value));
  const label = element("label", { for: range.id }, element("b", {}, name), " ", element("span", { class: "quiet" }));
  return element("div", { class: "symbol" }, label, range, box);
}

function update({ kind, about, stops, value }, at) {
  const own = byId("symbol-sliders").children[at];
  const [range, box] = own.querySelectorAll("input");
  const distances = stops.map((stop) => Math.abs(stop - value));
  own.querySelector("span").textContent = about;
  range.max = Math.max(stops.length - 1, 0);
  range.value = distances.indexOf(Math.min(...distances));
  range.setAttribute("aria-valuetext", value);
  range.disabled = box.disabled = !stops.length; // The other sizes fix it.
  box.step = kind === "count" ? 1 : "any";
  if (box !== document.activeElement) box.value = value;
}

export function showValue({ sd, invalid = "", sliders: evaluated = [] }) {
  const number = () => element("b", {}, figure(sd, 4));
  const at = assigned(evaluated.map((x) => [x.name, x.value]));
  const hasValue = sd !== undefined;
  byId("sd").replaceChildren(...(hasValue ? ["Standard deviation of the estimate: ", number()] : []));
  byId("lead-value").replaceChildren(...(hasValue ? [`At ${at} on this population, sd = `, number()] : []));
  byId("invalid").textContent = invalid;
}
