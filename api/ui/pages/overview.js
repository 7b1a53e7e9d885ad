// For operators: volume, success and latency over time, and the webhooks in trouble.
import { standstill } from "../activity.js";
import { path } from "../api.js";
import { columnChart } from "../chart.js";
import { h } from "../dom.js";
import { count, duration, nameOf, time } from "../format.js";
import { tabs } from "../lists.js";
import { badge, card, empty, heading, link, table, twoLines } from "../widgets.js";

const PERIODS = [
  { period: "day", from: "24 hours ago", each: "an hour" },
  { period: "hour", from: "1 hour ago", each: "a minute" },
  { period: "week", from: "7 days ago", each: "an hour" },
];

/** It is rounded down, so that only no failure at all reads as 100%. @param {{ succeeded: number, failed: number }} totals */
function successRate({ succeeded, failed }) {
  return succeeded + failed === 0 ? "–" : `${Math.floor((succeeded / (succeeded + failed)) * 1000) / 10}%`;
}

const latency = (/** @type {number | null | undefined} */ seconds) => (seconds == null ? "–" : duration(seconds));

/** @param {Api["Stats"]} stats @param {(typeof PERIODS)[number]} period */
function charts({ total, steps }, { from, each }) {
  /** @param {string} label @param {string} figure @param {string} note @param {import("../chart.js").Measure<Api["StatsStep"]>} measure */
  const panel = (label, figure, note, measure) =>
    card(
      label,
      null,
      h(".stack.tight", h("span.figure", figure), h("span.muted", note)),
      columnChart(steps, { label, from, ...measure }),
    );
  const latencyNote =
    total.latency_p95 == null
      ? "nothing was delivered"
      : `median to delivery; 95% within ${latency(total.latency_p95)}`;
  return [
    panel("Volume", count(total.events), "events", {
      parts: (step) => ({ strong: step.events }),
      describe: (step) => `${count(step.events)} events`,
      format: (most) => `${count(most)} ${each}`,
    }),
    panel("Success rate", successRate(total), `of ${count(total.succeeded + total.failed)} attempts`, {
      parts: ({ succeeded, failed }) => ({
        good: succeeded && succeeded / (succeeded + failed),
        bad: failed && failed / (succeeded + failed),
      }),
      describe: (step) => `${successRate(step)}, with ${count(step.failed)} failed`,
      format: () => "100%",
    }),
    panel("Latency", latency(total.latency_p50), latencyNote, {
      parts: ({ latency_p50, latency_p95 }) => ({
        strong: latency_p50 ?? 0,
        faint: (latency_p95 ?? 0) - (latency_p50 ?? 0),
      }),
      describe: (step) => `median ${latency(step.latency_p50)}, 95% within ${latency(step.latency_p95)}`,
      format: latency,
    }),
  ];
}

/** @param {Api["FailingWebhook"]} webhook */
function state(webhook) {
  const failing = webhook.failing_since && twoLines(badge("Failing", "bad"), ["since ", time(webhook.failing_since)]);
  return standstill(webhook) || failing || badge("Not failing now");
}

/** @param {Api["FailingList"]} found */
function troubled({ webhooks, total }) {
  if (webhooks.length === 0) return empty("Nothing is failing", "No attempt has failed in the last 24 hours.");
  const rows = table(webhooks, (row) => `${row.app_id} ${row.id}`, {
    Webhook: (row) => twoLines(link(path`/apps/${row.app_id}/webhooks/${row.id}`, row.url), row.description),
    App: (row) => link(path`/apps/${row.app_id}`, nameOf({ id: row.app_id, name: row.app_name })),
    State: state,
    "Failed in 24 hours": (row) => h("span.whole", count(row.failed)),
    Success: (row) => h("span.whole", successRate(row)),
  });
  return [rows, total > webhooks.length && h("p.muted", `These are the first ${webhooks.length} of ${count(total)}.`)];
}

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  const chosen = PERIODS.find(({ period }) => period === page.query.period) ?? PERIODS[0];
  const [stats, failing] = await Promise.all([
    page.get("/stats", { period: chosen.period }),
    page.keep("failing", () => page.get("/failing-webhooks")),
  ]);
  return () => [
    heading(null, "Overview", null, tabs(page, "period", { "1 hour": "hour", "24 hours": "", "7 days": "week" })),
    h(".panels", charts(stats, chosen)),
    card(
      "Webhooks in trouble",
      h("span.muted", "Those failing now come first. Checked every minute."),
      troubled(failing),
    ),
  ];
}
