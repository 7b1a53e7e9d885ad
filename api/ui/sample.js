// Sends a webhook a test event, or a sample of a type that it takes.
import { getCatalogue, send } from "./api.js";
import { ask } from "./dialogs.js";
import { h } from "./dom.js";
import { exchange } from "./exchange.js";
import { field, readJson, select, textField } from "./fields.js";
import { count } from "./format.js";

/** @param {Page} page @param {Api["Webhook"]} webhook @param {Api["Sample"]} [sample] */
export async function sendTest(page, { app_id: app, id }, sample) {
  const result = await send("post", "/apps/{app}/webhooks/{id}/test", { app, id }, sample);
  const { success, status, error, duration_ms } = result;
  const text = status
    ? `The receiver answered ${status} in ${count(duration_ms)} ms.`
    : `There was no answer: ${error}.`;
  const verdict = h("p", h("strong", success ? "Test delivered. " : "Test failed. "), text);
  const details = h("details", { open: !success }, h("summary.muted", "Request and response"), exchange(result));
  await page.refresh(h(`.notice.stack.${success ? "good" : "bad"}`, { role: "status" }, verdict, details));
}

/** @param {string[]} patterns @param {string} type */
const takes = (patterns, type) =>
  patterns.some((pattern) => (pattern.endsWith("*") ? type.startsWith(pattern.slice(0, -1)) : pattern === type));

/** @param {Page} page @param {Api["Webhook"]} webhook */
export async function askSample(page, webhook) {
  const types = (await getCatalogue()).filter(({ type }) => takes(webhook.events, type));
  const exampleOf = (/** @type {Form} */ form) =>
    JSON.stringify((types.find(({ type }) => type === form.text("type")) ?? types[0])?.example ?? {}, null, 2);
  const choice =
    types.length > 0
      ? select("Type", { name: "type" }, Object.fromEntries(types.map(({ type }) => [type, type])))
      : field("Type", { name: "type", required: true, value: webhook.events[0]?.replace("*", "sample") });
  ask({
    title: "Send a sample",
    text: "It is signed like a real event, and is sent even if this webhook's filters would leave it out.",
    fields: (form) => [choice, textField("Data", { name: "data", rows: 10, value: exampleOf(form) })],
    confirm: "Send",
    submit: (form) => {
      const isExample = types.length > 0 && form.text("data") === exampleOf(form);
      return sendTest(page, webhook, { type: form.text("type"), data: isExample ? undefined : readJson(form, "data") });
    },
  });
}
