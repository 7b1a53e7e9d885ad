// Chooses a webhook's body, and shows what it would be for a sample event.
import { preview } from "./api.js";
import { body } from "./body.js";
import { livePreview } from "./dialogs.js";
import { h } from "./dom.js";
import { InputError, select, textField } from "./fields.js";
import { isJson, parse } from "./json.js";

const KINDS = {
  "The event, without a template": "",
  "A Slack message": "preset:slack",
  "A Discord message": "preset:discord",
  "A Teams message": "preset:teams",
  "My own template": "own",
};
const FIRST_TEMPLATE = '{\n  "event": {{ type }},\n  "payload": {{ data }}\n}';
const HINT = "It is MiniJinja, and has id, type, data, attributes and occurred_at. {{ … }} prints JSON.";

/** @param {string} app @param {Api["EventType"][]} catalogue @param {string | null | undefined} stored */
export function templateSection(app, catalogue, stored) {
  const isOwn = Boolean(stored) && !Object.values(KINDS).includes(stored ?? "");
  const { type, example } = catalogue.find(({ example }) => example) ?? { type: "user.created", example: { id: 7 } };
  const sample = JSON.stringify({ type, data: example }, null, 2);
  const isOwnNow = (/** @type {Form} */ form) => form.text("template.kind") === "own";
  const source = (/** @type {Form} */ form) => (isOwnNow(form) ? form.all("template")[0] : form.text("template.kind"));
  const rendered = livePreview("Preview", async (/** @type {string[]} */ [template, text]) => {
    if (!isJson(text)) throw new Error("the sample event is not JSON");
    const event = /** @type {Api["PreviewRequest"]["event"]} */ (parse(text));
    return body((await preview("/apps/{app}/templates/preview", { app }, { template, event })).body);
  });
  const fields = (/** @type {Form} */ form) => {
    const own = textField("Template", { name: "template", rows: 8, value: isOwn ? stored : FIRST_TEMPLATE }, HINT);
    const content = h(
      ".stack",
      select("What to send", { name: "template.kind", value: isOwn ? "own" : (stored ?? "") }, KINDS),
      h("div", { hidden: !isOwnNow(form) }, own),
      h(
        ".stack.snug",
        { hidden: !source(form) },
        textField("Sample event", { name: "sample", rows: 5, value: sample }),
        h("strong", "Preview"),
        source(form) && rendered(form, [source(form), form.text("sample")]),
      ),
    );
    return h("details", { open: Boolean(stored) }, h("summary", "Body"), content);
  };
  /** @param {Form} form @returns {Readers<Api["WebhookChange"]>} */
  const readers = (form) => ({
    template() {
      if (isOwnNow(form) && !form.text("template"))
        throw new InputError("template", "Write a template, or send the event.");
      return source(form) || null;
    },
  });
  return { fields, readers };
}
