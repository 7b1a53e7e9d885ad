// For operators: what each app has used.
import { ApiError, download } from "../api.js";
import { h } from "../dom.js";
import { field, select } from "../fields.js";
import { count, time } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter } from "../lists.js";
import { button, empty, heading, table } from "../widgets.js";

const GROUPINGS = { App: "app", Day: "day", Type: "type", "App and day": "app,day", "App and type": "app,type" };

/** @param {Api["UsageRow"][]} usage */
function counts(usage) {
  if (usage.length === 0) return empty("No usage", "Nothing was published on these days.");
  /** @param {"events" | "succeeded" | "failed" | "attempts" | "bytes"} name */
  const figure = (name) => (/** @type {Api["UsageRow"]} */ row) => h("span.whole", count(row[name]));
  return table(usage, (row) => `${row.day} ${row.app_id} ${row.type}`, {
    ...(usage[0].day && { Day: (row) => h("span.whole", row.day) }),
    ...(usage[0].app_id && { App: (row) => row.app_id }),
    ...(usage[0].type && { Type: (row) => row.type }),
    Events: figure("events"),
    Succeeded: figure("succeeded"),
    Failed: figure("failed"),
    Attempts: figure("attempts"),
    Bytes: figure("bytes"),
  });
}

/** @param {Api["UsageGap"]} gap */
const gapNotice = ({ since, until, records }) =>
  h(
    "p.notice.warn",
    `The counts are too low: ${count(records)} records were lost from `,
    time(since),
    " to ",
    time(until),
    ".",
  );

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  const firstOfMonth = `${new Date().toISOString().slice(0, 7)}-01`;
  const { app, first = firstOfMonth, last, group_by = "app" } = page.query;
  const question = { app, since: first, until: last, group_by };
  page.refreshEveryMs = Infinity;
  const report = await page.get("/usage", question).catch(orRefusal);
  const { limit, cursor } = paging(page);
  const [start, end] = [Number(cursor ?? 0), Number(cursor ?? 0) + limit];
  const found =
    report instanceof ApiError
      ? report
      : { usage: report.usage.slice(start, end), next_cursor: end < report.usage.length ? String(end) : null };
  const filters = filterForm(
    page,
    field("First day", { name: "first", type: "date", value: first }),
    field("Last day", { name: "last", type: "date", value: last }),
    textFilter(page, "App", "app", "An id"),
    select("For each", { name: "group_by", value: group_by }, GROUPINGS),
  );
  const save = button("Download CSV", () => download("/usage", { ...question, format: "csv" }, "usage.csv"));
  return () => [
    heading(null, "Usage", "Days are in UTC.", save),
    !(report instanceof ApiError) && report.gaps.map(gapNotice),
    h(
      "section.card.stack",
      filters,
      list(page, found, ({ usage }) => counts(usage), ["Previous", "Next"]),
    ),
  ];
}
