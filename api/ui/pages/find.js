// For operators: finds a reference in the events of all apps, and erases what it finds.
import { ApiError, path, preview, queryOf, send } from "../api.js";
import { appLinks } from "../app_names.js";
import { ask, livePreview } from "../dialogs.js";
import { h } from "../dom.js";
import { checkbox } from "../fields.js";
import { plural, time } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter } from "../lists.js";
import { button, empty, heading, link, table, twoLines } from "../widgets.js";
import { excerpt } from "./events.js";

/** @param {Api["Erasure"] | Api["ErasureCount"]} answer */
function describeCount(answer) {
  if (!("count" in answer)) return null;
  return h("p.notice.warn", `This erases ${answer.complete ? "" : "at least "}${plural(answer.count, "payload")}.`);
}

/** @param {Page} page @param {string} value */
function askErasure(page, value) {
  const read = (/** @type {Form} */ form) => (form.has("anywhere") ? { q: value } : { ref: value });
  const counted = livePreview("Count", (/** @type {Api["NewErasure"]} */ erasure) =>
    preview("/erasures", undefined, { ...erasure, dry_run: true }).then(describeCount),
  );
  const submit = async (/** @type {Form} */ form) => {
    const job = await send("post", "/erasures", undefined, read(form));
    if ("id" in job) await page.setQuery({ erasure: job.id });
  };
  ask({
    title: `Erase every payload with ${value}?`,
    text: "This is for all apps, and includes dead letters. Pending deliveries are cancelled. It cannot be undone.",
    fields: (form) => [
      checkbox(
        { name: "anywhere" },
        "Also in any other field, and inside longer values such as someone else's address",
      ),
      counted(form, read(form)),
    ],
    confirm: "Erase",
    style: "danger",
    submit,
  });
}

/** @param {Api["Erasure"]} job */
function progress({ status, erased, error }) {
  const text = {
    queued: "The erasure waits for its turn.",
    running: `Erasing: ${plural(erased, "payload")} so far.`,
    completed: `Erasure finished: ${plural(erased, "payload")} erased.`,
    failed: `The erasure is incomplete: ${error}.`,
  }[status];
  return h(`p.notice.${status === "completed" ? "good" : "warn"}`, { role: "status" }, text);
}

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  const { ref, erasure } = page.query;
  // The job is read first, so that the rows are never older than what is said of it.
  const job = erasure ? await page.get("/erasures/{id}", { id: erasure }) : null;
  const found = await page.get("/events", { ref, ...paging(page) }).catch(orRefusal);
  const appLink = await appLinks(page, found instanceof ApiError ? [] : found.events.map((it) => it.app_id));
  const rows = (/** @type {Api["EventsOfApps"]} */ { events }) =>
    events.length === 0
      ? empty(
          "No event found",
          ref &&
            "Only whole values are found here, and only ids, numbers and e-mail addresses unless the event's type lists others. An app's own events can be searched for any text.",
        )
      : table(events, (event) => `${event.app_id} ${event.sequence}`, {
          Event: ({ app_id, id, type, sequence }) =>
            twoLines(link(path`/apps/${app_id}/events/${id}` + queryOf({ sequence }), type), id),
          App: (event) => appLink(event.app_id),
          Data: (event) => excerpt(event, ref),
          Logged: (event) => time(event.logged_at),
        });
  const erase = ref && page.mayWrite && button("Erase all", () => askErasure(page, ref), "danger");
  const search = filterForm(page, textFilter(page, "Reference", "ref", "An order number, an e-mail address or an id"));
  return () => [
    heading(null, "Find", "Events of all apps, newest first.", erase),
    job && progress(job),
    h("section.card.stack", search, list(page, found, rows)),
  ];
}
