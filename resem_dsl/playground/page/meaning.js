// The design in words and formulas.

import { byId, element, figure, markup } from "./dom.js";

let quantities = [];

// Beside each of the formula's symbols, its value if it has one.
export function showQuantities(values) {
  quantities = values;
  byId("lead-symbols").querySelectorAll("tr").forEach((row, at) => {
    const cell = row.querySelector(".quantity") ?? row.appendChild(element("td", { class: "quantity" }));
    const value = values[at] ?? null;
    cell.textContent = value === null ? "" : figure(value, Math.abs(value) < 1e4 ? 4 : 7);
  });
}

export function showMeaning(event) {
  if (event.words) {
    byId("words").replaceChildren(...event.words.map((text) => element("p", {}, text)));
    byId("lead").replaceChildren(markup("div", event.lead.formula));
    byId("lead-text").replaceChildren(markup("p", event.lead.text));
    byId("lead-symbols").replaceChildren(markup("div", event.lead.symbols));
    showQuantities(quantities);
    byId("variance").replaceChildren(markup("div", event.variance));
    byId("law").replaceChildren(event.law ? markup("div", event.law) : "None is known for this design.");
  }
  if (event.steps) {
    const unfolded = [...byId("steps").querySelectorAll("[open]")].map((x) => x.dataset.rule);
    const steps = event.steps.map(([rule, text, formulas], at) => {
      const parts = [markup("summary", `${at + 1}. ${rule}`), markup("p", text), markup("div", formulas)];
      const step = element("details", { "data-rule": rule }, ...parts);
      step.open = unfolded.includes(rule);
      return step;
    });
    byId("steps").replaceChildren(...steps);
    byId("assumptions").replaceChildren(...event.assumptions.map((text) => element("li", {}, text)));
    byId("symbols").replaceChildren(markup("div", event.symbols));
  }
}
