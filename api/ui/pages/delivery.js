// One delivery: its place on the retry ladder, its attempts and its payload.
import { whyWaiting } from "../activity.js";
import { orNull, path } from "../api.js";
import { body } from "../body.js";
import { hasEndedUnsent, retryButton, skipButton, status } from "../deliveries.js";
import { h } from "../dom.js";
import { exchange } from "../exchange.js";
import { count, duration, sentence, time, words } from "../format.js";
import { backLink, badge, card, facts, heading, hiddenNotice, link, owner, twoLines } from "../widgets.js";

/** The tone and the caption of the attempt at `step`. @param {Api["Delivery"]} delivery @param {number} step */
function stateOf(delivery, step) {
  if (step < delivery.step) return ["bad", "failed"];
  if (step > delivery.step) return ["", ""];
  if (hasEndedUnsent(delivery)) return ["", "not made"];
  return delivery.status === "pending" ? ["warn", "next"] : [delivery.success ? "good" : "bad", delivery.status];
}

/** The schedule may have become shorter since. @param {Api["Delivery"]} delivery @param {number[]} waits */
function ladder(delivery, waits) {
  const titles = ["At once", ...waits.map((wait) => `After ${duration(wait)}`)];
  const rungs = Array.from({ length: Math.max(titles.length, delivery.step) }, (_, index) => {
    const [tone, state] = stateOf(delivery, index + 1);
    const isCurrent = index + 1 === delivery.step;
    return h(
      `li.${tone}`,
      { "aria-current": isCurrent && "step" },
      twoLines(titles[index] ?? `Attempt ${index + 1}`, state),
    );
  });
  return h("ol.ladder", { "aria-label": "Retry ladder" }, rungs);
}

/** @param {Api["Attempt"]} record @param {number} number @param {boolean} open @param {boolean} isShown */
function attempt(record, number, open, isShown) {
  const { attempted_at, duration_ms, status, error } = record;
  const line = h(
    "span.row",
    badge(status ?? "No answer", error ? "bad" : "good"),
    time(attempted_at),
    h("span.muted", `${count(duration_ms)} ms`),
    error && h("span", sentence(error)),
  );
  if (!isShown) return h(".attempt", { key: number }, line);
  return h("details.attempt", { key: number, open }, h("summary", line), exchange(record));
}

/** The newest comes first, and is open. @param {Page} page @param {Api["Delivery"]} delivery */
function attemptList(page, { attempts, attempt_count, payload, payload_erased }) {
  const newestFirst = (attempts ?? []).toReversed();
  const note = newestFirst.length === 0 ? "None so far. This is the body that would be sent now." : "The body:";
  return [
    payload_erased && h("p.notice", "The event's payload has been erased, and with it these requests and responses."),
    newestFirst.map((record, index) => attempt(record, attempt_count - index, index === 0, page.mayRead)),
    !page.mayRead && hiddenNotice("Requests and responses are"),
    payload == null
      ? newestFirst.length === 0 && h("p.muted", "None so far.")
      : !newestFirst[0]?.request && [h("p.muted", note), body(payload)],
  ];
}

/** @param {Page} page @param {string} app @param {string} id @returns {Promise<View>} */
export default async function (page, app, id) {
  const delivery = await page.get("/apps/{app}/deliveries/{id}", { app, id });
  if (delivery.status === "pending") page.refreshEveryMs = 3000;
  const [webhook, record, { profiles }] = await Promise.all([
    page.get("/apps/{app}/webhooks/{id}", { app, id: delivery.webhook_id }).catch(orNull),
    page.keep("app", () => page.get("/apps/{app}", { app })),
    page.keep("profiles", () => page.get("/profiles")),
  ]);
  const waits = webhook?.retry_schedule ?? profiles.find(({ name }) => name === webhook?.profile)?.retry_schedule ?? [];
  const standing = {
    Status: status(delivery),
    Created: time(delivery.created_at),
    Attempts: delivery.attempt_count,
    "Ordering key": delivery.ordering_key,
    "Next attempt": delivery.next_attempt_at && time(delivery.next_attempt_at),
    Reason: delivery.reason && words(delivery.reason),
  };
  const waiting =
    delivery.waiting_for && h("p.notice.warn", `It is waiting because ${whyWaiting(delivery.waiting_for, webhook)}.`);
  const actions = page.mayRetry &&
    webhook?.is_active &&
    !delivery.payload_erased && [
      retryButton(page, app, id, delivery, "primary"),
      delivery.status === "pending" && skipButton(page, app, id, delivery),
    ];
  const back = webhook ? backLink(path`/apps/${app}/webhooks/${webhook.id}`, webhook.url) : "A deleted webhook";
  const toEvent = link(path`/apps/${app}/events/${delivery.event_id}?sequence=${delivery.sequence}`, delivery.event_id);
  return () => [
    heading([back, owner(page, record)], delivery.event_type, toEvent, actions),
    card(null, null, facts(standing), waiting, ladder(delivery, waits)),
    card("Attempts", null, attemptList(page, delivery)),
  ];
}
