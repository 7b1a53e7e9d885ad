// For operators: who changed what, in one app or in all.
import { get, path } from "../api.js";
import { h } from "../dom.js";
import { time, words } from "../format.js";
import { appHeading, empty, heading, link, liveList, table, twoLines } from "../widgets.js";

const ACTORS = {
  admin: "The admin token",
  key: "A key",
  token: "An app token",
  config: "The config file",
  system: "Hookladder",
};

const who = ({ kind, id, name }) => twoLines(name || ACTORS[kind], id && h("code", id));

function shown(field, value) {
  if (field.endsWith("_at") && typeof value === "number") return time(value);
  return typeof value === "string" ? value : JSON.stringify(value);
}

function changeList(changes) {
  if (!changes) return h("span.muted", "They were encrypted with a key that is gone.");
  const line = ([field, change]) =>
    h(
      "div",
      h("span.muted", `${words(field)}: `),
      change.old !== null && [h("del", shown(field, change.old)), " "],
      change.new !== null && h("ins", shown(field, change.new)),
    );
  return h("div", Object.entries(changes).map(line));
}

function what({ action, app_id, target }, showApp) {
  const isWebhook = action.startsWith("webhook.") && action !== "webhook.deleted";
  return h(
    ".stack.tight",
    h("span.whole", words(action.replace(".", " "))),
    showApp && app_id && link(path`/apps/${app_id}/audit`, app_id),
    target !== app_id && h("code.muted", isWebhook ? link(path`/apps/${app_id}/webhooks/${target}`, target) : target),
  );
}

export default async function (page, app) {
  const columns = {
    When: (entry) => time(entry.at),
    Who: (entry) => who(entry.actor),
    What: (entry) => what(entry, !app),
    Changes: (entry) => changeList(entry.changes),
  };
  const render = (entries) =>
    entries.length > 0 ? table(entries, columns) : empty("No changes", "Each change is listed here, with who made it.");
  const list = await liveList(page, "/audit", "entries", render, 10_000, { app });
  // The trail outlives its app.
  const record = app && (await get(path`/apps/${app}`).catch(() => null));
  const top = record
    ? appHeading(page, record, "Audit trail")
    : heading(null, "Audit trail", app ?? "Who changed what.");
  return [top, h("section.card.stack.audit", list.element)];
}
