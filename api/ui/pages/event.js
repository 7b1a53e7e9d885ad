// One event: its payload, and what became of it at every webhook.
import { path, send } from "../api.js";
import { dataOf } from "../body.js";
import { explain, status } from "../deliveries.js";
import { ask } from "../dialogs.js";
import { h } from "../dom.js";
import { pairs, plural, time } from "../format.js";
import {
  backLink,
  badge,
  button,
  card,
  facts,
  heading,
  hiddenNotice,
  link,
  owner,
  table,
  twoLines,
} from "../widgets.js";

const SKIPPED = {
  filter: "Its event types, filters or channels left this event out.",
  inactive: "It was disabled at the time.",
  created_later: "It was created after this event.",
  unknown: "It has been changed since, and the reason is no longer known.",
};
const WITHOUT_RECORD =
  "The event was for it. Either the first attempt is still under way, or its record is no longer kept.";

/** @param {string} app @param {Api["EventDeliveries"]} found */
function outcomes(app, { deliveries, skipped, without_record }) {
  const attempts = (/** @type {Api["Delivery"]} */ delivery) => {
    const label = `See ${plural(delivery.attempt_count, "attempt")}`;
    return twoLines(link(path`/apps/${app}/deliveries/${delivery.id}`, label), explain(delivery));
  };
  const rows = [
    ...deliveries.map((row) => ({ ...row, outcome: status(row), details: attempts(row) })),
    ...without_record.map((row) => ({ ...row, outcome: badge("No record"), details: WITHOUT_RECORD })),
    ...skipped.map((row) => ({ ...row, outcome: badge("Not sent"), details: SKIPPED[row.reason] })),
  ];
  if (rows.length === 0) return h("p.muted", "The app has no webhooks.");
  return table(rows, (row) => row.webhook_id, {
    Webhook: (row) => link(path`/apps/${app}/webhooks/${row.webhook_id}`, row.webhook_url ?? row.webhook_id),
    Outcome: (row) => row.outcome,
    Details: (row) => row.details,
  });
}

/** @param {Api["LoggedEvent"] | null | undefined} event */
function payload(event) {
  if (!event) return h("p.muted", "The event has left the log. Each delivery may still have its request.");
  const about = {
    Logged: time(event.logged_at),
    Occurred: time(event.occurred_at),
    Alias: event.alias,
    Channels: event.channels?.join(", "),
    "Ordering key": event.ordering_key,
    Attributes: pairs(event.attributes).join(", "),
  };
  if (event.payload_hidden && !event.payload_erased)
    return [facts(about), hiddenNotice("Its data, attributes and ordering key are")];
  return [facts(about), event.payload_erased ? h("p.notice", "Its payload has been erased.") : dataOf(event)];
}

/** @param {Page} page @param {string} app @param {string} id */
export function eraseButton(page, app, id) {
  const text = [
    ["The data of the event ", h("code", id), " is removed, with the requests and responses of its attempts. "],
    "Its pending deliveries are cancelled, and it can never be sent again.",
  ];
  const submit = () => send("delete", "/apps/{app}/events/{id}/payload", { app, id }).then(() => page.refresh());
  const question = () => ask({ title: "Erase this payload?", text, confirm: "Erase", style: "danger", submit });
  return button("Erase payload", question, "danger");
}

/** @param {Page} page @param {string} app @param {string} id @returns {Promise<View>} */
export default async function (page, app, id) {
  const [found, record] = await Promise.all([
    page.get("/apps/{app}/events/{id}/deliveries", { app, id, sequence: page.query.sequence }),
    page.keep("app", () => page.get("/apps/{app}", { app })),
  ]);
  const erase = page.isOperator && page.mayWrite && !found.event?.payload_erased && eraseButton(page, app, id);
  const type = found.event?.type ?? found.deliveries[0]?.event_type ?? "Event";
  return () => [
    heading([backLink(path`/apps/${app}/events`, "Events"), owner(page, record)], type, id, erase),
    card("What became of it", null, outcomes(app, found)),
    card("Payload", null, payload(found.event)),
  ];
}
