// For operators: all apps.
import { ApiError, orNull, path, send } from "../api.js";
import { ask, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { field } from "../fields.js";
import { count, nameOf, time } from "../format.js";
import { filterForm, list, orRefusal, paging, textFilter } from "../lists.js";
import { go } from "../page.js";
import { badge, button, card, empty, heading, link, table } from "../widgets.js";

function askApp() {
  const fields = () => [
    field("Id", { name: "id", required: true }, "Letters, digits, _ and -. Publishers name the app by it."),
    field("Name", { name: "name" }),
  ];
  const submit = async (/** @type {Form} */ form) => {
    const app = await send("post", "/apps", {}, { id: form.text("id"), name: form.text("name") || undefined });
    go(path`/apps/${app.id}`);
    showOnce("Client credentials", "They open this app's streams. The secret is not shown again.", {
      "Client id": app.client_id,
      "Client secret": app.client_secret,
    });
  };
  ask({ title: "Add app", fields, confirm: "Create", submit });
}

/** @param {Api["AppHealth"] | null} health */
function trouble(health) {
  const troubles = Object.entries(health ?? {}).filter(([, webhooks]) => webhooks > 0);
  const badges = troubles.map(([kind, webhooks]) =>
    badge(`${count(webhooks)} ${kind}`, kind === "paused" ? "warn" : "bad"),
  );
  return badges.length > 0 ? h(".row", badges) : h("span.muted", "None");
}

/** One request searches only so many apps, so this goes on until it has found one or seen all. @param {Page} page */
async function findApps(page) {
  const ask = (/** @type {string | undefined} */ cursor) =>
    page.get("/apps", { q: page.query.q, ...paging(page), cursor });
  let found = await ask(paging(page).cursor);
  while (found.apps.length === 0 && found.next_cursor) found = await ask(found.next_cursor);
  return found;
}

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  const { q } = page.query;
  if (q) page.refreshEveryMs = Infinity;
  const found = await findApps(page).catch(orRefusal);
  const ids = found instanceof ApiError ? [] : found.apps.map((app) => app.id);
  const healthOf = (/** @type {string} */ app) => page.get("/apps/{app}/health", { app }).catch(orNull);
  const healths = await Promise.all(ids.map((app) => page.keep(`health ${app}`, () => healthOf(app))));
  const rows = (/** @type {Api["AppPage"]} */ { apps }) => {
    if (apps.length === 0 && !q) return empty("No apps yet", "An app holds one customer's webhooks and events.");
    if (apps.length === 0) return empty("No app found", "None has that in its name or id.");
    return table(apps, (app) => app.id, {
      Name: (app) => link(path`/apps/${app.id}`, nameOf(app)),
      Id: (app) => h("code", app.id),
      "Webhooks in trouble": (app) => trouble(healths[ids.indexOf(app.id)]),
      Format: (app) => h("span.whole", app.profile),
      Created: (app) => time(app.created_at),
    });
  };
  return () => [
    heading(null, "Apps", null, page.mayWrite && button("Add app", askApp, "primary")),
    card(null, null, filterForm(page, textFilter(page, "Find an app", "q", "Name or id")), list(page, found, rows)),
    h("p.muted", "To hear of failures, add a webhook to ", link("/apps/_system", "the system app"), "."),
  ];
}
