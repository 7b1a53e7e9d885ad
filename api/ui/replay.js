// Starts bulk replays, and shows their progress.
import { preview, send } from "./api.js";
import { ask, livePreview } from "./dialogs.js";
import { h } from "./dom.js";
import { checkbox, field, group, readTime } from "./fields.js";
import { count, plural, time } from "./format.js";
import { timeFields } from "./lists.js";
import { recall, remember } from "./session.js";
import { button } from "./widgets.js";

/** For this long after its end, a replay is still reported where it was started. */
const RECENT_SECONDS = 120;

/** As many as an app may have unfinished. */
export const REPLAYS_TO_LOAD = 100;

/** @param {Page} page @param {Api["Replay"]} job */
export const cancelButton = (page, { id, finished_at }) =>
  page.mayRetry &&
  !finished_at &&
  button("Cancel replay", () => send("delete", "/replays/{id}", { id }).then(() => page.refresh()));

/** @param {Api["Replay"]} job */
export function outcome({ status, replayed, skipped }) {
  const text = {
    queued: "The replay waits for its turn.",
    running: `Replaying: ${count(replayed)} so far.`,
    completed: `Replay finished: ${replayed > 0 ? `${count(replayed)} queued for delivery` : "it found nothing to send"}.`,
    cancelled: `Replay cancelled: ${count(replayed)} queued for delivery.`,
  }[status];
  return [text, skipped > 0 && ` ${count(skipped)} could not be sent, as the payload, the webhook or the app is gone.`];
}

/** The replays that are running, and the newest if it has just ended. @param {Page} page @param {Api["Replay"][]} jobs */
export function progress(page, jobs) {
  const isRecent = (/** @type {number} */ end) => Date.now() / 1000 - end < RECENT_SECONDS;
  const shown = jobs.filter((job, index) => !job.finished_at || (index === 0 && isRecent(job.finished_at)));
  return shown.map((job) =>
    h(
      `.notice.stack.${job.status === "completed" && job.replayed > 0 && !job.warning ? "good" : "warn"}`,
      { key: job.id, role: "status" },
      h("p", outcome(job), !job.webhook_id && h("span.muted", ` It is for ${job.app_id ?? "all apps"}.`)),
      job.warning && h("p", h("strong", "It is incomplete: "), job.warning, "."),
      !job.finished_at && h("progress", { value: job.progress, "aria-label": "Progress" }),
      !job.finished_at && h(".row", cancelButton(page, job)),
    ),
  );
}

/** @param {Api["Replay"] | Api["ReplayCount"]} answer */
function describeCount(answer) {
  if (!("count" in answer)) return null;
  if (answer.count === 0 && answer.complete) return h("p.notice.warn", "Nothing matches, so nothing would be sent.");
  return h(
    "p.notice",
    `This sends ${answer.complete ? "" : "at least "}${plural(answer.count, "delivery", "deliveries")}.`,
  );
}

/** @param {Form} form */
const readRange = (form) => ({
  since: readTime("since", form.text("since")),
  until: readTime("until", form.text("until")),
  type: form.text("type") || null,
});

/** @param {Record<string, string>} values */
const rangeFields = (values) => [
  h(".sides.small", timeFields(values)),
  field("Type", { name: "type", placeholder: "Any", value: values.type }, "Leave these empty for all that are kept."),
];

/** @param {Api["Webhook"]} webhook */
const orderWarning = ({ ordered }) =>
  ordered && h("p.notice.warn", "This webhook is ordered, but what is sent again can arrive after later events.");

/** @param {Page} page @param {Api["Webhook"]} webhook */
export function askWebhookReplay(page, webhook) {
  const [route, params] = /** @type {const} */ ([
    "/apps/{app}/webhooks/{id}/replay",
    { app: webhook.app_id, id: webhook.id },
  ]);
  const read = (/** @type {Form} */ form) => ({
    ...readRange(form),
    also: /** @type {Api["ReplayAlso"][]} */ (form.all("also")),
    only_failed: !form.has("missed"),
  });
  const counted = livePreview("Count", (/** @type {Api["WebhookReplay"]} */ replay) =>
    preview(route, params, { ...replay, dry_run: true }).then(describeCount),
  );
  const others = group(
    "Also send",
    "others",
    null,
    checkbox({ name: "also", value: "pending", checked: true }, "Deliveries that wait for a retry"),
    checkbox({ name: "missed" }, "Events that came while it was disabled or did not exist yet"),
    checkbox({ name: "also", value: "succeeded" }, "Deliveries that have succeeded"),
  );
  ask({
    title: "Replay failures",
    text: "Each failed delivery is sent again.",
    fields: (form) => [rangeFields({}), others, orderWarning(webhook), counted(form, read(form))],
    confirm: "Replay",
    submit: (form) => send("post", route, params, read(form)).then(() => page.refresh()),
  });
}

/** @param {Page} page @param {Api["BulkReplay"]} filter @param {string} text Says what the filter selects. */
export function askBulkReplay(page, filter, text) {
  const counted = livePreview("Count", (/** @type {Api["BulkReplay"]} */ replay) =>
    preview("/dead-letters/replay", {}, { ...replay, dry_run: true }).then(describeCount),
  );
  ask({
    title: "Replay dead letters",
    text,
    fields: (form) => [rangeFields(page.query), counted(form, { ...filter, ...readRange(form) })],
    confirm: "Replay",
    submit: (form) =>
      send("post", "/dead-letters/replay", {}, { ...filter, ...readRange(form) }).then(() => page.refresh()),
  });
}

const missedNote = (/** @type {Api["Webhook"]} */ { app_id, id }) => `missed by ${app_id} ${id}`;

/**
 * This browser then offers the missed events until that is answered.
 * @param {Api["Webhook"]} webhook As it was while it was disabled. @param {number} enabledAt
 */
export function noteMissed(webhook, enabledAt) {
  const since = missedRange(webhook).since || webhook.inactive_since;
  remember(missedNote(webhook), `${since ?? 0} ${enabledAt}`, "localStorage");
}

/** @param {Api["Webhook"]} webhook */
function missedRange(webhook) {
  const [since, until] = (recall(missedNote(webhook), "localStorage") ?? "").split(" ").map(Number);
  return { since, until };
}

/** @param {Page} page @param {Api["Webhook"]} webhook */
export function offerMissed(page, webhook) {
  const { since, until } = missedRange(webhook);
  if (!since || !webhook.is_active || !page.mayWrite) return null;
  const close = () => {
    remember(missedNote(webhook), "", "localStorage");
    return page.refresh();
  };
  const params = { app: webhook.app_id, id: webhook.id };
  const replay = () =>
    send("post", "/apps/{app}/webhooks/{id}/replay", params, { since, until, only_failed: false }).then(close);
  return h(
    ".notice.stack",
    h("p", "It was disabled from ", time(since), " to ", time(until), ". Send the events that it missed then?"),
    orderWarning(webhook),
    h(".row", button("Send missed events", replay, "primary"), button("Do not send them", close)),
  );
}
