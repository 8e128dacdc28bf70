// A barcode scanner types an id and then Enter, wherever the focus is. That must open the cell, and press no button.

const scanField = document.getElementById("scan");
// Nobody types this fast. A slower scanner is still harmless: a reason is asked for in a text area, which Enter does not send.
const LONGEST_GAP_MS = 50;
const TEXT_FIELDS = "textarea, input:not([type=checkbox], [type=radio], [type=file])";

/** The keys that came in quick succession, and what their field held before them. */
let burst = { text: "", field: null, before: "", at: -Infinity };

function open(text) {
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
    open(text);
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

// The next scan may begin while this one's page is loading, or after Back. It must not be added to the last.
scanField.form.addEventListener("submit", () => scanField.select());
addEventListener("pageshow", ({ persisted }) => persisted && scanField.select());
