// For operators: who changed what, in one app or in all.
import { ApiError, path } from "../api.js";
import { appLinks, findApp } from "../app_names.js";
import { h } from "../dom.js";
import { time, words } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter, timeFields } from "../lists.js";
import { appHeading, empty, heading, link, table, twoLines } from "../widgets.js";

const ACTORS = {
  admin: "The admin token",
  key: "A key",
  staff: "Staff",
  token: "An app token",
  config: "The config file",
  system: "Hookladder",
};

/** @param {string} field @param {unknown} value */
function shown(field, value) {
  if (field.endsWith("_at") && typeof value === "number") return time(value);
  return typeof value === "string" ? value : JSON.stringify(value);
}

/** @param {Api["AuditEntry"]} entry */
function changeList({ changes }) {
  if (!changes) return h("span.muted", "They were encrypted with a key that is gone.");
  const changed = Object.entries(changes).map(([field, change]) =>
    h(
      "div",
      h("span.muted", `${words(field)}: `),
      change.old !== null && [h("del", shown(field, change.old)), " "],
      change.new !== null && h("ins", shown(field, change.new)),
    ),
  );
  return h("div", changed);
}

/** @param {Api["AuditEntry"]} entry @param {Content} appLink */
function what({ action, app_id, target }, appLink) {
  const isWebhook = action.startsWith("webhook.") && action !== "webhook.deleted";
  return h(
    ".stack.tight",
    h("span.whole", words(action.replace(".", " "))),
    appLink && h("span", appLink),
    target === "*"
      ? h("span.muted", "Several events")
      : target !== app_id &&
          h("code.muted", isWebhook ? link(path`/apps/${app_id}/webhooks/${target}`, target) : target),
  );
}

/** @param {Page} page @param {string} [app] @returns {Promise<View>} */
export default async function (page, app) {
  const { action, actor, target, since, until } = page.query;
  const isFiltered = Boolean(action || actor || target || since || until);
  // The trail outlives its app.
  const [record, found] = await Promise.all([
    app ? findApp(page, app) : null,
    page.get("/audit", { app, action, actor, target, since, until, ...paging(page) }).catch(orRefusal),
  ]);
  const appLink = await appLinks(page, app || found instanceof ApiError ? [] : found.entries.map((it) => it.app_id));
  const rows = (/** @type {Api["AuditPage"]} */ { entries, next_cursor }) => {
    if (entries.length === 0 && !isFiltered)
      return empty("No changes", "Each change is listed here, with who made it.");
    if (entries.length === 0) return empty("No change found", next_cursor && "Older ones have not been searched yet.");
    return table(entries, (entry) => entry.id, {
      When: (entry) => time(entry.at),
      Who: ({ actor }) => twoLines(actor.name || ACTORS[actor.kind], actor.id && h("code", actor.id)),
      What: (entry) => what(entry, !app && entry.app_id && appLink(entry.app_id)),
      Changes: changeList,
    });
  };
  const filters = filterForm(
    page,
    textFilter(page, "Action", "action", "webhook.*"),
    textFilter(page, "Who", "actor", "A name or an id"),
    textFilter(page, "Target", "target", "An id"),
    timeFields(page.query),
  );
  return () => [
    record
      ? appHeading(page, record, "Audit trail")
      : heading(null, "Audit trail", app ?? "Who changed what, and who saw payloads."),
    h("section.card.stack.audit", filters, list(page, found, rows)),
  ];
}
