// One webhook: how it is doing, and its deliveries.
import { backlog, chart, health } from "../activity.js";
import { path } from "../api.js";
import { blockedKeys } from "../blocked_keys.js";
import { explain, status } from "../deliveries.js";
import { describeDestination, verificationHint } from "../destinations.js";
import { h } from "../dom.js";
import { count, subscription, time } from "../format.js";
import { list, orRefusal, paging, tabs } from "../lists.js";
import { describeReceiver } from "../receiver_options.js";
import { askWebhookReplay, offerMissed, progress, REPLAYS_TO_LOAD } from "../replay.js";
import { verification } from "../verification.js";
import { actions, offerChallenge } from "../webhook_actions.js";
import { describeOptions } from "../webhook_options.js";
import { backLink, button, card, empty, facts, heading, link, owner, table, twoLines } from "../widgets.js";

const DISABLED = {
  gone: "It was disabled because the receiver answered that it is gone.",
  failing: "It was disabled because every attempt failed for days.",
};
const PAUSED =
  "It is paused. Its events are kept, for 7 days unless the sender has set another limit, and are sent when you resume it.";

/** @param {Page} page @param {Api["Webhook"]} webhook */
function notices(page, webhook) {
  const { app_id, fixed, disabled_reason, paused_by_delivery_id: pausedBy } = webhook;
  const afterFailure =
    " failed for good, which paused this webhook. Resume it to try that delivery again, or skip the delivery first.";
  return [
    fixed && h("p.notice", "The sender's configuration defines this webhook, so it cannot be changed here."),
    !page.mayWrite &&
      h(
        "p.notice",
        page.mayRetry ? "You may retry deliveries, but not change the webhook." : "You may only look.",
        " Parts of URLs that may be secret are shown as ***.",
      ),
    disabled_reason && h("p.notice.bad", DISABLED[disabled_reason], " Enable it, then send what it missed."),
    pausedBy && h("p.notice.bad", link(path`/apps/${app_id}/deliveries/${pausedBy}`, "A delivery"), afterFailure),
    webhook.paused && webhook.is_active && h("p.notice", PAUSED),
    webhook.require_verification && !webhook.verified_at && offerChallenge(page, webhook),
    offerMissed(page, webhook),
    page.notice,
  ];
}

/** @param {Page} page @param {Api["Webhook"]} webhook @param {Api["Activity"]} activity */
function summary(page, webhook, activity) {
  const standing = {
    Health: health(webhook, activity),
    "Failing since": activity.failing_since && time(activity.failing_since),
    Pending: count(Math.max(activity.pending, activity.waiting)),
    Events: subscription(webhook),
    Order: webhook.ordered && "One at a time for each key",
    Format: webhook.profile,
    Changes: page.isOperator && link(path`/apps/${webhook.app_id}/audit?target=${webhook.id}`, "See who made them"),
  };
  const options = facts(
    { ...describeDestination(webhook), ...describeOptions(webhook), ...describeReceiver(webhook) },
    "wide",
  );
  return card(null, null, facts(standing), options, backlog(webhook, activity), chart(activity.hours));
}

/** @param {Page} page @param {string} app @param {Api["Delivery"][]} deliveries */
function deliveryTable(page, app, deliveries) {
  if (deliveries.length === 0) {
    return empty(
      `No ${page.query.status ?? ""} deliveries`,
      "They appear here as they happen. Test webhooks are not listed.",
    );
  }
  return table(deliveries, (row) => row.id, {
    Event: (row) => twoLines(link(path`/apps/${app}/deliveries/${row.id}`, row.event_type), row.event_id),
    Status: status,
    Details: explain,
    Attempts: (row) => row.attempt_count,
    "Last attempt": (row) => time(row.last_attempt_at),
    "Next attempt": (row) => time(row.next_attempt_at),
  });
}

/** @param {Page} page @param {string} app @param {string} id @returns {Promise<View>} */
export default async function (page, app, id) {
  page.refreshEveryMs = 3000;
  const [webhook, activity, found, { replays }, record] = await Promise.all([
    page.get("/apps/{app}/webhooks/{id}", { app, id }),
    page.get("/apps/{app}/webhooks/{id}/activity", { app, id }),
    page
      .get("/apps/{app}/webhooks/{id}/deliveries", { app, id, status: page.query.status, ...paging(page) })
      .catch(orRefusal),
    page.get("/replays", { app, limit: REPLAYS_TO_LOAD }),
    page.keep("app", () => page.get("/apps/{app}", { app })),
  ]);
  const blocked = activity.blocked_keys > 0 && (await page.get("/apps/{app}/webhooks/{id}/blocked-keys", { app, id }));
  const howToVerify = await verification(page, webhook.profile, verificationHint(webhook));
  const ownReplays = replays.filter((job) => job.webhook_id === id);
  return () => [
    heading(
      [backLink(path`/apps/${app}`, "Webhooks"), owner(page, record)],
      h("span.clamped", { title: webhook.url }, webhook.url),
      webhook.description,
    ),
    page.mayWrite && h(".row", actions(page, webhook)),
    notices(page, webhook),
    summary(page, webhook, activity),
    blocked && blockedKeys(page, webhook, blocked),
    card(
      "Deliveries",
      page.mayRetry && webhook.is_active && button("Replay failures", () => askWebhookReplay(page, webhook)),
      progress(page, ownReplays),
      tabs(page, "status", { All: "", Succeeded: "succeeded", Pending: "pending", Failed: "failed" }),
      list(page, found, ({ deliveries }) => deliveryTable(page, app, deliveries)),
    ),
    howToVerify,
  ];
}
