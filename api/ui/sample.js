// Sends a webhook a test event, or a sample of one of the catalogue's types.
import { call, getCatalogue, keepSpelling } from "./api.js";
import { ask, select } from "./dialogs.js";
import { fill, h } from "./dom.js";
import { exchange } from "./exchange.js";
import { count } from "./format.js";

/** Sends it, and shows the result in the element `into`. */
export async function sendTest(route, into, sample) {
  const result = await call("POST", `${route}/test`, sample);
  const { success, status, error, duration_ms } = result;
  const text = status
    ? `The receiver answered ${status} in ${count(duration_ms)} ms.`
    : `There was no answer: ${error}.`;
  const verdict = h("p", h("strong", success ? "Test delivered. " : "Test failed. "), text);
  const details = h("details", { open: !success }, h("summary.muted", "Request and response"), exchange(result));
  fill(into, h(`.notice.stack.${success ? "good" : "bad"}`, { role: "status" }, verdict, details));
}

function parseData(text) {
  try {
    return JSON.parse(text, keepSpelling);
  } catch (error) {
    throw new Error(`The data is not JSON: ${error.message}`);
  }
}

export async function askSample(route, into) {
  const types = await getCatalogue();
  if (types.length === 0) throw new Error("The sender has described no event types, so there are no samples.");
  const exampleOf = (name) => JSON.stringify(types.find(({ type }) => type === name).example ?? {}, null, 2);
  const data = h("textarea", { name: "data", rows: 10, spellcheck: "false" }, exampleOf(types[0].type));
  const choice = select("Type", "type", Object.fromEntries(types.map(({ type }) => [type, type])));
  choice.addEventListener("change", (event) => {
    data.value = exampleOf(event.target.value);
  });
  const submit = (form) => {
    const type = form.get("type");
    return sendTest(route, into, { type, ...(data.value !== exampleOf(type) && { data: parseData(data.value) }) });
  };
  ask({
    title: "Send a sample",
    text: "It is signed like a real event, and is sent even if this webhook's filters would leave it out.",
    fields: [choice, h("label.stack.tight", h("span", "Data"), data)],
    confirm: "Send",
    submit,
  });
}
