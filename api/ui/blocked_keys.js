// The ordering keys whose first delivery has failed, and what can be done about each.
import { path } from "./api.js";
import { retryButton, skipButton } from "./deliveries.js";
import { h } from "./dom.js";
import { count, time } from "./format.js";
import { card, link, table, twoLines } from "./widgets.js";

/** @param {Api["BlockedKey"]} row */
function keyOf({ delivery }) {
  if (!delivery) return h("span.muted", "Unknown");
  return delivery.ordering_key ? h("code", delivery.ordering_key) : h("span.muted", "Events without a key");
}

/** @param {Page} page @param {Api["Webhook"]} webhook @param {Api["BlockedKeyList"]} found */
export function blockedKeys(page, { app_id: app, paused, is_active }, { blocked_keys, total }) {
  if (blocked_keys.length === 0) return null;
  const rows = table(blocked_keys, (row) => row.delivery_id, {
    "Ordering key": page.mayRead && keyOf,
    "Blocked by": ({ delivery_id: id, delivery }) =>
      twoLines(link(path`/apps/${app}/deliveries/${id}`, delivery?.event_type ?? id), delivery?.error),
    "Waiting behind it": (row) => h("span.whole", count(row.waiting)),
    "Next attempt": (row) => (paused ? "When resumed" : time(row.delivery?.next_attempt_at)),
    Actions:
      page.mayRetry &&
      (({ delivery_id: id, delivery }) =>
        delivery &&
        h(".row", !paused && is_active && retryButton(page, app, id, delivery), skipButton(page, app, id, delivery))),
  });
  const more =
    total > blocked_keys.length && ` These are the ${blocked_keys.length} blocked longest, of ${count(total)}.`;
  return card(
    "Blocked keys",
    null,
    h("p.muted", "Later events with these keys wait until the first one has gone.", more),
    rows,
  );
}
