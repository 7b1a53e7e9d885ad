// For operators: the dead letters of all apps.
import { sentAgain } from "../activity.js";
import { ApiError, orNull, path, queryOf, send } from "../api.js";
import { appLinks, findApp, resolveApp } from "../app_names.js";
import { body, jsonBody } from "../body.js";
import { ask } from "../dialogs.js";
import { h } from "../dom.js";
import { select } from "../fields.js";
import { nameOf, sentence, time, words } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter, timeFields } from "../lists.js";
import { go } from "../page.js";
import { askBulkReplay, progress, REPLAYS_TO_LOAD } from "../replay.js";
import { recall } from "../session.js";
import {
  backLink,
  badge,
  button,
  card,
  empty,
  facts,
  heading,
  hiddenNotice,
  link,
  table,
  toast,
  twoLines,
} from "../widgets.js";
import { eraseButton } from "./event.js";

/** @type {Api["Reason"][]} */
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

/** @param {Api["DeadLetterRow"]} letter */
function webhookOf({ app_id, webhook_id, webhook_url }) {
  return webhook_url ? link(path`/apps/${app_id}/webhooks/${webhook_id}`, webhook_url) : (webhook_id ?? "None");
}

/** @param {Page} page @param {Api["App"][]} others */
function unclearApp(page, others) {
  if (others.length === 0) return empty("No such app", `No app with the name or id “${page.query.app}” was found.`);
  const links = others.map((app) => link(page.route + queryOf({ ...page.query, app: app.id }), nameOf(app)));
  return empty("Which app?", "These have that in their name or id.", links);
}

/** @param {Page} page @returns {Promise<View>} */
export async function deadLetters(page) {
  page.refreshEveryMs = 3000;
  const { type, since, until } = page.query;
  const [app, reason] = [await resolveApp(page, page.query.app), REASONS.find((it) => it === page.query.reason)];
  const [found, { replays }] = await Promise.all([
    page.get("/dead-letters", { app: app.id, reason, type, since, until, ...paging(page) }).catch(orRefusal),
    page.get("/replays", { app: app.others ? null : app.id, limit: REPLAYS_TO_LOAD }),
  ]);
  const letters = found instanceof ApiError ? [] : found.dead_letters;
  // An app that does not exist can have dead letters all the same.
  const others = letters.length === 0 && app.others;
  const appLink = await appLinks(
    page,
    letters.map((letter) => letter.app_id),
  );
  const rows = (/** @type {Api["DeadLetterPage"]} */ { next_cursor }) => {
    if (letters.length === 0 && next_cursor)
      return empty("None found so far", "Older ones have not been searched yet.");
    if (letters.length === 0) {
      const isFiltered = app.id || reason || type || since || until;
      return empty(
        `No dead letters${isFiltered ? " match" : ""}`,
        "What cannot be delivered is kept here for 30 days.",
      );
    }
    return table(letters, (row) => row.id, {
      Event: (row) => twoLines(link(path`/dead-letters/${row.id}`, row.event_type ?? "Unreadable"), row.event_id),
      Webhook: (row) => twoLines(webhookOf(row), appLink(row.app_id)),
      Reason: (row) => twoLines(badge(words(row.reason), "bad"), row.error),
      Failed: (row) => time(row.failed_at),
    });
  };
  const reasons = { Any: "", ...Object.fromEntries(REASONS.map((reason) => [words(reason), reason])) };
  const filters = filterForm(
    page,
    textFilter(page, "App", "app", "Name or id"),
    select("Reason", { name: "reason", value: reason ?? "" }, reasons),
    textFilter(page, "Type", "type", "order.*"),
    timeFields(page.query),
  );
  const text = `This sends again the dead letters of ${app.name}, with ${reason ? `the reason “${words(reason)}”` : "any reason"}.`;
  const replay = button("Replay in bulk", () => askBulkReplay(page, { app: app.id, reason }, text), "primary");
  const ownReplays = replays.filter((job) => !job.webhook_id);
  return () => [
    heading(null, "Dead letters", null, page.mayRetry && !others && !(found instanceof ApiError) && replay),
    progress(page, ownReplays),
    card(null, null, filters, others ? unclearApp(page, others) : list(page, found, rows)),
  ];
}

/** @param {Api["DeadLetter"]} letter */
function content({ event, original_base64, payload_erased }) {
  if (payload_erased) return h("p.notice", "The event's payload has been erased, so it cannot be replayed.");
  if (event?.payload_hidden) return hiddenNotice("The event's payload is");
  if (event) return card("Event", null, jsonBody(event));
  if (original_base64 == null)
    return h("p.notice", "Only the admin token may see what was published, as it was never redacted.");
  const text = new TextDecoder().decode(Uint8Array.from(atob(original_base64), (byte) => byte.charCodeAt(0)));
  const note = text.includes("\uFFFD") && h("p.muted", "Bytes that are not UTF-8 are shown as \uFFFD.");
  return card("What was published", null, body(text), note);
}

/** @param {Page} page @param {string} id @returns {Promise<View>} */
export async function deadLetter(page, id) {
  page.refreshEveryMs = Infinity;
  const letter = await page.get("/dead-letters/{id}", { id });
  const { app_id, event_id, delivery_id, payload_erased } = letter;
  const [appLink, appExists] = [await appLinks(page, [app_id]), Boolean(await findApp(page, app_id))];
  const webhookId = letter.webhook_id;
  const target =
    webhookId && (await page.get("/apps/{app}/webhooks/{id}", { app: app_id, id: webhookId }).catch(orNull));
  const hasWhereToGo = target ? target.is_active : !webhookId && app_id !== "_unknown";
  const leave = (/** @type {string} */ text) => () => {
    go(recall("address of /dead-letters") ?? "/dead-letters");
    toast(text);
  };
  const replay = () => send("post", "/dead-letters/{id}/replay", { id }).then((answer) => leave(sentAgain(answer))());
  const remove = () =>
    ask({
      title: "Delete this dead letter?",
      text: "It can no longer be replayed.",
      confirm: "Delete",
      style: "danger",
      submit: () => send("delete", "/dead-letters/{id}", { id }).then(leave("Deleted.")),
    });
  const actions = [
    page.mayRetry && !payload_erased && hasWhereToGo && button("Replay", replay, "primary"),
    page.mayWrite && !payload_erased && event_id && appExists && eraseButton(page, app_id, event_id),
    page.mayWrite && button("Delete", remove, "danger"),
  ];
  const about = {
    App: appLink(app_id),
    Reason: words(letter.reason),
    Failed: time(letter.failed_at),
    Delivery: delivery_id && link(path`/apps/${app_id}/deliveries/${delivery_id}`, "See its attempts"),
  };
  const webhook = facts({ Webhook: letter.webhook_id && webhookOf(letter) }, "wide");
  return () => [
    heading(backLink("/dead-letters", "Dead letters"), letter.event_type ?? "Unreadable event", event_id, actions),
    card(null, null, facts(about), webhook, h("p.notice.bad", sentence(letter.error))),
    target && !target.is_active && h("p.notice", "It can be replayed once someone has enabled its webhook."),
    content(letter),
  ];
}
