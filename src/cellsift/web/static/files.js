// Step 1 of a lot: its files.
import { api, busy, chooser, count, el, fixed, redraw, tell } from "./parts.js";

async function* walk(entry) {
  if (entry.isFile) {
    yield [entry.fullPath.replace(/^\//, ""), await new Promise((resolve, reject) => entry.file(resolve, reject))];
    return;
  }
  const reader = entry.createReader();
  for (let batch; (batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length;) {
    for (const child of batch) yield* walk(child);
  }
}

async function upload(lot, named) {
  const total = named.length, failures = [];
  let done = 0, skipped = 0;
  const stop = () => { named.length = 0; };
  busy("Uploading", 0, total, stop);
  await Promise.all(Array.from({ length: 3 }, async () => {
    for (let next; (next = named.shift());) {
      await api("PUT", `lots/${lot}/files`, next[1], { name: next[0] })
        .then((answer) => { skipped += answer.problem ? 1 : 0; }, (error) => failures.push(`${next[0]}: ${error.message}`));
      busy(`Uploaded ${fixed(++done)} of ${fixed(total)}, ${fixed(skipped)} skipped`, done, total, stop);
    }
  }));
  busy(null);
  tell(failures.length ? `Not stored, ${count(failures.length, "file")}:\n${failures.slice(0, 20).join("\n")}` : "");
  redraw();
}

export function filesStep(lot) {
  const chosen = (files) => upload(lot.id, files.map((file) => [file.webkitRelativePath || file.name, file]));
  const zone = el("div", {
    class: "drop",
    ondragover: (event) => { event.preventDefault(); zone.classList.add("over"); },
    ondragleave: () => zone.classList.remove("over"),
    ondrop: async (event) => {
      event.preventDefault();
      const entries = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry()), named = [];
      if (entries.includes(null)) return chosen([...event.dataTransfer.files]);
      for (const entry of entries) for await (const pair of walk(entry)) named.push(pair);
      return upload(lot.id, named);
    },
  }, el("p", {}, "Drop the tester's files here, or a whole folder."), el("div", { class: "row" },
    chooser("Choose files", { multiple: true }, chosen),
    chooser("Choose a folder", { webkitdirectory: true }, chosen),
    chooser("Add an intake list", {}, async ([file]) => { await api("PUT", `lots/${lot.id}/intake`, file, { name: file.name }); redraw(); })));
  const { recognised, skipped, skipped_count: skippedCount } = lot.files;
  const remove = (name) => el("button", { type: "button", "aria-label": `Remove ${name}`, onclick: async () => { await api("DELETE", `lots/${lot.id}/files`, null, { name }); redraw(); } }, "Remove");
  return [zone, el("ul", { class: "plain" },
    Object.entries(recognised).map(([holds, number]) => el("li", {}, el("span", { class: "route reuse" }, ""), `${count(number, "file")} with ${holds}`)),
    lot.intake.map((name) => el("li", {}, el("span", { class: "route reuse" }, ""), `Intake list ${name}`)),
    skipped.map(({ file, reason }) => el("li", {}, el("span", { class: "route quarantine" }, "skipped"), " ", el("b", {}, file), `: ${reason} `, remove(file))),
    skippedCount > skipped.length && el("li", {}, `and ${count(skippedCount - skipped.length, "more skipped file")}`))];
}
