// The design on a population, beside any pinned one.

import { balancePlot, histogram, stageBars } from "./charts.js";
import { byId, element, figure, option, percent, row } from "./dom.js";

const FIGURES = {
  "95% intervals that cover": ({ simulation: x }) =>
    x ? `${percent(x.coverage, 1)} ± ${percent(x.mc_error, 1)}` : "–",
  "sd, derived": (x) => figure(x.theory.sd),
  "sd, simulated": (x) => figure(x.simulation?.sd),
  "variance saved": (x) => percent(x.theory.reduction),
  "true value": (x) => figure(x.theory.tau, 4),
  "intervals without 0": (x) => percent(x.simulation?.power),
};

// `study` holds the events so far, and what was `asked`.
export function showResults(study, pinned) {
  const { theory, simulation } = study;
  const both = pinned ? [study, pinned] : [study];
  byId("stages").replaceChildren(stageBars(theory, pinned?.theory));
  byId("histogram").replaceChildren(histogram(theory, simulation, study.asked.reps, pinned?.theory));
  const heads = pinned ? [row("", "this design", "pinned, dashed")] : [];
  const rows = Object.entries(FIGURES).map(([name, of]) => row(name, ...both.map(of)));
  byId("figures").replaceChildren(...heads, ...rows);
  byId("pinned").hidden = !pinned;
  byId("pinned-text").textContent = pinned ? `${pinned.about}\n${pinned.asked.text.replace(/^#.*\n/gm, "").trim()}` : "";
  const notes = new Set([...study.warnings, ...theory.notes, ...(simulation?.notes ?? [])]);
  byId("notes").replaceChildren(...[...notes].map((text) => element("p", { class: "note" }, text)));
}

export function showDraw({ draw = [], balance, unshown }) {
  byId("draw").replaceChildren(...draw.map((cells) => row(...cells)));
  const plot = balance?.length ? balancePlot(balance) : element("p", { class: "quiet" }, "This design balances no covariates.");
  const rest = unshown ? `The report has ${unshown} more rows.` : "";
  byId("balance").replaceChildren(balance ? plot : "", rest);
}

// A control is rebuilt only if its choices differ, so that it keeps the focus.
export function showChoices({ columns, outcomes, effects, effect }, pick) {
  if (effects) {
    byId("effect-field").hidden = effects.length < 2;
    byId("effect").replaceChildren(...effects.map((name, at) => option(at, name)));
    byId("effect").value = effect;
  }
  if (!columns) return;
  const [box, key] = [byId("outcomes"), JSON.stringify([columns, outcomes.map(([arm]) => arm)])];
  if (box.dataset.key !== key) {
    box.dataset.key = key;
    byId("columns").textContent = columns.join(", ");
    box.replaceChildren(
      ...outcomes.map(([arm]) => {
        const select = element("select", {}, option("", "pick…"), ...columns.map((name) => option(name)));
        select.addEventListener("change", () => pick(arm, select.value));
        return element("label", { class: "field" }, outcomes.length > 1 ? `Outcome if ${arm}` : "Outcome", select);
      }),
    );
  }
  box.querySelectorAll("select").forEach((select, at) => (select.value = outcomes[at][1]));
}
