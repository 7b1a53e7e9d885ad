// One webhook: what can be done with it, how it is doing, and its deliveries.
import { backlog, chart, health } from "../activity.js";
import { call, get, path } from "../api.js";
import { blockedKeys } from "../blocked_keys.js";
import { ask } from "../dialogs.js";
import { fill, h } from "../dom.js";
import { count, subscription, time } from "../format.js";
import { describeReceiver } from "../receiver_options.js";
import { askReplay, replay } from "../replay.js";
import { askSample, sendTest } from "../sample.js";
import { verification } from "../verification.js";
import { askWebhook, showSecret } from "../webhook_form.js";
import { describeOptions } from "../webhook_options.js";
import { button, card, empty, facts, heading, link, liveList, status, table, tabs, twoLines } from "../widgets.js";

const DISABLED = {
  gone: "It was disabled because the receiver answered that it is gone.",
  failing: "It was disabled because every attempt failed for days.",
};

async function askRotation(route, webhook) {
  const { rotation_grace } = (await get("/profiles")).profiles.find(({ name }) => name === webhook.profile) ?? {};
  const text = rotation_grace
    ? "The old secret also signs for 24 hours, so that you have time to switch."
    : "The old secret stops at once: this format has room for one signature.";
  ask({
    title: "Rotate the secret?",
    text,
    confirm: "Rotate",
    submit: async () => showSecret(await call("POST", `${route}/secret/rotate`), text),
  });
}

/** The webhook that was enabled a moment ago, and since when it had been inactive. It outlives the page's reload. */
let justEnabled = null;

function offerMissed(page, route) {
  if (justEnabled?.route !== route) return null;
  const [body, into] = [{ since: justEnabled.since, only_failed: false }, h(".stack")];
  justEnabled = null;
  const question = h("p", "It was disabled from ", time(body.since), ". Send the events that it missed since then?");
  const send = button("Send missed events", () => replay(page, `${route}/replay`, body, into), "primary");
  const decline = button("Not now", () => into.remove());
  fill(into, h(".notice.stack", question, h(".row", send, decline)));
  return into;
}

function offerChallenge(page, route) {
  const problem = h("p.problem", { role: "alert" });
  const verify = async () => {
    const { success, error } = await call("POST", `${route}/verify`);
    return success ? page.reload() : fill(problem, `It did not pass: ${error}`);
  };
  const text = "Its events are kept, and are sent once its receiver has answered the Standard Webhooks challenge.";
  return h(".notice.stack", h("p", text), page.mayWrite && h(".row", button("Verify now", verify, "primary")), problem);
}

function actions(page, route, webhook, results) {
  const change = (fields) => call("PATCH", route, fields).then(page.reload);
  const disable = {
    title: "Disable this webhook?",
    text: "Events are skipped while it is disabled, and its waiting deliveries fail. To keep them for later, pause it instead.",
    confirm: "Disable",
    style: "danger",
  };
  const remove = {
    title: "Delete this webhook?",
    text: "Its history goes, and its pending deliveries are cancelled. This cannot be undone.",
    confirm: "Delete",
    style: "danger",
  };
  const rotateKeyPair = {
    title: "Rotate the key pair?",
    text: "The old one also signs for 24 hours, so that you have time to give your receiver the new public key.",
    confirm: "Rotate",
    submit: () => call("POST", `${route}/key-pair/rotate`).then(page.reload),
  };
  const test = [
    button("Send test webhook", () => sendTest(route, results)),
    button("Send sample", () => askSample(route, results)),
    webhook.endpoint_id && button("Rotate key pair", () => ask(rotateKeyPair)),
  ];
  const activate = async () => {
    await call("PATCH", route, { is_active: true });
    justEnabled = { route, since: webhook.inactive_since };
    await page.reload();
  };
  const enable = !webhook.is_active && button("Enable", activate, "primary");
  const pause = button(webhook.paused ? "Resume" : "Pause", () => change({ paused: !webhook.paused }), "primary");
  if (webhook.fixed) return [test, webhook.disabled_reason && enable, webhook.paused_by_delivery_id && pause];
  return [
    enable || pause,
    test,
    button("Edit", () => askWebhook(page, webhook.app_id, webhook)),
    button("Rotate secret", () => askRotation(route, webhook)),
    webhook.is_active && button("Disable", () => ask({ ...disable, submit: () => change({ is_active: false }) })),
    button(
      "Delete",
      () => ask({ ...remove, submit: () => call("DELETE", route).then(() => page.go(path`/apps/${webhook.app_id}`)) }),
      "danger",
    ),
  ];
}

async function deliveries(page, route, webhook) {
  const render = (rows, filter) => {
    if (rows.length === 0)
      return empty(
        `No ${filter.status || ""} deliveries`,
        "They appear here as they happen. Test webhooks are not listed.",
      );
    return table(rows, {
      Event: (row) => twoLines(link(path`/apps/${webhook.app_id}/deliveries/${row.id}`, row.event_type), row.event_id),
      Status: (row) => status(row.status),
      Response: (row) => row.response_status ?? row.error ?? "–",
      Attempts: (row) => row.attempt_count,
      "Last attempt": (row) => time(row.last_attempt_at),
      "Next attempt": (row) => time(row.next_attempt_at),
    });
  };
  const [list, into] = [await liveList(page, `${route}/deliveries`, "deliveries", render), h(".stack")];
  const filters = tabs({ All: "", Succeeded: "succeeded", Pending: "pending", Failed: "failed" }, (status) =>
    list.filter({ status }),
  );
  const failures = {
    title: "Replay failures",
    text: "Each failed delivery is sent again.",
    route: `${route}/replay`,
    offerSkipped: true,
    into,
  };
  return card(
    "Deliveries",
    page.mayWrite && webhook.is_active && button("Replay failures", () => askReplay(page, failures)),
    filters,
    into,
    list.element,
  );
}

export default async function (page, app, id) {
  const route = path`/apps/${app}/webhooks/${id}`;
  const [webhook, results, summary] = [await get(route), h(".stack"), card()];
  await page.keep(async () => {
    const activity = await get(`${route}/activity`);
    const options = { ...describeOptions(webhook), ...describeReceiver(webhook) };
    const failing = activity.failing_since && { "Failing since": time(activity.failing_since) };
    fill(
      summary,
      facts({
        Health: health(webhook, activity),
        ...failing,
        Pending: count(Math.max(activity.pending, activity.waiting)),
        Events: subscription(webhook),
        ...(webhook.ordered && { Order: "One at a time for each key" }),
        Format: webhook.profile,
      }),
      Object.keys(options).length > 0 && facts(options, "wide"),
      backlog(activity),
      chart(activity),
    );
  }, 3000);
  return [
    heading([path`/apps/${app}`, "Webhooks"], webhook.url, webhook.description),
    page.mayWrite && h(".row", actions(page, route, webhook, results)),
    webhook.fixed && h("p.notice", "The sender's configuration defines this webhook, so it cannot be changed here."),
    webhook.disabled_reason &&
      h("p.notice.bad", DISABLED[webhook.disabled_reason], " Enable it, then send what it missed."),
    webhook.paused_by_delivery_id &&
      h(
        "p.notice.bad",
        link(path`/apps/${app}/deliveries/${webhook.paused_by_delivery_id}`, "A delivery"),
        " failed for good, which paused this webhook. Resume it to try that delivery again, or skip the delivery first.",
      ),
    webhook.paused &&
      webhook.is_active &&
      h(
        "p.notice",
        "It is paused. Its events are kept, for 7 days unless the sender has set another limit, and are sent when you resume it.",
      ),
    webhook.require_verification && !webhook.verified_at && offerChallenge(page, route),
    offerMissed(page, route),
    results,
    summary,
    await blockedKeys(page, route, webhook),
    await deliveries(page, route, webhook),
    await verification(webhook.profile),
  ];
}
