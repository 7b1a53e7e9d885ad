// A webhook's filters, channels, headers, limits and metadata: how they are shown, and how they are edited.
import { h } from "./dom.js";
import { field, group, InputError, readPairs, rowEditor } from "./fields.js";
import { describeFilters, filterEditor } from "./filters.js";
import { exactDuration, pairs, parseDurations } from "./format.js";
import { metadataEditor } from "./subscription.js";
import { lines } from "./widgets.js";

/** @param {Partial<Api["Webhook"]>} webhook */
export function describeOptions(webhook) {
  const { rate_limit, max_in_flight, timeout, retry_schedule: waits } = webhook;
  const limits = [
    rate_limit ? `${rate_limit} requests a second` : "",
    max_in_flight ? `${max_in_flight} requests at once` : "",
    timeout ? `A timeout of ${exactDuration(timeout)}` : "",
    waits?.length ? `Retries after ${waits.map(exactDuration).join(", ")}` : "",
    waits?.length === 0 ? "No retries" : "",
  ];
  return {
    Filters: describeFilters(webhook.filters ?? {}),
    Channels: webhook.channels?.join(", "),
    "Extra headers": lines(webhook.header_names ?? []),
    Limits: lines(limits.filter(Boolean)),
    Alias: webhook.alias,
    Metadata: lines(pairs(webhook.metadata ?? {})),
  };
}

/** @param {string[][]} rows */
function readHeaders(rows) {
  const headers = readPairs("headers", rows, (name) => name.toLowerCase());
  const [missing] = rows.find(([, value]) => !value) ?? [];
  if (missing) {
    throw new InputError(
      "headers",
      `Enter the value of ${missing}. Headers are saved together, so each needs its value.`,
    );
  }
  return headers;
}

/** @param {Api["Limits"]} plan @param {Partial<Api["Webhook"]>} webhook */
function limitFields(plan, { rate_limit, max_in_flight, timeout, retry_schedule }) {
  const [number, duration] = [{ type: "number", placeholder: "Not set" }, { placeholder: "The default" }];
  const waits = retry_schedule && (retry_schedule.map(exactDuration).join(", ") || "none");
  const fields = h(
    ".sides.small",
    field(
      "Requests a second",
      { ...number, name: "rate_limit", step: "any", value: rate_limit },
      plan.rate_limit && `The plan allows ${plan.rate_limit} for all webhooks together`,
    ),
    field("Requests at once", { ...number, name: "max_in_flight", min: 1, value: max_in_flight }),
    field("Timeout", { ...duration, name: "timeout", value: timeout && exactDuration(timeout) }, "Such as 10 s"),
    field(
      "Waits between attempts",
      { ...duration, name: "retry_schedule", value: waits },
      "Such as 1 min, 1 h; or none",
    ),
  );
  return group("Limits", "limits", "Deliveries over a limit wait their turn.", fields);
}

/** @param {Form} form @param {string} name */
function readDurations(form, name, most = Infinity) {
  const seconds = parseDurations(form.text(name));
  if (seconds.some(Number.isNaN) || seconds.length > most) {
    throw new InputError(name, "Write a time as a number and one of ms, s, min, h and d.");
  }
  return seconds.length > 0 ? seconds : null;
}

/** @param {Api["App"]} app @param {Partial<Api["Webhook"]>} webhook @param {(form: Form) => string[]} chosenEvents */
export function optionSection(app, webhook, chosenEvents) {
  const [filters, metadata] = [
    filterEditor(app.id, webhook.filters ?? {}, chosenEvents),
    metadataEditor(webhook.metadata ?? {}),
  ];
  const headers = rowEditor({
    legend: "Extra headers",
    name: "headers",
    hint: "Their values are never shown again. To change one header, enter the values of all.",
    thing: "header",
    columns: { "Header name": {}, "Header value": { type: "password", autocomplete: "new-password" } },
    rows: (webhook.header_names ?? []).map((name) => [name, ""]),
  });
  const channels = field(
    "Channels",
    { name: "channels", placeholder: "Any", value: webhook.channels?.join(", ") },
    "If the sender puts its events in channels, list those that this webhook should get.",
  );
  const fields = (/** @type {Form} */ form) =>
    h(
      "details",
      { open: Boolean(webhook.id) && Object.values(describeOptions(webhook)).some(Boolean) },
      h("summary", "Filters, headers and limits"),
      h(
        ".stack",
        filters.fields(form),
        channels,
        headers.fields(form),
        limitFields(app.limits, webhook),
        metadata.fields(form),
      ),
    );
  /** @param {Form} form @returns {Readers<Api["WebhookChange"]>} */
  const readers = (form) => ({
    filters: () => filters.read(form),
    channels: () => form.words("channels"),
    headers: () => readHeaders(headers.rows(form)),
    metadata: () => readPairs("metadata", metadata.rows(form)),
    rate_limit: () => (form.text("rate_limit") ? Number(form.text("rate_limit")) : null),
    max_in_flight: () => (form.text("max_in_flight") ? Number(form.text("max_in_flight")) : null),
    timeout: () => readDurations(form, "timeout", 1)?.[0] ?? null,
    retry_schedule: () => (/^none$/i.test(form.text("retry_schedule")) ? [] : readDurations(form, "retry_schedule")),
  });
  return { fields, readers };
}
