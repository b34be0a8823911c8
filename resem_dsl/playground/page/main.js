// The page's state, and what each change of it asks the server.

import { Channel, post } from "./channel.js";
import { byId, option } from "./dom.js";
import * as editor from "./editor.js";
import { showMeaning, showQuantities } from "./meaning.js";
import { clearOptimum, showOptimum } from "./optimum.js";
import { showAdded, showChoices, showDraw, showResults } from "./study.js";
import * as symbols from "./symbols.js";

const OWN = "own file";
const channels = Object.fromEntries(["formulas", "value", "optimum", "study", "saving"].map((x) => [x, new Channel()]));
const state = { file: null, outcomes: new Map(), added: new Map(), study: null, pinned: null, own: null };
state.question = undefined; // What the optimum was last asked.
state.hasMoved = false; // Whether a symbol's slider has moved since its value was asked for.
state.numbered = undefined; // The design's text, with the sliders' values for its symbols.
const problems = { formulas: null, study: null };
const start = await post("start");
const on = (id, kind, listener) => byId(id).addEventListener(kind, listener);

function settings() {
  const population = byId("population").value;
  const fields = [...byId("reading").querySelectorAll("[name]")];
  return {
    text: editor.text(),
    population,
    file: population === OWN ? state.file : null,
    reading: Object.fromEntries(fields.map((x) => [x.name, x.value])),
    outcomes: Object.fromEntries(state.outcomes),
    added: Object.fromEntries(state.added),
    effect: Number(byId("effect").value),
    seed: Math.min(Math.max(Math.trunc(Number(byId("seed").value)), 0), Number.MAX_SAFE_INTEGER),
    reps: Number(byId("reps").value),
    values: Object.fromEntries(symbols.chosen),
    cost: byId("cost").value,
    budget: byId("budget").value,
  };
}

function mark(id, isBusy, isStale) {
  byId(id).setAttribute("aria-busy", isBusy);
  if (isStale !== undefined) byId(id).classList.toggle("stale", isStale);
}

function derive() {
  mark("meaning", true, true);
  problems.formulas = problems.study = null;
  const show = (event) => {
    if (event.sliders) editor.showSliders(event.sliders);
    if (event.words) mark("meaning", true, false);
    if (event.is_done) mark("meaning", false);
    if (event.problem) showProblems({ formulas: event.problem });
    showMeaning(event);
  };
  channels.formulas.ask("formulas", { text: editor.text() }, show, 100);
}

// The sliders of any symbols, and the formula's value at them. The study shows any error.
function evaluate(delay = 0) {
  const found = {};
  const show = (event) => {
    if (!Object.assign(found, event).is_done) return;
    if (found.sliders) symbols.showSliders(found.sliders);
    else symbols.hide();
    symbols.showValue(found);
    if (state.hasMoved) return evaluate();
    state.numbered = found.design;
    byId("save-numbers").hidden = byId("symbolic").hidden;
    byId("save-numbers").disabled = !found.design;
    byId("meaning").classList.remove("moved");
    mark("value", false, false);
    optimize();
  };
  state.hasMoved = false;
  channels.value.ask("value", settings(), show, delay);
  mark("value", true, true);
  byId("meaning").classList.add("moved");
  byId("save-numbers").disabled = true;
}

// To end each evaluation at the next move would show none during a drag. So the one under way is
// shown with its own numbers, and the next is of the newest.
function follow() {
  if (channels.value.isBusy) state.hasMoved = true;
  else evaluate();
  run(250);
}

// The best design does not depend on the sliders of sizes, so it is not sought again when they move.
function optimize() {
  const asked = { ...settings(), values: Object.fromEntries(symbols.thresholds()), seed: 0, reps: 1 };
  const question = byId("symbolic").hidden || !asked.cost.trim() ? null : JSON.stringify(asked);
  if (question === state.question) return;
  state.question = question;
  channels.optimum.stop();
  clearOptimum(question ? "Searching…" : "Type a cost and a budget.");
  mark("optimum", Boolean(question));
  if (!question) return;
  const found = {};
  const show = (event) => {
    if (!Object.assign(found, event).is_done) return;
    showOptimum(found, asked, symbols.set);
    mark("optimum", false);
  };
  channels.optimum.ask("optimum", asked, show, 300);
  if (channels.study.isBusy) run(400); // They share a process, and a simulation may be long.
}

function progress(status, share) {
  const isBusy = channels.study.isBusy;
  byId("status").textContent = status;
  byId("stop").textContent = isBusy ? "Stop" : "Next seed";
  if (share === undefined) byId("progress").removeAttribute("value");
  else byId("progress").value = share;
  mark("study", isBusy);
}

function run(delay = 0) {
  const asked = settings();
  const study = { asked, population: byId("population").selectedOptions[0].textContent };
  const show = (event) => {
    Object.assign(study, event);
    showChoices(event, pickOutcome);
    showAdded(event, setEffect);
    if (event.quantities || event.is_done) {
      showQuantities(study.quantities ?? []);
      byId("meaning").classList.remove("unmeasured");
    }
    if (event.theory || event.draw) showDraw(event);
    if (study.theory) {
      showResults((state.study = study), state.pinned);
      mark("study", true, false);
      byId("results").hidden = byId("pin").disabled = false;
    }
    if (event.problem) showProblems({ study: event.problem });
    if (event.problem?.is_of_file) byId("reading").open = true;
    if (event.prompt) byId("prompt").textContent = event.prompt;
    if (event.prompt || (event.problem && !state.study)) byId("results").hidden = true;
    if (event.prompt) byId("assumed").hidden = byId("effect-field").hidden = true;
    if (event.problem && !study.theory) byId("shared").textContent = "";
    const done = study.simulation?.reps ?? 0;
    if (event.is_done && (study.problem || study.prompt)) progress(study.problem ? "See the error" : "", 0);
    else if (event.is_done) progress("Done", 1);
    else progress(done ? "Simulating…" : "Working…", done ? done / asked.reps : undefined);
  };
  channels.study.ask("study", asked, show, delay);
  showProblems({ study: null });
  byId("meaning").classList.add("unmeasured");
  byId("prompt").textContent = "";
  byId("pin").disabled = true;
  mark("study", true, true);
  progress(state.study ? "Working…" : "Warming up…");
  keepAddress();
}

// Each error is shown once: under the text if it is the design's or marks a word, or else by the data.
function showProblems(found) {
  const { formulas, study } = Object.assign(problems, found);
  const ofText = formulas ?? (study?.end ? study : null);
  editor.showProblem(ofText);
  byId("study-problem").textContent = study && study.message !== ofText?.message ? study.message : "";
}

const bounded = (size) => Math.min(Math.max(size || 0, -1e50), 1e50);
const refresh = () => editor.setText(editor.text());

function pickOutcome(arm, column) {
  state.outcomes.set(arm, column);
  state.added.clear(); // They were on the last outcome's scale.
  refresh();
}

function setEffect(arm, size) {
  state.added.set(arm, bounded(size));
  evaluate(150);
  run(250);
}

function choose(population) {
  byId("population").value = population;
  if (!byId("population").value) byId("population").selectedIndex = 0;
  byId("reading").hidden = population !== OWN;
  state.outcomes.clear();
  state.added.clear();
  symbols.chosen.clear(); // Another population has other ranges.
}

function setPrices({ cost, budget }) {
  byId("cost").value = cost ?? "";
  byId("budget").value = budget ?? "";
}

let addressTimer;
function keepAddress() {
  clearTimeout(addressTimer); // Browsers refuse to change it too often.
  addressTimer = setTimeout(() => history.replaceState(null, "", address()), 300);
}

function address() {
  const { text: design, population, seed, cost, budget } = settings();
  const parts = new URLSearchParams({ design, seed });
  for (const [name, value] of symbols.chosen) parts.set(`value.${name}`, value);
  if (cost) parts.set("cost", cost);
  if (budget) parts.set("budget", budget);
  if (population !== OWN) {
    parts.set("population", population);
    for (const [arm, column] of state.outcomes) parts.set(`outcome.${arm}`, column);
    for (const [arm, size] of state.added) if (size) parts.set(`effect.${arm}`, size);
  }
  return `${location.origin}/#${parts}`;
}

function openAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  choose(given.get("population") ?? "schools");
  for (const [key, value] of given) {
    const [, kind, arm] = key.match(/^(outcome|effect|value)\.(.*)/s) ?? [];
    if (kind === "outcome") state.outcomes.set(arm, value);
    if (kind === "effect") state.added.set(arm, bounded(Number(value)));
    if (kind === "value") symbols.choose(arm, Number(value));
  }
  setPrices({ cost: given.get("cost"), budget: given.get("budget") });
  byId("seed").value = given.get("seed") ?? 1;
  state.own = { text: "", population: byId("population").value };
  byId("gallery").value = 0;
  editor.setText(given.get("design") ?? start.gallery[0].text);
}

async function openFile(file) {
  const most = `${start.most_bytes / 1e6} MB`;
  const tooLarge = { problem: { message: `A file may have at most ${most} here. Use Python for larger ones.` } };
  const answer = file.size > start.most_bytes ? tooLarge : await post(`file?${new URLSearchParams({ name: file.name })}`, file);
  if (answer.problem) return showProblems({ study: answer.problem });
  state.file = answer.file;
  byId("population").querySelector(`[value="${OWN}"]`)?.remove();
  byId("population").append(option(OWN, file.name));
  byId("reading").querySelectorAll("[name]").forEach((field) => (field.value = ""));
  byId("reading").open = false;
  choose(OWN);
  refresh();
}

function download(name, content) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  byId("saving").textContent = `Saved as ${name}.`;
}

function save(job, name) {
  byId("saving").textContent = `Making ${name}…`;
  channels.saving.ask(job, settings(), (event) => {
    if (event.content) download(name, event.content);
    if (event.problem || event.prompt) byId("saving").textContent = event.prompt ?? event.problem.message;
    if (event.is_done && !channels.study.isBusy) byId("stop").textContent = "Next seed";
  });
  byId("stop").textContent = "Stop";
}

function stopOrRun() {
  if (!channels.study.isBusy && !channels.saving.isBusy) {
    byId("seed").value = settings().seed + 1;
    return run();
  }
  if (channels.saving.isBusy) byId("saving").textContent = "Stopped.";
  channels.saving.stop();
  channels.study.stop();
  const share = byId("progress").value;
  progress(`Stopped after ${Math.round(share * settings().reps).toLocaleString("en")}`, share);
}

function pin(study) {
  state.pinned = study;
  showResults(state.study, study);
}

byId("gallery").append(...start.gallery.map((x, at) => option(at, x.title)));
byId("population").append(...start.populations.map((x) => option(x.name, x.title)));
byId("limit").textContent = `The file stays in this machine's memory. It may have ${start.most_bytes / 1e6} MB.`;
editor.onEdit(() => {
  if (start.gallery[byId("gallery").value]?.text !== editor.text()) {
    byId("gallery").value = "";
    state.own = { text: editor.text(), population: byId("population").value };
  }
  derive();
  showQuantities([]);
  evaluate(150);
  run(250);
});
symbols.onMove(follow);
for (const id of ["cost", "budget"]) {
  on(id, "input", () => {
    optimize();
    keepAddress();
  });
}
on("gallery", "change", ({ target }) => {
  const entry = start.gallery[target.value] ?? state.own;
  if (byId("population").value !== OWN) choose(entry.population);
  symbols.chosen.clear();
  if (entry.cost) setPrices(entry);
  editor.setText(entry.text);
});
on("population", "change", ({ target }) => {
  choose(target.value);
  refresh();
});
for (const id of ["effect", "reps", "seed", "reading"]) on(id, "change", () => refresh());
on("open", "click", () => byId("file").click());
on("file", "change", async ({ target }) => {
  if (target.files[0]) await openFile(target.files[0]);
  target.value = "";
});
on("stop", "click", stopOrRun);
on("pin", "click", () => pin({ ...state.study }));
on("unpin", "click", () => {
  pin(null);
  byId("pin").focus();
});
on("save-resem", "click", () => download("design.resem", `${editor.text().trimEnd()}\n`));
on("save-numbers", "click", () => download("design.resem", `${state.numbered}\n`));
on("save-python", "click", () => save("python", "design.py"));
on("save-latex", "click", () => save("latex", "design.tex"));
on("save-report", "click", () => save("report", "report.html"));
on("copy", "click", async () => {
  history.replaceState(null, "", address());
  const said = await navigator.clipboard.writeText(address()).then(() => "Copied.", () => "Copy it from the address bar.");
  byId("saving").textContent = `${said} It opens this design wherever the playground runs on this port.`;
});
addEventListener("hashchange", openAddress);
openAddress();
