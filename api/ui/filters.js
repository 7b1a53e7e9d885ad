// The filters of a webhook or an app: how they are shown, edited and tried out.
import { preview } from "./api.js";
import { livePreview } from "./dialogs.js";
import { h } from "./dom.js";
import { InputError, rowEditor } from "./fields.js";
import { plural, sentence, time } from "./format.js";
import { isJson, parse } from "./json.js";
import { badge, lines } from "./widgets.js";

/** @typedef {Api["Webhook"]["filters"]} Filters */

/** The API's operator for each condition. A plain list has none, and `absent` stands for `exists: false`. */
const CONDITIONS = {
  "is one of": "",
  "is none of": "not",
  "is above": "gt",
  "is at least": "gte",
  "is below": "lt",
  "is at most": "lte",
  "starts with": "prefix",
  "ends with": "suffix",
  "is present": "exists",
  "is absent": "absent",
};

const spell = (/** @type {unknown[]} */ values) => values.map((value) => JSON.stringify(value)).join(", ");

/** The operator and the text of each of a field's rows. Alternatives with operators stay JSON. @param {unknown[]} conditions */
function conditionRows(conditions) {
  const [first] = conditions;
  if (conditions.length > 1 || typeof first !== "object" || first === null || JSON.isRawJSON?.(first)) {
    return [["", spell(conditions)]];
  }
  return Object.entries(first).map(([operator, operand]) =>
    operator === "exists" ? [operand ? "exists" : "absent", ""] : [operator, spell([operand].flat())],
  );
}

/** @param {Filters} filters */
const filterRows = (filters) =>
  Object.entries(filters).flatMap(([types, paths]) =>
    Object.entries(paths).flatMap(([path, conditions]) =>
      conditionRows(conditions).map((row) => [types, path, ...row]),
    ),
  );

const labelOf = (/** @type {string} */ operator) => Object.entries(CONDITIONS).find(([, own]) => own === operator)?.[0];

/** @param {Filters} filters */
export const describeFilters = (filters) =>
  lines(
    filterRows(filters).map(([types, path, operator, values]) =>
      `${types}: ${path} ${labelOf(operator)} ${values}`.trim(),
    ),
  );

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

/** A row as the API's operator and its operand. @param {string[]} row @returns {[string, unknown]} */
function readCondition([operator, text]) {
  if (operator === "exists" || operator === "absent") {
    if (text) throw new InputError("filters", `“${labelOf(operator)}” takes no values.`);
    return ["exists", operator === "exists"];
  }
  if (!text) throw new InputError("filters", "Each filter needs a field and its values.");
  if (operator === "" || operator === "not") return [operator, parseValues(text)];
  if (operator === "prefix" || operator === "suffix")
    return [operator, /^".*"$/.test(text) && isJson(text) ? parse(text) : text];
  if (!/^-?\d/.test(text) || !isJson(text)) {
    throw new InputError("filters", `“${labelOf(operator)}” needs one number, such as 1000 or 9.5, without commas.`);
  }
  return [operator, parse(text)];
}

/** Several lists for a field add up. Its other conditions must all hold. @param {string} path @param {string[][]} rows */
function readField(path, rows) {
  // An attribute is always text, so `2` can only mean "2".
  const asText = (/** @type {unknown} */ value) =>
    (typeof value === "object" && !JSON.isRawJSON?.(value)) || typeof value === "string"
      ? value
      : JSON.stringify(value);
  const conditions = rows
    .map(readCondition)
    .map(([operator, operand]) => [
      operator,
      path.startsWith("attributes.") && Array.isArray(operand) ? operand.map(asText) : operand,
    ]);
  if (conditions.every(([operator]) => operator === "")) return conditions.flatMap(([, values]) => values);
  const operators = Object.fromEntries(conditions);
  if ("" in operators) throw new InputError("filters", `For ${path}, “is one of” cannot go with another condition.`);
  if (Object.keys(operators).length < rows.length)
    throw new InputError("filters", `${path} has the same condition twice.`);
  return [operators];
}

/** @param {string[][]} rows */
function readFilters(rows) {
  /** @type {Filters} */
  const filters = Object.create(null);
  const trimmed = rows.map((row) => row.map((text) => text.trim()));
  for (const own of Map.groupBy(trimmed, ([types, path]) => `${types || "*"} ${path}`).values()) {
    const [types, path] = own[0];
    if (!path) throw new InputError("filters", "Each filter needs a field and its values.");
    filters[types || "*"] ??= Object.create(null);
    filters[types || "*"][path] = readField(
      path,
      own.map((row) => row.slice(2)),
    );
  }
  return filters;
}

/** @param {Api["TriedEvents"]} tried */
function showTrial({ events }) {
  if (events.length === 0) return h("p.muted", "There are no recent events to try them on.");
  const passing = events.filter(({ passes }) => passes).length;
  const rows = events.map(({ id, type, logged_at, passes }) =>
    h(
      "div",
      passes ? badge("Passes", "good") : badge("Left out"),
      " ",
      h("code", type),
      " ",
      h("span.muted", id, " · ", time(logged_at)),
    ),
  );
  return [
    h("strong", `${passing} of the latest ${plural(events.length, "event")} would pass`),
    h(".stack.choices", { tabindex: 0 }, rows),
  ];
}

/** @param {string} app @param {Filters} stored @param {(form: Form) => string[]} chosenEvents */
export function filterEditor(app, stored, chosenEvents) {
  const editor = rowEditor({
    legend: "Filters",
    name: "filters",
    hint: "For example: send “order.*” events only if “data.currency” is one of “EUR, GBP”, and “data.total” is above 1000. Put a number in quotes to match it as text.",
    thing: "filter",
    columns: { "Event types": {}, Field: {}, Condition: {}, Values: {} },
    choices: { Condition: CONDITIONS },
    rows: filterRows(stored),
  });
  const read = (/** @type {Form} */ form) => readFilters(editor.rows(form));
  const trial = livePreview("Recent events", async (/** @type {Api["FilterTrial"]} */ input) =>
    showTrial(await preview("/apps/{app}/filters/preview", { app }, input)),
  );
  const tryOut = (/** @type {Form} */ form) => {
    try {
      return editor.rows(form).length > 0 && trial(form, { events: chosenEvents(form), filters: read(form) });
    } catch (error) {
      return h("p.muted", sentence(error));
    }
  };
  return { fields: (/** @type {Form} */ form) => [editor.fields(form), tryOut(form)], read };
}
