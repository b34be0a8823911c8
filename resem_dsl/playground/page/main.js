// The page's state, and what each change of it asks the server.

import { Channel, post } from "./channel.js";
import { byId, option } from "./dom.js";
import * as editor from "./editor.js";
import { showMeaning } from "./meaning.js";
import { showChoices, showDraw, showResults } from "./study.js";

const OWN = "own file";
const channels = { formulas: new Channel(), study: new Channel(), saving: new Channel() };
const state = { file: null, outcomes: new Map(), study: null, pinned: null, own: null };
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
    effect: Number(byId("effect").value),
    seed: Math.min(Math.max(Math.trunc(Number(byId("seed").value)), 0), Number.MAX_SAFE_INTEGER),
    reps: Number(byId("reps").value),
  };
}

function mark(id, isBusy, isStale) {
  byId(id).setAttribute("aria-busy", isBusy);
  if (isStale !== undefined) byId(id).classList.toggle("stale", isStale);
}

function derive() {
  mark("meaning", true, true);
  const show = (event) => {
    if (event.sliders) editor.showSliders(event.sliders);
    if (event.words) mark("meaning", true, false);
    if (event.is_done) mark("meaning", false);
    if (event.problem) editor.showProblem(event.problem);
    showMeaning(event);
  };
  channels.formulas.ask("formulas", { text: editor.text() }, show, 100);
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
    if (event.theory || event.draw) showDraw(event);
    if (study.theory) {
      showResults((state.study = study), state.pinned);
      mark("study", true, false);
      byId("pin").disabled = false;
    }
    if (event.problem) showStudyProblem(event.problem, !study.columns && !asked.file);
    if (event.problem && !event.problem.end && !study.columns) byId("reading").open = true;
    const done = study.simulation?.reps ?? 0;
    if (event.is_done) progress(study.problem ? "" : "Done", study.problem ? 0 : 1);
    else progress(done ? "Simulating…" : "Working…", done ? done / asked.reps : undefined);
  };
  channels.study.ask("study", asked, show, delay);
  byId("study-problem").textContent = "";
  byId("pin").disabled = true;
  mark("study", true, true);
  progress(state.study ? "Working…" : "Warming up…");
  keepAddress();
}

// A problem with a word of the text is marked there. If it is one of grammar, it is there already.
function showStudyProblem(problem, isOfText) {
  if (problem.end) editor.showProblem(problem);
  byId("study-problem").textContent = problem.end && isOfText ? "" : problem.message;
}

const refresh = () => editor.setText(editor.text());

function pickOutcome(arm, column) {
  state.outcomes.set(arm, column);
  refresh();
}

function choose(population) {
  byId("population").value = population;
  if (!byId("population").value) byId("population").selectedIndex = 0;
  byId("reading").hidden = population !== OWN;
  state.outcomes.clear();
}

let addressTimer;
function keepAddress() {
  clearTimeout(addressTimer); // Browsers refuse to change it too often.
  addressTimer = setTimeout(() => history.replaceState(null, "", address()), 300);
}

function address() {
  const { text: design, population, seed } = settings();
  return `${location.origin}/#${new URLSearchParams({ design, ...(population !== OWN && { population }), seed })}`;
}

function openAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  choose(given.get("population") ?? "schools");
  byId("seed").value = given.get("seed") ?? 1;
  state.own = { text: "", population: byId("population").value };
  byId("gallery").value = 0;
  editor.setText(given.get("design") ?? start.gallery[0].text);
}

async function openFile(file) {
  const most = `${start.most_bytes / 1e6} MB`;
  const tooLarge = { problem: { message: `A file may have at most ${most} here. Use Python for larger ones.` } };
  const answer = file.size > start.most_bytes ? tooLarge : await post(`file?${new URLSearchParams({ name: file.name })}`, file);
  if (answer.problem) return showStudyProblem(answer.problem);
  state.file = answer.file;
  byId("population").querySelector(`[value="${OWN}"]`)?.remove();
  byId("population").append(option(OWN, file.name));
  byId("reading").querySelectorAll("[name]").forEach((field) => (field.value = ""));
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
    if (event.problem) byId("saving").textContent = event.problem.message;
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
  run(250);
});
on("gallery", "change", ({ target }) => {
  const entry = start.gallery[target.value] ?? state.own;
  if (byId("population").value !== OWN) choose(entry.population);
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
