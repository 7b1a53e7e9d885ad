// For operators: volume, success and latency over time, and the webhooks in trouble.
import { get, path } from "../api.js";
import { columnChart } from "../chart.js";
import { fill, h } from "../dom.js";
import { count, duration, time } from "../format.js";
import { badge, card, empty, heading, link, table, tabs, twoLines } from "../widgets.js";

const PERIODS = {
  hour: { from: "1 hour ago", each: "a minute" },
  day: { from: "24 hours ago", each: "an hour" },
  week: { from: "7 days ago", each: "an hour" },
};

/** It is rounded down, so that only no failure at all reads as 100%. */
function successRate({ succeeded, failed }) {
  return succeeded + failed === 0 ? "–" : `${Math.floor((succeeded / (succeeded + failed)) * 1000) / 10}%`;
}

const latency = (seconds) => (seconds === null ? "–" : duration(seconds));

function charts({ total, steps }, { from, each }) {
  const panel = (label, figure, note, chart) =>
    card(
      label,
      null,
      h(".stack.tight", h("span.figure", figure), h("span.muted", note)),
      columnChart(steps, { label, from, ...chart }),
    );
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
    panel("Latency", latency(total.latency_p50), `median to delivery; 95% within ${latency(total.latency_p95)}`, {
      parts: (step) => ({ strong: step.latency_p50 ?? 0, faint: step.latency_p95 - step.latency_p50 }),
      describe: (step) => `median ${latency(step.latency_p50)}, 95% within ${latency(step.latency_p95)}`,
      format: latency,
    }),
  ];
}

function state(webhook) {
  if (!webhook.is_active) return badge("Disabled", "bad");
  if (webhook.paused) return badge("Paused", "warn");
  if (webhook.require_verification && !webhook.verified_at) return badge("Not verified", "warn");
  if (webhook.failing_since) return twoLines(badge("Failing", "bad"), ["since ", time(webhook.failing_since)]);
  return badge("Not failing now");
}

function troubled(webhooks) {
  if (webhooks.length === 0) return empty("Nothing is failing", "No attempt has failed in the last 24 hours.");
  return table(webhooks, {
    Webhook: (row) => twoLines(link(path`/apps/${row.app_id}/webhooks/${row.id}`, row.url), row.description),
    App: (row) => link(path`/apps/${row.app_id}`, row.app_name),
    State: state,
    Failed: (row) => count(row.failed),
    Success: (row) => h("span.whole", successRate(row)),
  });
}

export default async function (page) {
  const [panels, failing] = [h(".panels"), h(".stack")];
  let period = "day";
  const showCharts = async () => {
    const asked = period;
    const stats = await get("/stats", { period: asked });
    if (asked === period) fill(panels, charts(stats, PERIODS[period]));
  };
  const showFailing = async () => fill(failing, troubled((await get("/failing-webhooks")).webhooks));
  await Promise.all([page.keep(showCharts, 5000), page.keep(showFailing, 30_000)]);
  const choose = (chosen) => {
    period = chosen;
    return showCharts();
  };
  return [
    heading(null, "Overview", null, tabs({ "1 hour": "hour", "24 hours": "day", "7 days": "week" }, choose, 1)),
    panels,
    card("Webhooks in trouble", h("span.muted", "Most failed attempts in 24 hours"), failing),
  ];
}
