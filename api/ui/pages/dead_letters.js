// For operators: the dead letters of all apps.
import { call, get, path } from "../api.js";
import { ask, field, select } from "../dialogs.js";
import { h } from "../dom.js";
import { time, words } from "../format.js";
import { askReplay } from "../replay.js";
import {
  attempt,
  badge,
  button,
  card,
  code,
  empty,
  facts,
  heading,
  link,
  liveList,
  table,
  toast,
  twoLines,
} from "../widgets.js";

const REASONS = [
  "retries_exhausted",
  "rejected",
  "webhook_disabled",
  "blocked_address",
  "waited_too_long",
  "invalid_event",
  "id_conflict",
  "unknown_app",
  "unknown_webhook",
  "skipped",
  "template_failed",
];

function webhookOf({ app_id, webhook_id, webhook_url }) {
  if (!webhook_url) return webhook_id ?? "None";
  return link(path`/apps/${app_id}/webhooks/${webhook_id}`, webhook_url);
}

export async function deadLetters(page) {
  const columns = {
    Event: (row) => twoLines(link(path`/dead-letters/${row.id}`, row.event_type ?? "Unreadable"), row.event_id),
    Webhook: (row) => twoLines(webhookOf(row), row.app_id),
    Reason: (row) => twoLines(badge(words(row.reason), "bad"), row.error),
    Failed: (row) => time(row.failed_at),
  };
  const render = (rows) =>
    rows.length > 0
      ? table(rows, columns)
      : empty("No dead letters", "What cannot be delivered is kept here for 30 days.");
  const [list, into] = [await liveList(page, "/dead-letters", "dead_letters", render, 3000), h(".stack")];
  const filter = () => Object.fromEntries([...new FormData(form)].filter(([, value]) => value));
  const onchange = () => attempt(form, () => list.filter(filter()));
  const reasons = { Any: "", ...Object.fromEntries(REASONS.map((reason) => [words(reason), reason])) };
  const form = h(
    "form.row",
    { onchange, onsubmit: (event) => event.preventDefault() },
    field("App", { name: "app", placeholder: "Any" }),
    select("Reason", "reason", reasons),
  );
  const replay = () => {
    const text = `This sends again the dead letters of ${filter().app ?? "all apps"}, with ${filter().reason ? `the reason “${words(filter().reason)}”` : "any reason"}.`;
    askReplay(page, { title: "Replay dead letters", text, route: "/dead-letters/replay", filter: filter(), into });
  };
  return [
    heading(null, "Dead letters", null, page.mayWrite && button("Replay in bulk", replay, "primary")),
    card(null, null, form, into, list.element),
  ];
}

export async function deadLetter(page, id) {
  const route = path`/dead-letters/${id}`;
  const letter = await get(route);
  const leave = (text) => page.go("/dead-letters").then(() => toast(text));
  const remove = {
    title: "Delete this dead letter?",
    text: "It can no longer be replayed.",
    confirm: "Delete",
    style: "danger",
  };
  const actions = page.mayWrite && [
    !letter.payload_erased &&
      button("Replay", () => call("POST", `${route}/replay`).then(() => leave("It is being sent again.")), "primary"),
    button(
      "Delete",
      () => ask({ ...remove, submit: () => call("DELETE", route).then(() => leave("Deleted.")) }),
      "danger",
    ),
  ];
  const delivery = letter.delivery_id && {
    Delivery: link(path`/apps/${letter.app_id}/deliveries/${letter.delivery_id}`, "See its attempts"),
  };
  const original = () =>
    new TextDecoder().decode(Uint8Array.from(atob(letter.original_base64 ?? ""), (byte) => byte.charCodeAt(0)));
  return [
    heading(["/dead-letters", "Dead letters"], letter.event_type ?? "Unreadable event", letter.event_id, actions),
    card(
      null,
      null,
      facts({
        App: letter.app_id,
        Reason: words(letter.reason),
        Failed: time(letter.failed_at),
        ...delivery,
      }),
      letter.webhook_id && facts({ Webhook: webhookOf(letter) }, "wide"),
      h("p.notice.bad", words(letter.error)),
    ),
    letter.payload_erased
      ? h("p.notice", "The event's payload has been erased, so it cannot be replayed.")
      : card(
          letter.event ? "Event" : "What was published",
          null,
          code(letter.event ? JSON.stringify(letter.event, null, 2) : original()),
        ),
  ];
}
