// A lot's page: the day in the workshop, step by step.
import { filesStep } from "./files.js";
import { api, cellLink, chooser, count, el, facts, field, fixed, guarded, notices, redraw, route, start, table, tell, watch } from "./parts.js";

const ROUTES = ["reuse", "retest", "recycle", "quarantine"];
const step = (number, title, ...content) => el("section", {}, el("h2", {}, el("span", { class: "step" }, String(number)), title), content);
const outOfDate = (what) => el("p", { class: "notice" }, `The lot has changed since ${what}`);
const downloads = (lot, kind, summary, label) => el("div", { class: "row" },
  el("a", { class: "button primary", href: `/api/lots/${lot.id}/download/${kind}/report.html`, target: "_blank" }, label),
  [...summary.outputs, "summary.json"].map((name) => el("a", { class: "button", href: `/api/lots/${lot.id}/download/${kind}/${name}`, download: true }, `↓ ${name}`)));

function screenStep(lot, others) {
  const input = (name, placeholder) => el("input", { name, id: `set-${name}`, placeholder, value: lot.settings[name] });
  const options = (pairs, chosen) => pairs.map(([value, label]) => el("option", { value, selected: value === chosen }, label));
  const models = [["", "None: use this lot's capacities"], ...(lot.model_from ? [["kept", `From ${lot.model_from}`]] : []),
    ...others.filter((other) => other.has_model && other.id !== lot.id).map((other) => [String(other.id), other.name])];
  const save = (form) => api("PUT", `lots/${lot.id}/settings`, { ...lot.settings, ...Object.fromEntries(new FormData(form)) });
  const form = el("form", { class: "row", onchange: () => save(form).then((kept) => { lot.settings = kept; tell(""); }), onsubmit: async () => { await save(form); await start(lot.id, "screen"); } },
    field("Nominal capacity", input("nominal", "e.g. 21Ah")),
    field("Chemistry", el("select", { name: "chemistry" }, options([["", "From the files"], ...["lfp", "nmc", "nca", "lmo", "lco"].map((name) => [name, name.toUpperCase()])], lot.settings.chemistry ?? ""))),
    field("Reuse limit (% SOH)", input("reuse_limit", "60")),
    field("State of charge (%)", input("soc", "all")),
    field("Model of an earlier lot", el("select", { id: "model", onchange: async ({ target }) => { if (target.value !== "kept") await api("PUT", `lots/${lot.id}/model`, { from_lot: Number(target.value) || null }); } }, options(models, lot.model_from ? "kept" : ""))),
    el("button", { class: "primary", id: "screen" }, "Screen"));
  if (!lot.results) return form;
  const { counts, validation, warnings, skipped, model, packs = [] } = lot.results;
  const unchecked = model?.checked_on_this_lot === false;
  const halfWidth = model?.half_width_soh_points ?? validation.half_width_soh_points;
  const known = new Set(lot.files.skipped.map(({ file }) => file));
  return [form, lot.screened !== lot.revision && outOfDate("these results. Screen it again."),
    unchecked && el("p", { class: "notice" }, el("b", {}, "The model is unchecked on this lot. "), "Its intervals are wider until you enter the spot checks in step 3."),
    packs.map((pack) => el("p", { class: "notice next" }, el("b", {}, `${pack.pack}: ${pack.verdict}. `), pack.reason, pack.settled_by && ` To settle it: ${pack.settled_by}.`, buyerLines(pack).map((line) => [el("br"), line]).flat())),
    el("div", { class: "cards" }, ROUTES.map((name) => el("div", { class: `card ${name}` }, el("p", { class: "big" }, fixed(counts[name])), route(name)))),
    notices([...skipped.filter(({ file }) => !known.has(file)).map(({ file, reason }) => `Skipped ${file}: ${reason}`), ...warnings]),
    el("p", { id: "trust" }, `${count(counts.cells, "cell")}: ${fixed(counts.measured)} measured, ${fixed(counts.estimated)} estimated, ${fixed(counts.unknown)} unknown. `,
      validation.mape_pct != null && `On ${unchecked ? "other lots'" : "the model's"} reference cells, left out of the fit, the error is ${fixed(validation.mape_pct, 1)}% (guessing their mean: ${fixed(validation.mean_only_mape_pct, 1)}%). `,
      halfWidth != null && el("b", {}, `The 90% intervals are ± ${fixed(halfWidth, 1)} SOH points.`)),
    downloads(lot, "results", lot.results, "Open the report")];
}

// Results of an earlier release have none of these entries.
function buyerLines({ usable_low_ah: low, usable_high_ah: high, bms_claims: claims = {}, weak_cells: weak = [], not_shown: gaps = [] }) {
  const claimed = [["SOH", claims.soh_pct, "%"], ["capacity", claims.capacity_ah, " Ah"], ["state of charge", claims.soc_pct, "%"]]
    .filter(([, value]) => value != null).map(([name, value, unit]) => `${name} ${fixed(value, 1)}${unit}`).join(", ");
  return [low != null && `Usable now: ${high == null ? `at least ${fixed(low, 1)}` : `${fixed(low, 1)} to ${fixed(high, 1)}`} Ah.`,
    claimed && `The BMS claims ${claimed}. That is no measurement.`,
    ...weak.slice(0, 5).map(({ cell_id, how }) => `${cell_id}: ${how}.`), weak.length > 5 && "The report names more weak cells.",
    ...gaps.map(({ what, log }) => `Not shown: ${what.toLowerCase()}. That takes ${log}.`)].filter(Boolean);
}

function capacityStep(lot) {
  const known = new Map(lot.capacities.map((row) => [row.cell_id, row]));
  const waiting = lot.results.suggested.filter((id) => !known.has(id));
  let saving = Promise.resolve();
  const entry = (id, index) => el("label", {}, id, el("input", {
    id: `capacity-${index}`, inputmode: "decimal", value: known.get(id)?.capacity_ah, placeholder: known.get(id)?.soh_pct ? `${known.get(id).soh_pct}%` : "Ah",
    onchange: async ({ target }) => {
      const text = target.value.trim().replace(",", ".");
      if (text && !Number.isFinite(Number(text))) throw new Error(`'${target.value}' is no number, and was not saved. Type the capacity in Ah.`);
      await (saving = api("PUT", `lots/${lot.id}/capacities`, { [id]: text ? Number(text) : null }));
      tell("");
    },
    onkeydown: (event) => event.key === "Enter" && (document.getElementById(`capacity-${index + 1}`) ?? document.getElementById("again")).focus(),
  }));
  const send = async (blob, name) => { await api("PUT", `lots/${lot.id}/capacity-table`, blob, { name }); tell(""); };
  const pasted = el("textarea", { rows: 2, id: "pasted", placeholder: "Two columns: the id, and the capacity in Ah" });
  return [el("p", {}, lot.results.packs && "A sealed pack needs no capacity tests: log it as the results say. This step is for a pack that is opened anyway. ", waiting.length ? `Give these ${count(waiting.length, "cell")} a full capacity test. They teach the model most. Each entry is saved as you leave it.` : "More capacities, such as those of retested cells, narrow the intervals further."),
    el("div", { class: "entries" }, [...waiting, ...known.keys()].slice(0, 300).map(entry)),
    field("Or paste from a spreadsheet", pasted), el("p"),
    el("div", { class: "row" },
      el("button", { class: "primary", id: "again", onclick: async () => { await saving; if (pasted.value.trim()) await send(new Blob([pasted.value + "\n"]), "pasted.txt"); await start(lot.id, "screen"); } }, "Save and screen again"),
      chooser("Upload capacities", {}, async ([file]) => { await send(file, file.name); redraw(); }))];
}

function cellsStep(lot, search) {
  const query = { search, route: "", sort: "", start: 0 }, box = el("div"), position = el("span", { id: "position" });
  const columns = { cell_id: "Cell", route: "Route", grade: "Grade", soh_pct: "SOH (%)", soh_low_pct: "90% interval", capacity_ah: "Ah", resistance_mohm: "mΩ", class_id: "Class", flags: "Flags" };
  const turn = (label, by) => el("button", { type: "button", onclick: () => load({ start: query.start + by }) }, label);
  const [previous, next] = [turn("Previous", -25), turn("Next", 25)];
  async function load(changes) {
    const { total, cells } = await api("GET", `lots/${lot.id}/cells`, null, Object.assign(query, changes));
    const focused = document.activeElement.id;
    const heading = ([key, title]) => el("th", { "aria-sort": query.sort === key ? "ascending" : query.sort === `-${key}` && "descending" },
      el("button", { id: `sort-${key}`, onclick: () => load({ start: 0, sort: query.sort === key ? `-${key}` : key }) }, title));
    box.replaceChildren(table(Object.entries(columns).map(heading), cells.map((cell) => [
      el("a", { href: cellLink(lot.id, cell.cell_id) }, cell.cell_id), route(cell.route), cell.grade, fixed(cell.soh_pct, 1),
      cell.soh_low_pct == null ? cell.capacity_source : `${fixed(cell.soh_low_pct, 1)} – ${fixed(cell.soh_high_pct, 1)}`,
      fixed(cell.capacity_ah, 2), fixed(cell.resistance_mohm, 2), fixed(cell.class_id), cell.flags?.replaceAll("|", ", ")])));
    if (focused.startsWith("sort-")) document.getElementById(focused).focus();
    position.textContent = total ? `${query.start + 1}–${query.start + cells.length} of ${fixed(total)}` : "Nothing found";
    [previous.disabled, next.disabled] = [query.start === 0, query.start + 25 >= total];
  }
  guarded(() => load({}))();
  return [el("div", { class: "tools", id: "cells" },
    el("select", { "aria-label": "Route", onchange: ({ target }) => load({ start: 0, route: target.value }) }, el("option", { value: "" }, "Every route"), ROUTES.map((name) => el("option", {}, name))),
    search && el("a", { href: `#/lot/${lot.id}` }, `Ids with '${search}'. Show all`), position, previous, next), box];
}

function packsStep(lot) {
  const form = el("form", { class: "row", onsubmit: () => start(lot.id, "regroup", { layout: form.layout.value, packs: Number(form.packs.value) || null }) },
    field("Layout", el("input", { name: "layout", required: true, placeholder: "e.g. 14s4p", value: lot.packs?.layout })),
    field("Packs", el("input", { name: "packs", type: "number", min: 1, placeholder: "as many as fit" })),
    el("button", { class: "primary", id: "regroup" }, "Plan the packs"));
  if (!lot.packs) return form;
  const stale = lot.regrouped !== lot.revision;
  return [form, stale && outOfDate("this plan. Plan the packs again before you build."), notices(lot.packs.warnings),
    facts(lot.packs.packs.slice(0, 20).map((pack) => [`Pack ${pack.pack}`, `${fixed(pack.usable_ah, 1)} Ah expected, ${pack.usable_low_ah == null ? "no 90% bound (estimates without an interval)" : `at least ${fixed(pack.usable_low_ah, 1)} Ah (90%)`}; ${fixed(pack.usable_wh / 1000, 2)} kWh at ${fixed(pack.voltage_v)} V`])),
    el("p", {}, `${count(lot.packs.counts.packs, "pack")} and ${count(lot.packs.counts.spares, "spare")}.`),
    downloads(lot, "packs", lot.packs, stale ? "The outdated build sheet: do not build from it" : "Print the build sheet and labels")];
}

export async function lotView(lot, search) {
  if (lot.job?.state === "running") guarded(() => watch(lot.id))();
  const screened = lot.screened != null && lot.results;
  return [el("h1", { tabindex: -1 }, lot.name),
    lot.simulated && el("p", { class: "notice" }, el("b", {}, "This lot is simulated. "), "Its figures say nothing about real cells."),
    step(1, "Add the files", filesStep(lot)),
    step(2, "Screen", screenStep(lot, await api("GET", "lots"))),
    screened && [step(3, "Measure a few cells", capacityStep(lot)), step(4, "Check the cells", cellsStep(lot, search)), step(5, "Build packs", packsStep(lot))]];
}
