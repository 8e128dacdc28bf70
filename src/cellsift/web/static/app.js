// Chooses the view from the address, and keeps the search box ready for a scanner.
import { cellView } from "./cell.js";
import { lotView } from "./lot.js";
import { api, busy, cellLink, el, field, fixed, guarded, table, tell } from "./parts.js";

const [view, trail, finder, find] = ["view", "trail", "finder", "find"].map((id) => document.getElementById(id));
let lot = null, drawn = 0;

async function homeView() {
  const lots = await api("GET", "lots");
  const open = async (made) => { location.hash = `#/lot/${(await made.finally(() => busy(null))).id}`; };
  const name = el("input", { name: "name", required: true, maxlength: 200, placeholder: "e.g. Bus modules, March" });
  return [el("h1", { tabindex: -1 }, "Lots"),
    el("section", {}, el("p", {}, "Drop a fast test's files on a lot. cellsift grades each cell, names the few to measure in full, and plans the packs."),
      el("form", { class: "row", onsubmit: () => open(api("POST", "lots", { name: name.value })) }, field("Name of a new lot", name), el("button", { class: "primary" }, "Make the lot"),
        el("button", { type: "button", onclick: () => { busy("Simulating a lot"); return open(api("POST", "demo")); } }, "Load the demo"))),
    lots.length > 0 && el("section", {}, table(["Lot", "Made", "Cells", "Reuse", "Retest", "Recycle", "Quarantine"], lots.map((own) => [
      el("a", { href: `#/lot/${own.id}` }, own.name), own.created, ...["cells", "reuse", "retest", "recycle", "quarantine"].map((key) => fixed(own.counts?.[key]))])))];
}

async function draw(event) {
  const turn = ++drawn, [, , id, kind, rest] = location.hash.split("/"), text = decodeURIComponent(rest ?? "");
  const shown = id ? await api("GET", `lots/${Number(id)}`) : null;
  const content = await (!shown ? homeView() : kind === "cell" ? cellView(shown, text) : lotView(shown, text));
  if (turn !== drawn) return;
  const focused = document.activeElement.id;
  lot = shown;
  finder.hidden = lot?.screened == null;
  trail.replaceChildren(lot ? el("a", { href: `#/lot/${lot.id}` }, lot.name) : "");
  view.replaceChildren(el("div", {}, content));
  document.title = `${view.querySelector("h1").textContent} · cellsift`;
  if (event?.type === "redraw") return document.getElementById(focused)?.focus({ preventScroll: true });
  tell("");
  (kind === "cell" ? find : view.querySelector("h1")).focus();
  return kind === "search" ? document.getElementById("cells").scrollIntoView({ block: "center" }) : scrollTo(0, 0);
}

finder.addEventListener("submit", guarded(async () => {
  const search = find.value.trim();
  find.value = "";
  if (!search) return;
  const { cells } = await api("GET", `lots/${lot.id}/cells`, null, { search, size: 1000 });
  // Only a whole id opens a cell: a scanner must never show a neighbour's route.
  const same = cells.filter((cell) => cell.cell_id.toLowerCase() === search.toLowerCase());
  const found = same.find((cell) => cell.cell_id === search) ?? (same.length === 1 && same[0]);
  location.hash = found ? cellLink(lot.id, found.cell_id) : `#/lot/${lot.id}/search/${encodeURIComponent(search)}`;
}));
document.getElementById("message").addEventListener("click", () => tell(""));
for (const name of ["dragover", "drop"]) addEventListener(name, (event) => event.preventDefault());
for (const name of ["hashchange", "redraw"]) addEventListener(name, guarded(draw));
guarded(draw)();
