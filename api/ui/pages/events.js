// An app's event log, and the search through it.
import { get, path } from "../api.js";
import { field } from "../dialogs.js";
import { h } from "../dom.js";
import { localTime, time } from "../format.js";
import { appHeading, attempt, badge, empty, link, liveList, table, twoLines } from "../widgets.js";

const EXCERPT_LENGTH = 110;

/** The part of the payload around the text that was searched for. */
function excerpt(event, text = "") {
  if (event.payload_erased) return badge("Erased");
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

/** Says how far back the search could look. */
function reach({ next_cursor, searched_back_to, log_begins_at }) {
  return h(
    "p.muted",
    next_cursor && ["This page goes back to ", time(searched_back_to), ". "],
    log_begins_at && ["The log begins at ", time(log_begins_at), ", so earlier events cannot be found."],
  );
}

export default async function (page, app) {
  const render = (events, filter, answer) => {
    const route = (event) => path`/apps/${app}/events/${event.id}?sequence=${event.sequence}`;
    const columns = {
      Event: (event) => twoLines(link(route(event), event.type), event.id),
      Data: (event) => excerpt(event, filter.q),
      Logged: (event) => time(event.logged_at),
    };
    const nothing = answer.log_begins_at
      ? empty(
          "No event found",
          answer.next_cursor ? "Older events have not been searched yet." : "Try less text, or other dates.",
        )
      : empty("No events", "They appear here as they happen, and stay for a few days.");
    return [events.length > 0 ? table(events, columns) : nothing, reach(answer)];
  };
  const [record, list] = await Promise.all([
    get(path`/apps/${app}`),
    liveList(page, path`/apps/${app}/events`, "events", render, 10_000, page.query),
  ]);
  const onsubmit = (event) => {
    event.preventDefault();
    const { q, type, since, until } = Object.fromEntries(new FormData(form));
    const seconds = (text) => new Date(text).getTime() / 1000;
    // The field has no seconds, so its minute counts whole.
    const search = {
      q: q.trim(),
      type: type.trim(),
      since: since && seconds(since),
      until: until && seconds(until) + 59,
    };
    page.setQuery(search);
    attempt(form, () => list.filter(search));
  };
  const date = (name) => ({
    name,
    type: "datetime-local",
    value: Number(page.query[name]) ? localTime(page.query[name]) : "",
  });
  const form = h(
    "form.search",
    { onsubmit },
    field("Text", { name: "q", type: "search", value: page.query.q, placeholder: "An id, or text in the data" }),
    field("Type", { name: "type", value: page.query.type, placeholder: "order.*" }),
    field("From", date("since")),
    field("To", date("until")),
    h("button.primary", "Search"),
  );
  return [appHeading(page, record, "Events"), h("section.card.stack.events", form, list.element)];
}
