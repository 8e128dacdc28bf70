// One cell's page: its route and why, its interval, and its curves against the lot's.
import { api, el, facts, fixed, route, start } from "./parts.js";

function gauge(cell, limit) {
  const x = (soh) => 16 + 4.4 * Math.min(Math.max(soh, 0), 120);
  return el("svg", { class: "gauge", viewBox: "0 0 560 76", role: "img", "aria-label": `SOH ${fixed(cell.soh_pct, 1)}% against the reuse limit of ${limit}%` },
    [0, 20, 40, 60, 80, 100, 120].map((soh) => [el("line", { class: "axis", x1: x(soh), x2: x(soh), y1: 20, y2: 56 }), el("text", { x: x(soh), y: 70, "text-anchor": "middle" }, `${soh}%`)]),
    cell.soh_low_pct != null && el("rect", { class: "band", x: x(cell.soh_low_pct), width: x(cell.soh_high_pct) - x(cell.soh_low_pct), y: 29, height: 18, rx: 4 }),
    el("line", { class: "limit", x1: x(limit), x2: x(limit), y1: 16, y2: 56 }), el("text", { x: x(limit), y: 11, "text-anchor": "middle" }, "Reuse limit"),
    el("circle", { class: "dot", cx: x(cell.soh_pct), cy: 38, r: 6 }));
}

function axis(values, from, to) {
  const known = values.filter(Number.isFinite), low = Math.min(...known), span = Math.max(...known) - low || 1;
  const rough = 10 ** Math.floor(Math.log10(span / 3)), every = [1, 2, 5, 10].find((n) => span / (n * rough) < 7) * rough;
  const ticks = Array.from({ length: 8 }, (_, i) => (Math.ceil(low / every) + i) * every).filter((tick) => tick <= low + span);
  return { ticks, at: (value) => (from + (to - from) * (value - low) / span).toFixed(1) };
}

function chart(plot) {
  const lines = [...plot.lot, plot.own].map((line) => line.x.map((x, i) => [plot.log_x ? Math.log10(x) : x, line.y[i]]).filter(([x, y]) => x != null && y != null));
  const [x, y] = [axis(lines.flat().map(([own]) => own), 62, 508), axis(lines.flat().map(([, own]) => own), 256, 10)];
  const label = (value) => String(Number(value.toPrecision(5)));
  return el("figure", {}, el("figcaption", {}, `${plot.title}: this cell (thick) and the lot`), el("svg", { viewBox: "0 0 520 300", role: "img", "aria-label": plot.title },
    x.ticks.map((tick) => [el("line", { class: "axis", x1: x.at(tick), x2: x.at(tick), y1: 10, y2: 256 }), el("text", { x: x.at(tick), y: 273, "text-anchor": "middle" }, label(plot.log_x ? 10 ** tick : tick))]),
    y.ticks.map((tick) => [el("line", { class: "axis", y1: y.at(tick), y2: y.at(tick), x1: 62, x2: 508 }), el("text", { x: 56, y: y.at(tick), dy: 4, "text-anchor": "end" }, label(tick))]),
    lines.map((points, i) => points.length > 0 && el("path", { class: i < plot.lot.length ? "peer" : "own", d: `M${points.map(([a, b]) => `${x.at(a)},${y.at(b)}`).join("L")}` })),
    el("text", { x: 285, y: 294, "text-anchor": "middle" }, plot.x_label), el("text", { transform: "translate(13 133) rotate(-90)", "text-anchor": "middle" }, plot.y_label)));
}

export async function cellView(lot, id) {
  const { cell, plots, marked_damaged: marked } = await api("GET", `lots/${lot.id}/cell`, null, { cell_id: id });
  const mark = async () => { await api("PUT", `lots/${lot.id}/damaged`, { cell_id: cell.cell_id, damaged: !marked }); await start(lot.id, "screen"); };
  return [el("h1", { tabindex: -1 }, cell.cell_id),
    lot.screened !== lot.revision && el("p", { class: "notice" }, marked ? "This cell is marked as damaged: do not use it. " : "", "The lot has changed since these results. Screen it again."),
    el("section", {}, el("div", { class: "columns" },
      el("div", {}, el("p", { class: "big" }, route(cell.route)), el("p", {}, `Why: ${cell.reason}${cell.flags ? ` (${cell.flags.replaceAll("|", ", ")})` : ""}.`),
        cell.soh_pct != null && gauge(cell, lot.results.settings.reuse_limit),
        el("p", {}, el("button", { id: "damage", onclick: mark }, marked ? "Take back the mark of damage" : "Mark as damaged"))),
      facts([["Capacity", cell.capacity_ah != null && `${fixed(cell.capacity_ah, 3)} Ah, ${cell.capacity_source}`], ["SOH", cell.soh_pct != null && `${fixed(cell.soh_pct, 1)}%`],
        ["90% interval", cell.soh_low_pct != null && `${fixed(cell.soh_low_pct, 1)} – ${fixed(cell.soh_high_pct, 1)}%`], ["Grade", cell.grade], ["Class", cell.class_id && String(cell.class_id)],
        ["Resistance", cell.resistance_mohm != null && `${fixed(cell.resistance_mohm, 2)} mΩ`], ["Rest voltage", cell.ocv_v != null && `${fixed(cell.ocv_v, 3)} V`],
        ["Test", cell.test?.replaceAll("|", ", ")], ["Files", el("span", { class: "name" }, cell.files.replaceAll("|", ", "))]]))),
    plots.length > 0 && el("section", {}, el("div", { class: "columns" }, plots.map(chart)))];
}
