// The bulk replays of one app or of all.
import { ApiError, path } from "../api.js";
import { appLinks } from "../app_names.js";
import { h } from "../dom.js";
import { time } from "../format.js";
import { list, orRefusal, paging } from "../lists.js";
import { cancelButton, outcome } from "../replay.js";
import { appHeading, card, empty, heading, link, table, twoLines } from "../widgets.js";

/** @param {Page} page @param {string} [app] @returns {Promise<View>} */
export default async function (page, app) {
  page.refreshEveryMs = 3000;
  const [record, found] = await Promise.all([
    app ? page.get("/apps/{app}", { app }) : null,
    page.get("/replays", { app, ...paging(page) }).catch(orRefusal),
  ]);
  const appLink = await appLinks(page, found instanceof ApiError ? [] : found.replays.map((job) => job.app_id));
  const scope = (/** @type {Api["Replay"]} */ { app_id, webhook_id }) =>
    twoLines(
      app_id ? appLink(app_id) : "All apps",
      app_id && webhook_id ? link(path`/apps/${app_id}/webhooks/${webhook_id}`, webhook_id) : webhook_id,
    );
  const rows = (/** @type {Api["ReplayPage"]} */ { replays }) =>
    replays.length === 0
      ? empty("No replays", "Start one from a webhook's page, or from the dead letters. It is listed for a week.")
      : table(replays, (job) => job.id, {
          Started: (job) => time(job.created_at),
          For: scope,
          Outcome: (job) => twoLines(outcome(job), job.warning && `It is incomplete: ${job.warning}.`),
          Progress: (job) => h(".row", h("span.whole", `${Math.floor(job.progress * 100)}%`), cancelButton(page, job)),
        });
  return () => [
    record ? appHeading(page, record, "Replays") : heading(null, "Replays", "Deliveries that were sent again in bulk."),
    card(null, null, list(page, found, rows)),
  ];
}
