// The forms that purge responses and look up a session.

import { explain, lookUp, purge, Refusal } from "./api.js";
import { fill, find, part, write } from "./dom.js";
import { counted } from "./format.js";

/** @import { Stats } from "./api.js" */
/** @import { Tone } from "./dom.js" */

const purgeKind = find("#purge-kind", HTMLSelectElement);
const purgeValue = find("#purge-value", HTMLInputElement);
const sessionPool = find("#session-pool", HTMLSelectElement);
const sessionId = find("#session-id", HTMLInputElement);

/**
 * Shows the result of the latest submission only.
 * @param {string} form @param {(button: HTMLElement | null) => Promise<[string, Tone]>} act
 */
function onSubmit(form, act) {
  const result = part(`${form}-result`);
  let latest = 0;
  part(form).addEventListener("submit", async (event) => {
    event.preventDefault();
    const [turn, button] = [++latest, event.submitter];
    write(result, "Asking…", "idle");
    /** @type {[string, Tone]} */
    const outcome = await act(button).catch((failure) => [`That failed: ${explain(failure)}.`, "bad"]);
    if (turn === latest) write(result, ...outcome);
  });
}

onSubmit("#purge", async (button) => {
  const [value, soft] = [purgeValue.value.trim(), button?.id === "purge-softly"];
  const { purged, shared, durable } = await purge(purgeKind.value, value, soft);
  const responses = counted(purged, "response");
  const done = soft ? `Marked ${responses} stale here for ${value}.` : `Purged ${responses} here for ${value}.`;
  if (durable === false) return [`${done} The disk has not recorded it, so it may not outlast this process.`, "warn"];
  return shared ? [done, "good"] : [`${done} Other replicas will follow when the store is back.`, "warn"];
});

onSubmit("#session", async () => {
  try {
    const { backend } = await lookUp(sessionPool.value, sessionId.value.trim());
    return [`The session is pinned to ${backend}.`, "good"];
  } catch (failure) {
    if (failure instanceof Refusal && failure.status === 404) return [`Not found: ${failure.message}.`, "warn"];
    throw failure;
  }
});

function showExample() {
  purgeValue.placeholder = purgeKind.selectedOptions[0]?.dataset.example ?? "";
}
purgeKind.addEventListener("change", showExample);
showExample();

/** @param {Stats} stats */
export function offerPools({ pools }) {
  const names = Object.keys(pools).filter((name) => pools[name]?.affinity);
  const chosen = sessionPool.value;
  fill(
    sessionPool,
    names.map((name) => new Option(name)),
  );
  if (names.includes(chosen) && sessionPool.value !== chosen) sessionPool.value = chosen;
  part("#session-fields").hidden = names.length === 0;
  part("#no-affinity").hidden = names.length > 0;
}
