// The event types, filters and metadata of a webhook or an app: how they are shown, and how they are edited.
import { h } from "./dom.js";
import { checkbox, field, group, InputError, rowEditor } from "./fields.js";
import { count } from "./format.js";
import { isJson, parse } from "./json.js";
import { summaryOf } from "./markdown.js";
import { lines } from "./widgets.js";

/** With more types than this, the picker has a search. */
const FEW_TYPES = 8;

/** @typedef {Api["Webhook"]["filters"]} Filters */

/** @param {Api["EventType"]} entry @param {string} text */
export const mentions = ({ type, description }, text) =>
  `${type} ${description ?? ""}`.toLowerCase().includes(text.trim().toLowerCase());

/** @param {Api["EventType"][]} catalogue @param {string[]} events */
export function eventPicker(catalogue, events) {
  const unlisted = events.filter((event) => event !== "*" && !catalogue.some(({ type }) => type === event));
  const choices = catalogue.map(({ type, description }) => {
    const attributes = { name: "events.listed", value: type, checked: events.includes(type) };
    return checkbox(attributes, h("code", type), " ", h("span.muted", summaryOf(description)));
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

/** @param {Filters} filters */
const filterRows = (filters) =>
  Object.entries(filters).flatMap(([types, paths]) =>
    Object.entries(paths).map(([path, values]) => [types, path, values.map((it) => JSON.stringify(it)).join(", ")]),
  );

/** @param {Filters} filters */
export const describeFilters = (filters) =>
  lines(filterRows(filters).map(([types, path, values]) => `${types}: ${path} is one of ${values}`));

/** `"EUR", 5` is read as JSON, and `EUR, GBP` as two texts. @param {string} text */
function parseValues(text) {
  if (text.trim() && isJson(`[${text}]`)) return /** @type {unknown[]} */ (parse(`[${text}]`));
  const values = text.split(",").map((value) => value.trim());
  if (values.includes("")) throw new InputError("filters", `A value is missing before or after a comma in “${text}”.`);
  if (values.some((value) => /^["'‘’“”`[]|["‘’“”`]$/.test(value))) {
    throw new InputError("filters", `Put each text in straight double quotes, or leave out all quotes: ${text}`);
  }
  return values.map((value) => (isJson(value) ? parse(value) : value));
}

/** @param {Filters} stored */
export function filterEditor(stored) {
  const editor = rowEditor({
    legend: "Filters",
    name: "filters",
    hint: "For example: send “order.*” events only if “data.currency” is one of “EUR, GBP”. Put a number in quotes to match it as text.",
    thing: "filter",
    columns: { "Event types": {}, Field: {}, Values: {} },
    rows: filterRows(stored),
  });
  const read = (/** @type {Form} */ form) => {
    /** @type {Filters} */
    const filters = Object.create(null);
    for (const [types, path, values] of editor.rows(form).map((row) => row.map((text) => text.trim()))) {
      if (!path || !values) throw new InputError("filters", "Each filter needs a field and its values.");
      filters[types || "*"] ??= Object.create(null);
      filters[types || "*"][path] = [...(filters[types || "*"][path] ?? []), ...parseValues(values)];
    }
    return filters;
  };
  return { fields: editor.fields, read };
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
