// How a webhook has been doing: a badge, what waits for it, and a chart of the last 24 hours.
import { columnChart } from "./chart.js";
import { h } from "./dom.js";
import { count, plural, time } from "./format.js";
import { badge } from "./widgets.js";

/** @param {Api["Hour"][]} hours @param {"succeeded" | "failed"} kind */
const total = (hours, kind) => hours.reduce((sum, hour) => sum + hour[kind], 0);

/** @param {Api["Hour"][]} hours */
export const totals = (hours) =>
  `${count(total(hours, "succeeded"))} succeeded, ${count(total(hours, "failed"))} failed`;

/** The badge of a webhook that gets no requests now. @param {Api["Webhook"]} webhook */
export function standstill(webhook) {
  if (!webhook.is_active) return badge("Disabled", webhook.disabled_reason ? "bad" : "");
  if (webhook.paused) return badge("Paused", "warn");
  return webhook.require_verification && !webhook.verified_at && badge("Not verified", "warn");
}

/** @param {Api["Webhook"]} webhook @param {Api["Activity"]} activity */
export function health(webhook, { failing_since, blocked_keys, hours }) {
  if (standstill(webhook)) return standstill(webhook);
  if (failing_since) return badge("Failing", "bad");
  if (blocked_keys > 0) return badge(`${plural(blocked_keys, "key")} blocked`, "bad");
  return total(hours, "succeeded") ? badge("Healthy", "good") : badge("Idle");
}

/** @param {Api["WaitReason"]} reason @param {Api["Webhook"] | null} webhook */
export function whyWaiting(reason, webhook) {
  const isUnverified = webhook?.require_verification && !webhook.verified_at && !webhook.paused;
  return {
    paused: isUnverified ? "the webhook is not verified" : "the webhook is paused",
    rate_limit: "the webhook has a limit on requests a second",
    max_in_flight: "the webhook has a limit on open requests",
    concurrency: "requests are sent only as fast as the receiver answers",
    configuration: "the sender has to mend its configuration",
    order: "earlier ones with the same ordering key have not gone yet",
    retry_after: "the receiver has asked for a pause",
    token_refused: "the OAuth server or AWS has refused to give credentials",
  }[reason];
}

/** How many deliveries wait, why, and since when. @param {Api["Webhook"]} webhook @param {Api["Activity"]} activity */
export function backlog(webhook, { waiting, waiting_for, waiting_until, oldest_waiting_at }) {
  if (waiting === 0 && !waiting_until) return null;
  return h(
    "p.notice.warn",
    h(
      "strong",
      waiting ? `${plural(waiting, "delivery is", "deliveries are")} waiting` : "New deliveries have to wait",
    ),
    waiting_for && ` because ${whyWaiting(waiting_for, webhook)}`,
    oldest_waiting_at && [", the oldest since ", time(oldest_waiting_at)],
    ".",
    waiting_until &&
      ` The next try is at ${new Date(waiting_until * 1000).toLocaleTimeString()}, or as soon as you edit the webhook.`,
    waiting_for === "token_refused" && " Send a test webhook to see what the server says.",
  );
}

/** What to tell someone who has had a delivery sent again. @param {{ held_for?: Api["WaitReason"] | null }} answer */
export function sentAgain({ held_for }) {
  if (!held_for) return "It is being sent again.";
  const why = held_for === "paused" ? "the webhook is paused or not verified" : whyWaiting(held_for, null);
  return `It is held because ${why}, and is sent when that ends.`;
}

/** @param {Api["Hour"][]} hours */
export function chart(hours) {
  const plot = columnChart(hours, {
    label: `Attempts in the last 24 hours: ${totals(hours)}`,
    parts: ({ succeeded, failed }) => ({ good: succeeded, bad: failed }),
    describe: (hour) => totals([hour]),
    format: (most) => `${count(most)} an hour`,
    from: "24 hours ago",
  });
  return h(".stack.tight", h("p", h("strong", "Attempts: "), totals(hours)), plot);
}
