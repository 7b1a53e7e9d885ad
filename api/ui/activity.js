// How a webhook has been doing: a badge, and a chart of the last 24 hours.
import { columnChart } from "./chart.js";
import { h } from "./dom.js";
import { count, time } from "./format.js";
import { badge } from "./widgets.js";

const total = (hours, kind) => hours.reduce((sum, hour) => sum + hour[kind], 0);

export function totals({ hours }) {
  return `${count(total(hours, "succeeded"))} succeeded, ${count(total(hours, "failed"))} failed`;
}

export function health(webhook, activity) {
  if (!webhook.is_active) return badge("Disabled", webhook.disabled_reason ? "bad" : "");
  if (webhook.paused) return badge("Paused", "warn");
  if (webhook.require_verification && !webhook.verified_at) return badge("Not verified", "warn");
  if (activity.failing_since) return badge("Failing", "bad");
  return total(activity.hours, "succeeded") ? badge("Healthy", "good") : badge("Idle");
}

const WAITING_FOR = {
  paused: "the webhook is paused or not verified",
  rate_limit: "the webhook has a limit on requests a second",
  max_in_flight: "the webhook has a limit on open requests",
  concurrency: "they are sent only as fast as the receiver answers",
  order: "earlier ones with the same ordering key have not gone yet",
};

/** How many deliveries wait, why, and since when; nothing if none does. */
export function backlog({ waiting, waiting_for, oldest_waiting_at }) {
  if (waiting === 0) return null;
  return h(
    "p.notice.warn",
    h("strong", waiting === 1 ? "1 delivery is waiting" : `${count(waiting)} deliveries are waiting`),
    WAITING_FOR[waiting_for] && ` because ${WAITING_FOR[waiting_for]}`,
    oldest_waiting_at && [", the oldest since ", time(oldest_waiting_at)],
    ".",
  );
}

export function chart(activity) {
  const plot = columnChart(activity.hours, {
    label: `Attempts in the last 24 hours: ${totals(activity)}`,
    parts: ({ succeeded, failed }) => ({ good: succeeded, bad: failed }),
    describe: (hour) => totals({ hours: [hour] }),
    format: (most) => `${count(most)} an hour`,
    from: "24 hours ago",
  });
  return h(".stack.tight", h("p", h("strong", "Attempts: "), totals(activity)), plot);
}
