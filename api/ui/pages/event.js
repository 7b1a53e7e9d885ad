// One event: its payload, and what became of it at every webhook.
import { call, get, path } from "../api.js";
import { ask } from "../dialogs.js";
import { fill, h } from "../dom.js";
import { count, time, words } from "../format.js";
import { badge, button, card, code, facts, heading, link, pairs, status, table, twoLines } from "../widgets.js";

const SKIPPED = {
  filter: "Its event types, filters or channels left this event out.",
  inactive: "It was disabled at the time.",
  created_later: "It was created after this event.",
  unknown: "It has been changed since, and the reason is no longer known.",
};
const WITHOUT_RECORD =
  "The event was for it. Either the first attempt is still under way, or its record is no longer kept.";

function outcomes(app, { deliveries, skipped, without_record }) {
  const attempted = (delivery) => {
    const { id, attempt_count, error, response_status, waiting_for } = delivery;
    const attempts = attempt_count === 1 ? "1 attempt" : `${count(attempt_count)} attempts`;
    const last = error ?? (response_status && `the receiver answered ${response_status}`);
    const waits = waiting_for && `waiting: ${words(waiting_for).toLowerCase()}`;
    return twoLines(
      link(path`/apps/${app}/deliveries/${id}`, `See ${attempts}`),
      (waits || last) && words(waits || last),
    );
  };
  const rows = [
    ...deliveries.map((row) => ({ ...row, outcome: status(row.status), details: attempted(row) })),
    ...without_record.map((row) => ({ ...row, outcome: badge("No record"), details: WITHOUT_RECORD })),
    ...skipped.map((row) => ({ ...row, outcome: badge("Not sent"), details: SKIPPED[row.reason] })),
  ];
  if (rows.length === 0) return h("p.muted", "The app has no webhooks.");
  return table(rows, {
    Webhook: (row) => link(path`/apps/${app}/webhooks/${row.webhook_id}`, row.webhook_url ?? row.webhook_id),
    Outcome: (row) => row.outcome,
    Details: (row) => row.details,
  });
}

function payload(event) {
  if (!event) return h("p.muted", "The event has left the log. Each delivery may still have its request.");
  const about = {
    Logged: time(event.logged_at),
    Occurred: time(event.occurred_at),
    ...(event.alias && { Alias: event.alias }),
    ...(event.channels?.length > 0 && { Channels: event.channels.join(", ") }),
    ...(event.ordering_key && { "Ordering key": event.ordering_key }),
    ...(pairs(event.attributes).length > 0 && { Attributes: pairs(event.attributes).join(", ") }),
  };
  return [
    facts(about),
    event.payload_erased ? h("p.notice", "Its payload has been erased.") : code(JSON.stringify(event.data, null, 2)),
  ];
}

export default async function (page, app, id) {
  const [route, results] = [path`/apps/${app}/events/${id}`, h(".stack")];
  let found;
  await page.keep(async () => {
    found = await get(`${route}/deliveries`, { sequence: found?.event?.sequence ?? page.query.sequence });
    fill(results, outcomes(app, found));
  }, 3000);
  const question = {
    title: "Erase this payload?",
    text: "The event's data is removed, with the requests and responses of its attempts. Its pending deliveries are cancelled, and it can never be sent again.",
    confirm: "Erase",
    style: "danger",
    submit: () => call("DELETE", `${route}/payload`).then(page.reload),
  };
  const mayErase = page.isOperator && page.mayWrite && !found.event?.payload_erased;
  const type = found.event?.type ?? found.deliveries[0].event_type;
  return [
    heading(
      [path`/apps/${app}/events`, "Events"],
      type,
      id,
      mayErase && button("Erase payload", () => ask(question), "danger"),
    ),
    card("What became of it", null, results),
    card("Payload", null, payload(found.event)),
  ];
}
