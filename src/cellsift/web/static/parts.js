// Small pieces that every view uses. Text is only ever set as text, never as markup.
const SVG = new Set(["svg", "path", "line", "rect", "circle", "text"]);

export function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), guarded(value));
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(9).filter((child) => child != null && child !== false));
  return node;
}

export function tell(text) {
  const box = document.getElementById("message");
  box.hidden = !text;
  box.textContent = text ? text[0].toUpperCase() + text.slice(1) : "";
}

export const guarded = (action) => async (event) => {
  if (event?.type === "submit") event.preventDefault();
  try { await action(event); } catch (error) { tell(error.message); }
};

export async function api(method, path, body, query) {
  const raw = body instanceof Blob;
  const response = await fetch(`/api/${path}${query ? "?" + new URLSearchParams(query) : ""}`, {
    method, body: raw ? body : body && JSON.stringify(body), headers: raw || !body ? {} : { "content-type": "application/json" },
  }).catch(() => { throw new Error("The server does not answer. Is cellsift serve still running?"); });
  const answer = await response.json().catch(() => ({ detail: "Something went wrong; the server's window has the details." }));
  if (!response.ok) throw new Error(typeof answer.detail === "string" ? answer.detail : answer.detail.map((entry) => `${entry.loc.at(-1)}: ${entry.msg}`).join("\n"));
  return answer;
}

export const fixed = (value, digits = 0) => value == null ? "–" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
export const count = (number, noun) => `${fixed(number)} ${noun}${number === 1 ? "" : "s"}`;
export const route = (name) => el("span", { class: `route ${name}` }, name);
export const field = (label, control) => el("label", { class: "field" }, label, control);
export const cellLink = (lot, id) => `#/lot/${lot}/cell/${encodeURIComponent(id)}`;
export const facts = (pairs) => el("dl", {}, pairs.filter(([, value]) => value).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
export const table = (headings, rows) => el("div", { class: "scroll" }, el("table", {},
  el("thead", {}, el("tr", {}, headings.map((heading) => heading instanceof Node ? heading : el("th", {}, heading)))),
  el("tbody", {}, rows.map((row) => el("tr", {}, row.map((value) => el("td", {}, value)))))));
export const chooser = (label, attributes, chosen) => el("label", { class: "button" }, label,
  el("input", { type: "file", ...attributes, onchange: (event) => event.target.files.length && chosen([...event.target.files]) }));
export const notices = (texts) => texts.length > 0 && el("div", { class: "notice" }, el("ul", {}, texts.slice(0, 20).map((text) => el("li", {}, text))));

let cancel = null;
document.getElementById("cancel").addEventListener("click", guarded(() => cancel?.()));

export function busy(stage, done, total, onCancel) {
  document.getElementById("job").hidden = !stage;
  document.getElementById("stage").textContent = stage ?? "";
  Object.assign(document.getElementById("progress"), { max: total || 1, value: done || 0 });
  cancel = onCancel;
}

const watched = new Set();

// Shows a lot's job until it ends, and then has the page drawn again.
export async function watch(lot) {
  if (watched.has(lot)) return;
  watched.add(lot);
  try {
    let job;
    while ((job = await api("GET", `lots/${lot}/job`))?.state === "running") {
      busy(job.cancelling ? "Cancelling" : job.stage, job.done, job.total, () => api("DELETE", `lots/${lot}/job`));
      await new Promise((resolve) => setTimeout(resolve, 250));
    }
    tell(job?.error ?? (job?.state === "cancelled" ? "Cancelled. The earlier results are unchanged." : ""));
  } finally {
    watched.delete(lot);
    busy(null);
  }
  redraw();
}

export const redraw = () => dispatchEvent(new Event("redraw"));

export async function start(lot, job, body) {
  tell("");
  await api("POST", `lots/${lot}/${job}`, body);
  await watch(lot);
}
