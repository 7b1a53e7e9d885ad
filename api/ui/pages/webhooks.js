// An app's webhooks.
import { health, totals } from "../activity.js";
import { orNull, path } from "../api.js";
import { h } from "../dom.js";
import { subscription } from "../format.js";
import { list, orRefusal, paging } from "../lists.js";
import { contactsCard, planNotice } from "../plan.js";
import { askNewWebhook } from "../webhook_form.js";
import { appHeading, button, card, empty, link, table, twoLines } from "../widgets.js";
import { askPortalLink } from "./links.js";

/** @param {Page} page @param {string} app */
async function withActivity(page, app) {
  const { webhooks, next_cursor } = await page.get("/apps/{app}/webhooks", { app, ...paging(page) });
  const rows = webhooks.map(async (webhook) => {
    const activity = await page.get("/apps/{app}/webhooks/{id}/activity", { app, id: webhook.id }).catch(orNull);
    return activity ? [{ webhook, activity }] : [];
  });
  return { rows: (await Promise.all(rows)).flat(), next_cursor };
}

/** @param {Page} page @param {string} app @returns {Promise<View>} */
export default async function (page, app) {
  const [record, found] = await Promise.all([
    page.get("/apps/{app}", { app }),
    withActivity(page, app).catch(orRefusal),
  ]);
  const most = record.limits.webhooks ?? Infinity;
  const used = most < Infinity ? (await page.get("/apps/{app}/health", { app })).webhooks : 0;
  const content = list(page, found, ({ rows }) =>
    rows.length === 0
      ? empty("No webhooks yet", "A webhook is a URL of yours that gets a signed request for each event.")
      : table(rows, ({ webhook }) => webhook.id, {
          Webhook: ({ webhook }) =>
            twoLines(link(path`/apps/${app}/webhooks/${webhook.id}`, webhook.url), webhook.description),
          Events: ({ webhook }) => subscription(webhook, 2),
          "Last 24 hours": ({ activity }) => h("span.whole", totals(activity.hours)),
          Health: ({ webhook, activity }) => health(webhook, activity),
        }),
  );
  const share = page.isOperator && page.mayWrite && button("Portal link", () => askPortalLink(page, app));
  const add =
    page.mayWrite && (page.isOperator || used < most) && button("Add webhook", () => askNewWebhook(record), "primary");
  return () => [
    appHeading(page, record, "Webhooks", share, add),
    planNotice(record.limits, used),
    card(null, null, content),
    contactsCard(page, record),
  ];
}
