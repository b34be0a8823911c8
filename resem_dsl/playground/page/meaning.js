// The design in words and formulas.

import { byId, element, markup } from "./dom.js";

export function showMeaning(event) {
  if (event.words) {
    byId("words").replaceChildren(...event.words.map((text) => element("p", {}, text)));
    byId("variance").replaceChildren(markup("div", event.variance));
    byId("law").replaceChildren(event.law ? markup("div", event.law) : "This design has none.");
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
