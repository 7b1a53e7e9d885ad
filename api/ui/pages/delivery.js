// One delivery: its place on the retry ladder, its attempts and its payload.
import { get, path } from "../api.js";
import { retryButton, skipButton } from "../blocked_keys.js";
import { fill, h } from "../dom.js";
import { exchange } from "../exchange.js";
import { count, duration, indent, time, words } from "../format.js";
import { badge, card, code, facts, heading, link, status, twoLines } from "../widgets.js";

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

/** The newest comes first, and is open. */
function attempt(record, index) {
  const { attempted_at, duration_ms, status, error } = record;
  const line = h(
    "span.row",
    badge(status ?? "No answer", error ? "bad" : "good"),
    time(attempted_at),
    h("span.muted", `${count(duration_ms)} ms`),
    error && h("span", words(error)),
  );
  return h("details.attempt", { open: index === 0 }, h("summary", line), exchange(record));
}

function attemptList({ attempts, payload, payload_erased }) {
  const erased =
    payload_erased && h("p.notice", "The event's payload has been erased, and with it these requests and responses.");
  if (attempts.length > 0) {
    const isBodyApart = payload && !attempts.at(-1).request;
    return [erased, attempts.toReversed().map(attempt), isBodyApart && [h("h3", "Body"), code(indent(payload))]];
  }
  return [
    erased,
    h("p.muted", "None yet.", payload && " This is the body that would be sent now."),
    payload && code(indent(payload)),
  ];
}

export default async function (page, app, id) {
  const route = path`/apps/${app}/deliveries/${id}`;
  const { webhook_id, event_type, event_id, payload_erased } = await get(route);
  const webhookRoute = path`/apps/${app}/webhooks/${webhook_id}`;
  const [webhook, { profiles }] = await Promise.all([
    get(webhookRoute).catch(() => ({ url: "Its webhook" })),
    get("/profiles"),
  ]);
  const waits = webhook.retry_schedule ?? profiles.find(({ name }) => name === webhook.profile)?.retry_schedule ?? [];
  const [summary, attempts, skip] = [card(), h(".stack"), skipButton(route)];
  let shownCount;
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
    fill(summary, facts(standing), ladder(delivery, waits));
    // Drawing them again would close those that the reader has opened.
    if (shownCount !== delivery.attempt_count) fill(attempts, attemptList(delivery));
    shownCount = delivery.attempt_count;
  }, 2000);
  const actions = page.mayWrite && webhook.is_active && !payload_erased && [retryButton(route, "primary"), skip];
  const toEvent = link(path`/apps/${app}/events/${event_id}`, event_id);
  return [
    heading([webhookRoute, webhook.url], event_type, toEvent, actions),
    summary,
    card("Attempts", null, attempts),
  ];
}
