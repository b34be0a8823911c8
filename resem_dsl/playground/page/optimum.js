// The best design for a cost and a budget.

import { assigned, byId, figure, markup } from "./dom.js";

export function clearOptimum(status) {
  byId("optimum-status").textContent = status;
  byId("cost-problem").textContent = "";
  byId("best").hidden = byId("best-formulas").hidden = true;
}

// `use` sets the sliders to some values.
export function showOptimum({ best, formulas, problem }, { budget }, use) {
  const remarks = [...(best?.notes ?? [])];
  if (best && !formulas) remarks.push("No formula was found for the best sizes, so they come from a search alone.");
  if (!best && !problem) remarks.push(budget.trim() ? "The design must first run on this population." : "Type a budget for the best whole numbers.");
  clearOptimum(remarks.join(" "));
  byId("cost-problem").textContent = problem?.message ?? "";
  if (formulas) {
    byId("best-formulas").hidden = false;
    byId("best-equations").replaceChildren(markup("div", formulas));
  }
  if (!best) return;
  byId("best").hidden = false;
  byId("best-design").textContent = best.design;
  byId("best-figures").textContent = `${assigned(best.values)}. It costs ${figure(best.cost, 10)}, and its sd is ${figure(best.sd, 4)}.`;
  byId("use-best").onclick = () => use(best.values);
}
