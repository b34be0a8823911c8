// The design on a population, beside any pinned one.

import { balancePlot, histogram, stageBars } from "./charts.js";
import { byId, element, figure, option, percent, row } from "./dom.js";

const FIGURES = {
  "95% intervals that cover (± s.e.)": ({ simulation: x }) =>
    x ? `${percent(x.coverage, 1)} ± ${percent(x.mc_error, 1)}` : "–",
  "sd, derived": (x) => figure(x.theory.sd),
  "sd, simulated": (x) => figure(x.simulation?.sd),
  "variance that criteria and Adjust save": (x) => percent(x.theory.reduction),
  "true value": (x) => figure(x.theory.tau, 4),
  "power: intervals without 0": (x) => percent(x.simulation?.power),
};

function described({ population, outcomes, effects, effect, asked }) {
  const lines = [population, outcomes.map((pair) => pair.join(": ")).join(", ")];
  if (effects.length > 1) lines.push(`effect: ${effects[effect]}`);
  return [...lines, asked.text.replace(/^#.*\n/gm, "").trim()].join("\n");
}

// `study` holds the events so far, and what was `asked`.
export function showResults(study, pinned) {
  const { theory, simulation } = study;
  const both = pinned ? [study, pinned] : [study];
  // Errors in another outcome are on another scale, and are not drawn together.
  const scale = (x) => JSON.stringify([x.population, x.outcomes[0][1]]);
  const beside = pinned && scale(pinned) === scale(study) ? pinned.theory : null;
  byId("stages").replaceChildren(stageBars(theory, beside));
  byId("histogram").replaceChildren(histogram(theory, simulation, study.asked.reps, beside));
  const heads = pinned ? [row("", "this design", beside ? "pinned, dashed" : "pinned, on other data")] : [];
  const rows = Object.entries(FIGURES).map(([name, of]) => row(name, ...both.map(of)));
  byId("figures").replaceChildren(...heads, ...rows);
  byId("pinned").hidden = !pinned;
  byId("pinned-text").textContent = pinned ? described(pinned) : "";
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
