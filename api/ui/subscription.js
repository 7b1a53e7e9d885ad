// The event types and metadata of a webhook or an app: how they are shown, and how they are edited.
import { h } from "./dom.js";
import { checkbox, field, group, InputError, rowEditor } from "./fields.js";
import { count } from "./format.js";
import { summaryOf } from "./markdown.js";

/** With more types than this, the picker has a search. */
const FEW_TYPES = 8;

/** @param {Api["EventType"]} entry @param {string} text */
export const mentions = ({ type, description }, text) =>
  `${type} ${description ?? ""}`.toLowerCase().includes(text.trim().toLowerCase());

/** @param {Api["EventType"][]} catalogue @param {string[]} events */
export function eventPicker(catalogue, events) {
  const unlisted = events.filter((event) => event !== "*" && !catalogue.some(({ type }) => type === event));
  const choices = catalogue.map(({ type, description, deprecated }) => {
    const attributes = { name: "events.listed", value: type, checked: events.includes(type) };
    return checkbox(
      attributes,
      h("code", type),
      " ",
      h("span.muted", deprecated && "Deprecated. ", summaryOf(description)),
    );
  });
  let wanted = "";
  const search = h("input", {
    type: "search",
    "aria-label": "Find a type",
    placeholder: "Find a type",
    oninput: (/** @type {{ target: HTMLInputElement }} */ { target }) => {
      wanted = target.value;
    },
    onkeydown: (/** @type {KeyboardEvent} */ event) => void (event.key === "Enter" && event.preventDefault()),
  });
  const fields = (/** @type {Form} */ form) => {
    const rows = choices.map((choice, index) => h("div", { hidden: !mentions(catalogue[index], wanted) }, choice));
    const chosen = h(
      "span.muted.whole",
      `${count(form.all("events.listed").length)} of ${count(catalogue.length)} chosen`,
    );
    const others = { name: "events.others", value: unlisted.join(", "), placeholder: "order.*, user.created" };
    const some = h(
      ".stack.snug",
      { hidden: form.has("events.all") },
      catalogue.length > FEW_TYPES && h(".inputs", search, chosen),
      rows.length > 0 && h(".stack.choices", rows),
      field("Other types or patterns", others),
    );
    return group(
      "Events",
      "events",
      null,
      checkbox({ name: "events.all", checked: events.includes("*") }, "All events"),
      some,
    );
  };
  const read = (/** @type {Form} */ form) => {
    const chosen = form.has("events.all") ? ["*"] : [...form.all("events.listed"), ...form.words("events.others")];
    if (chosen.length === 0) throw new InputError("events", "Choose at least one event type.");
    return chosen;
  };
  return { fields, read };
}

/** @param {Record<string, string>} stored */
export const metadataEditor = (stored) =>
  rowEditor({
    legend: "Metadata",
    name: "metadata",
    hint: "Your own notes. They are not sent.",
    thing: "note",
    columns: { Key: {}, Note: {} },
    rows: Object.entries(stored),
  });
