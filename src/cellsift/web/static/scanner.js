// A barcode scanner types an id and then Enter, wherever the focus is. That must open the cell, and press no button.

const scanField = document.getElementById("scan");
// Nobody types this fast. A slower scanner is still harmless: a reason is asked for in a text area, which Enter does not send.
const LONGEST_GAP_MS = 50;
const TEXT_FIELDS = "textarea, input:not([type=checkbox], [type=radio], [type=file])";

/** The keys that came in quick succession, and what their field held before them. */
let burst = { text: "", field: null, before: "", at: -Infinity };

function lookUp(text) {
  scanField.value = text;
  scanField.form.requestSubmit();
}

async function isKnown(text) {
  const answer = await fetch(`/api/find?${new URLSearchParams({ text })}`);
  return answer.ok && (await answer.json()).found;
}

/** Enter came straight after fast typing in some other field. */
async function endBurst({ text, field, before }) {
  if (await isKnown(text)) {
    field.value = before;
    field.dispatchEvent(new Event("input", { bubbles: true }));
    lookUp(text);
  } else if (field.matches("textarea")) {
    field.setRangeText("\n", field.selectionStart, field.selectionEnd, "end");
  } else if (field.form.hasAttribute("data-harmless")) {
    field.form.requestSubmit();
  } else {
    field.setCustomValidity("That was as fast as a scan, but no cell has this id. If you typed it, press Enter again.");
    field.reportValidity();
    const forget = () => field.setCustomValidity("");
    for (const type of ["keydown", "input", "blur"]) field.addEventListener(type, forget, { once: true });
  }
}

addEventListener("keydown", (event) => {
  const { key, target, timeStamp } = event;
  // AltGr, which many layouts need for | or @, is reported as Ctrl with Alt.
  if (target === scanField || event.metaKey || event.ctrlKey !== event.altKey) return;
  const continues = target === burst.field && timeStamp - burst.at < LONGEST_GAP_MS;
  if (!target.matches(TEXT_FIELDS)) {
    if (key.length === 1 && key !== " ") {
      scanField.value = "";
      scanField.focus({ preventScroll: true }); // the key lands there
    }
  } else if (key.length === 1) {
    burst = continues ? { ...burst, text: burst.text + key } : { text: key, field: target, before: target.value };
    burst.at = timeStamp;
  } else if (key === "Enter" && continues) {
    event.preventDefault();
    endBurst(burst);
    burst = { ...burst, field: null };
  }
}, { capture: true });

// The next scan may begin while a page is loading. It must not cut off a form that is on its way, such as a mark, and
// its first keys must not be lost: the rest could be another cell's id. So the next page takes it over.
const LEFT_OVER = "scan";
let leaving = null; // the form that was sent
let waiting = "";

addEventListener("formdata", ({ target: form }) => {
  leaving = form;
  scanField.value = "";
}, { capture: true });

scanField.form.addEventListener("submit", (event) => {
  if (leaving?.method !== "post" || waiting === scanField.value) return; // scanned again: the form seems to be stuck
  event.preventDefault();
  [waiting, scanField.value] = [scanField.value, ""];
});

addEventListener("pagehide", () => {
  const [text, whole] = scanField.value ? [scanField.value, false] : [waiting, true];
  if (leaving && text && (!whole || leaving !== scanField.form)) {
    sessionStorage.setItem(LEFT_OVER, JSON.stringify({ text, whole }));
  }
});

const leftOver = JSON.parse(sessionStorage.getItem(LEFT_OVER));
sessionStorage.removeItem(LEFT_OVER);
if (leftOver) {
  scanField.value = leftOver.text;
  scanField.focus({ preventScroll: true });
  if (leftOver.whole) scanField.select();
  // A refusal or a warning, such as a recall, must not be skipped.
  if (leftOver.whole && !document.querySelector("[data-must-be-read]")) lookUp(leftOver.text);
}

// A page that Back brings out of the browser's memory may show a cell as fit that has been marked since.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
