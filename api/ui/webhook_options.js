// A webhook's filters, channels, headers, limits and metadata: how they are shown, and how they are edited.
import { keepSpelling } from "./api.js";
import { field } from "./dialogs.js";
import { h } from "./dom.js";
import { duration } from "./format.js";
import { rowEditor } from "./row_editor.js";
import { pairs } from "./widgets.js";

const filterRows = (filters) =>
  Object.entries(filters).flatMap(([types, paths]) =>
    Object.entries(paths).map(([path, values]) => [types, path, values.map((it) => JSON.stringify(it)).join(", ")]),
  );

/** Only those that are set, by their labels. */
export function describeOptions(webhook) {
  const lines = (texts) => texts.length > 0 && texts.map((text) => h("div", text));
  const { rate_limit, max_in_flight, timeout, retry_schedule } = webhook;
  const waits = retry_schedule?.length ? `Retries after ${retry_schedule.map(duration).join(", ")}` : "No retries";
  const limits = [
    rate_limit && `${rate_limit} requests a second`,
    max_in_flight && `${max_in_flight} requests at once`,
    timeout && `A timeout of ${duration(timeout)}`,
    retry_schedule && waits,
  ];
  const options = {
    Filters: lines(filterRows(webhook.filters).map(([types, path, values]) => `${types}: ${path} is one of ${values}`)),
    Channels: webhook.channels?.join(", "),
    "Extra headers": lines(webhook.header_names),
    Limits: lines(limits.filter(Boolean)),
    Alias: webhook.alias,
    Metadata: lines(pairs(webhook.metadata)),
  };
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value));
}

/** `"EUR", 5` is read as JSON, and `EUR, GBP` as two texts. */
function parseValues(text) {
  try {
    return JSON.parse(`[${text}]`, keepSpelling);
  } catch {
    if (text.includes('"')) throw new Error(`A filter's values must all be in quotes, or none: ${text}`);
    return text.split(",").map((value) => value.trim());
  }
}

function toFilters(rows) {
  const filters = Object.create(null);
  for (const [types, path, values] of rows) {
    const selector = types.trim() || "*";
    filters[selector] ??= Object.create(null);
    filters[selector][path.trim()] = [...(filters[selector][path.trim()] ?? []), ...parseValues(values)];
  }
  return filters;
}

function toHeaders(rows) {
  const missing = rows.find(([, value]) => !value);
  if (missing)
    throw new Error(`Enter the value of ${missing[0]}. Headers are saved together, so each needs its value.`);
  return Object.fromEntries(rows.map(([name, value]) => [name.trim(), value]));
}

/** In the largest unit that it is a whole number of, as the API reads it. */
function exactDuration(seconds) {
  const units = Object.entries({ d: 86400, h: 3600, m: 60, s: 1 });
  const [unit, size] = units.find(([, size]) => seconds >= size && seconds % size === 0) ?? ["ms", 0.001];
  return `${Math.round(seconds / size)}${unit}`;
}

function limitFields({ rate_limit, max_in_flight, timeout, retry_schedule }) {
  const number = { type: "number", placeholder: "Not set" };
  const waits = retry_schedule && (retry_schedule.map(exactDuration).join(", ") || "none");
  return h(
    "fieldset.stack.snug",
    h("legend", "Limits"),
    h("p.muted", "Deliveries over a limit wait their turn."),
    h(
      ".sides.small",
      field("Requests a second", { ...number, name: "rate_limit", step: "any", value: rate_limit }),
      field("Requests at once", { ...number, name: "max_in_flight", min: 1, value: max_in_flight }),
      field(
        "Timeout",
        { name: "timeout", placeholder: "The default", value: timeout && exactDuration(timeout) },
        "Such as 10s",
      ),
      field(
        "Waits between attempts",
        { name: "waits", placeholder: "The default", value: waits },
        "Such as 1m, 1h; or none",
      ),
    ),
  );
}

function toLimits(form) {
  const text = (name) => form.get(name).trim() || null;
  const waits = text("waits")
    ?.split(/[\s,]+/)
    .filter((wait) => wait && wait !== "none");
  return {
    rate_limit: text("rate_limit") && Number(text("rate_limit")),
    max_in_flight: text("max_in_flight") && Number(text("max_in_flight")),
    timeout: text("timeout"),
    retry_schedule: waits ?? null,
  };
}

/** The fields for a form, and a function that reads them as a change. */
export function optionFields(webhook = { filters: {}, header_names: [], metadata: {} }) {
  const filters = rowEditor({
    legend: "Filters",
    hint: "For example: send “order.*” events only if “data.currency” is one of “EUR, GBP”. Put a number in quotes to match it as text.",
    thing: "filter",
    columns: { "Event types": {}, Field: {}, Values: {} },
    rows: filterRows(webhook.filters),
  });
  const headers = rowEditor({
    legend: "Extra headers",
    hint: "Their values are never shown again. To change one header, enter the values of all.",
    thing: "header",
    columns: { "Header name": {}, "Header value": { type: "password", autocomplete: "new-password" } },
    rows: webhook.header_names.map((name) => [name, ""]),
  });
  const metadata = rowEditor({
    legend: "Metadata",
    hint: "Your own notes. They are not sent.",
    thing: "note",
    columns: { Key: {}, Note: {} },
    rows: Object.entries(webhook.metadata),
  });
  const channels = field(
    "Channels",
    { name: "channels", placeholder: "Any", value: webhook.channels?.join(", ") },
    "If the sender puts its events in channels, list those that this webhook should get.",
  );
  const ifChanged = (editor, convert) => editor.changedRows() && convert(editor.changedRows());
  return {
    element: h(
      "details",
      { open: Object.keys(describeOptions(webhook)).length > 0 },
      h("summary", "Filters, headers and limits"),
      h(".stack", filters.element, channels, headers.element, limitFields(webhook), metadata.element),
    ),
    read: (form) => ({
      filters: ifChanged(filters, toFilters),
      channels: form
        .get("channels")
        .split(/[\s,]+/)
        .filter(Boolean),
      headers: ifChanged(headers, toHeaders),
      metadata: ifChanged(metadata, Object.fromEntries),
      ...toLimits(form),
    }),
  };
}
