// One delivery: its place on the retry ladder, its attempts and its payload.
import { get, path } from "../api.js";
import { retryButton, skipButton } from "../blocked_keys.js";
import { fill, h } from "../dom.js";
import { count, duration, indent, time, words } from "../format.js";
import { badge, card, code, facts, heading, status, twoLines } from "../widgets.js";

const CURRENT = {
  pending: ["warn", "next"],
  succeeded: ["good", "succeeded"],
  failed: ["bad", "failed"],
  cancelled: ["", "cancelled"],
};

function ladder(delivery, waits) {
  const rungs = [null, ...waits].map((wait, index) => {
    const place = index + 1 - delivery.step;
    const [tone, state] = place < 0 ? ["bad", "failed"] : place === 0 ? CURRENT[delivery.status] : [""];
    const title = wait === null ? "At once" : `After ${duration(wait)}`;
    return h(`li.${tone}`, { "aria-current": place === 0 && "step" }, twoLines(title, state));
  });
  return h("ol.ladder", { "aria-label": "Retry ladder" }, rungs);
}

function attempt({ attempted_at, duration_ms, status, error, response }) {
  const line = h(
    ".row",
    badge(status ?? "No answer", error ? "bad" : "good"),
    time(attempted_at),
    h("span.muted", `${count(duration_ms)} ms`),
    error && h("p", words(error)),
  );
  return h(".stack", line, response && code(response));
}

export default async function (page, app, id) {
  const route = path`/apps/${app}/deliveries/${id}`;
  const { webhook_id, event_type, event_id, payload } = await get(route);
  const webhookRoute = path`/apps/${app}/webhooks/${webhook_id}`;
  const [webhook, { profiles }] = await Promise.all([
    get(webhookRoute).catch(() => ({ url: "Its webhook" })),
    get("/profiles"),
  ]);
  const waits = webhook.retry_schedule ?? profiles.find(({ name }) => name === webhook.profile)?.retry_schedule ?? [];
  const [live, skip] = [h(".stack"), skipButton(route)];
  await page.keep(async () => {
    const delivery = await get(route);
    skip.hidden = delivery.status !== "pending";
    const standing = {
      Status: status(delivery.status),
      Created: time(delivery.created_at),
      Attempts: delivery.attempt_count,
      ...(delivery.ordering_key && { "Ordering key": delivery.ordering_key }),
      ...(delivery.next_attempt_at && { "Next attempt": time(delivery.next_attempt_at) }),
      ...(delivery.waiting_for && { "Waiting for": words(delivery.waiting_for) }),
      ...(delivery.reason && { Reason: words(delivery.reason) }),
    };
    const attempts =
      delivery.attempts.length > 0 ? delivery.attempts.toReversed().map(attempt) : h("p.muted", "None yet.");
    fill(live, card(null, null, facts(standing), ladder(delivery, waits)), card("Attempts", null, attempts));
  }, 2000);
  const actions = page.mayWrite && webhook.is_active && [retryButton(route, "primary"), skip];
  return [
    heading([webhookRoute, webhook.url], event_type, event_id, actions),
    live,
    card("Payload", null, payload ? code(indent(payload)) : h("p.muted", "The event is no longer kept.")),
  ];
}
