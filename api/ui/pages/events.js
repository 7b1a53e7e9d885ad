// An app's event log, and the search through it.
import { path } from "../api.js";
import { h } from "../dom.js";
import { time } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter, timeFields } from "../lists.js";
import { appHeading, badge, empty, link, table, twoLines } from "../widgets.js";

const EXCERPT_LENGTH = 110;

/** The part of the payload around the text that was searched for. @param {Api["LoggedEvent"]} event */
export function excerpt(event, text = "") {
  if (event.payload_erased) return badge("Erased");
  if (event.payload_hidden) return badge("Hidden");
  const json = JSON.stringify(event.data);
  const found = json.toLowerCase().indexOf(text.toLowerCase());
  const [at, length] = found < 0 ? [0, 0] : [found, text.length];
  const start = Math.max(0, at - EXCERPT_LENGTH / 2);
  const end = Math.max(start + EXCERPT_LENGTH, at + length);
  return h(
    "code.muted",
    start > 0 && "…",
    json.slice(start, at),
    length > 0 && h("mark", json.slice(at, at + length)),
    json.slice(at + length, end),
    end < json.length && "…",
  );
}

/** Says how far back the search could look. @param {Api["EventPage"]} found */
function reach({ next_cursor, searched_back_to, log_begins_at }) {
  return h(
    "p.muted",
    next_cursor && ["This page goes back to ", time(searched_back_to), ". "],
    log_begins_at && ["The log begins at ", time(log_begins_at), ", so earlier events cannot be found."],
  );
}

/** @param {Api["EventPage"]} found */
function nothing({ next_cursor, log_begins_at }) {
  if (!log_begins_at) return empty("No events", "They appear here as they happen.");
  return empty(
    "No event found",
    next_cursor ? "Older events have not been searched yet." : "Try less text, or other dates.",
  );
}

/** @param {Page} page @param {string} app @returns {Promise<View>} */
export default async function (page, app) {
  const { ref, type, since, until } = page.query;
  const q = page.mayRead ? page.query.q : undefined;
  if (q) page.refreshEveryMs = Infinity;
  const [record, found] = await Promise.all([
    page.keep("app", () => page.get("/apps/{app}", { app })),
    page.get("/apps/{app}/events", { app, ref, q, type, since, until, ...paging(page) }).catch(orRefusal),
  ]);
  const rows = (/** @type {Api["EventPage"]} */ found) => [
    found.events.length === 0
      ? nothing(found)
      : table(found.events, (event) => event.sequence, {
          Event: ({ id, type, sequence }) =>
            twoLines(link(path`/apps/${app}/events/${id}?sequence=${sequence}`, type), id),
          Data: (event) => excerpt(event, q ?? ref),
          Logged: (event) => time(event.logged_at),
        }),
    reach(found),
  ];
  const filters = filterForm(
    page,
    (page.hasDatabase || !page.mayRead) && textFilter(page, "Reference", "ref", "A whole order number or e-mail"),
    page.mayRead && textFilter(page, "Text", "q", "An id, or text in the data"),
    textFilter(page, "Type", "type", "order.*"),
    timeFields(page.query),
  );
  return () => [appHeading(page, record, "Events"), h("section.card.stack.events", filters, list(page, found, rows))];
}
