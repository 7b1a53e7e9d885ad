// An app's webhooks.
import { health, totals } from "../activity.js";
import { call, get, path } from "../api.js";
import { ask, field, select, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { subscription } from "../format.js";
import { askWebhook } from "../webhook_form.js";
import { appHeading, button, card, empty, link, liveList, table, twoLines } from "../widgets.js";

function askPortalLink(app) {
  const fields = [
    field("For", { name: "name", maxlength: 255 }, "Who gets it. The audit trail shows this beside their changes."),
    select("May", "scope", { "Manage webhooks": "write", "Only look": "read" }),
    select("Expires in", "expires_in", { "1 hour": "1h", "1 day": "1d", "30 days": "30d" }),
  ];
  const submit = async (form) => {
    const token = { name: form.get("name") || null, scopes: [form.get("scope")], expires_in: form.get("expires_in") };
    const { portal_url } = await call("POST", path`/apps/${app}/tokens`, token);
    showOnce("Portal link", "Anyone who has this link can use it until it expires.", { Link: portal_url });
  };
  ask({ title: "Share this app's portal", fields, confirm: "Create link", submit });
}

export default async function (page, app) {
  const route = (webhook) => path`/apps/${app}/webhooks/${webhook.id}`;
  const render = async (webhooks) => {
    if (webhooks.length === 0)
      return empty("No webhooks yet", "A webhook is a URL of yours that gets a signed request for each event.");
    const rows = await Promise.all(
      webhooks.map(async (it) => ({ ...it, activity: await get(`${route(it)}/activity`) })),
    );
    return table(rows, {
      Webhook: (row) => twoLines(link(route(row), row.url), row.description),
      Events: (row) => subscription(row, 2),
      "Last 24 hours": (row) => h("span.whole", totals(row.activity)),
      Health: (row) => health(row, row.activity),
    });
  };
  const [record, list] = await Promise.all([
    get(path`/apps/${app}`),
    liveList(page, path`/apps/${app}/webhooks`, "webhooks", render, 10_000),
  ]);
  const share = page.isOperator && page.mayWrite && button("Portal link", () => askPortalLink(app));
  const add = page.mayWrite && button("Add webhook", () => askWebhook(page, app), "primary");
  return [appHeading(page, record, "Webhooks", share, add), card(null, null, list.element)];
}
