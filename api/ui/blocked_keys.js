// The ordering keys whose first delivery has failed, and what can be done about each.
import { call, get, path } from "./api.js";
import { ask } from "./dialogs.js";
import { fill, h } from "./dom.js";
import { count, time } from "./format.js";
import { button, card, link, table, toast, twoLines } from "./widgets.js";

export const retryButton = (route, style) =>
  button("Retry now", () => call("POST", `${route}/retry`).then(() => toast("It is being sent again.")), style);

export function skipButton(route) {
  const question = {
    title: "Skip this delivery?",
    text: "It is marked as failed, and later deliveries with its ordering key go ahead. You can still send it afterwards, out of order.",
    confirm: "Skip",
    style: "danger",
    submit: () => call("POST", `${route}/skip`).then(() => toast("It has been skipped.")),
  };
  return button("Skip", () => ask(question));
}

function keyOf(delivery) {
  if (!delivery) return h("span.muted", "Unknown");
  return delivery.ordering_key ? h("code", delivery.ordering_key) : h("span.muted", "Events without a key");
}

/** It is kept up to date, and is hidden while no key is blocked. */
export async function blockedKeys(page, route, webhook) {
  const element = h("div");
  const routeOf = (row) => path`/apps/${webhook.app_id}/deliveries/${row.delivery_id}`;
  const columns = {
    "Ordering key": (row) => keyOf(row.delivery),
    "Blocked by": (row) =>
      twoLines(link(routeOf(row), row.delivery?.event_type ?? row.delivery_id), row.delivery?.error),
    "Waiting behind it": (row) => count(row.waiting),
    "Next attempt": (row) => (webhook.paused ? "When resumed" : time(row.delivery?.next_attempt_at)),
    ...(page.mayWrite && {
      Actions: (row) => h(".row", !webhook.paused && retryButton(routeOf(row)), skipButton(routeOf(row))),
    }),
  };
  await page.keep(async () => {
    const { blocked_keys, total } = await get(`${route}/blocked-keys`);
    const more =
      total > blocked_keys.length && ` These are the ${blocked_keys.length} blocked longest, of ${count(total)}.`;
    const explanation = h("p.muted", "Later events with these keys wait until the first one has gone.", more);
    element.hidden = blocked_keys.length === 0;
    fill(element, !element.hidden && card("Blocked keys", null, explanation, table(blocked_keys, columns)));
  }, 2000);
  return element;
}
