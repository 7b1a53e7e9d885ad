// Chooses a webhook's body, and shows what it would be for a sample event.
import { call, path } from "./api.js";
import { select, textField } from "./dialogs.js";
import { fill, h } from "./dom.js";
import { indent } from "./format.js";
import { code } from "./widgets.js";

const KINDS = {
  "The event, without a template": "",
  "A Slack message": "preset:slack",
  "A Discord message": "preset:discord",
  "A Teams message": "preset:teams",
  "My own template": "own",
};
const FIRST_TEMPLATE = '{\n  "event": {{ type }},\n  "payload": {{ data }}\n}';
const TYPING_PAUSE_MS = 300;

/** The fields for a form, and a function that reads them as a change. */
export function templateFields(app, catalogue, stored) {
  const isOwn = Boolean(stored) && !Object.values(KINDS).includes(stored);
  const { type, example } = catalogue.find(({ example }) => example) ?? { type: "user.created", example: { id: 7 } };
  const kind = select("What to send", "body_kind", KINDS);
  const source = textField("Template", { rows: 8 }, isOwn ? stored : FIRST_TEMPLATE);
  const sample = textField("Sample event", { rows: 5 }, JSON.stringify({ type, data: example }, null, 2));
  const hint = h(
    "p.muted",
    "It is MiniJinja, and has id, type, data, attributes and occurred_at. {{ … }} prints JSON.",
  );
  const result = h("div", { role: "status", "aria-label": "Preview" });
  const [own, preview] = [h(".stack.snug", source, hint), h(".stack.snug", sample, h("strong", "Preview"), result)];
  const textOf = (label) => label.querySelector("select, textarea").value;
  const template = () => (textOf(kind) === "own" ? textOf(source) : textOf(kind)) || null;

  let [timer, newest] = [0, 0];
  const refresh = async () => {
    const number = ++newest;
    [own.hidden, preview.hidden] = [textOf(kind) !== "own", !textOf(kind)];
    if (!template()) return fill(result);
    const ask = async () =>
      call("POST", path`/apps/${app}/templates/preview`, { template: template(), event: JSON.parse(textOf(sample)) });
    const shown = await ask().then(
      ({ body }) => code(indent(body)),
      (error) => h("p.problem", error.message),
    );
    if (number === newest) fill(result, shown);
  };
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(refresh, TYPING_PAUSE_MS);
  };
  kind.querySelector("select").value = isOwn ? "own" : (stored ?? "");
  refresh();
  const content = h(".stack", { oninput }, kind, own, preview);
  return {
    element: h("details", { open: Boolean(stored) }, h("summary", "Body"), content),
    read: () => ({ template: template() }),
  };
}
