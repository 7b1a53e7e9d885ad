// What can be done with a webhook.
import { get, path, send } from "./api.js";
import { ask } from "./dialogs.js";
import { h } from "./dom.js";
import { go } from "./page.js";
import { noteMissed } from "./replay.js";
import { askSample, sendTest } from "./sample.js";
import { askWebhookChange, showSecret } from "./webhook_form.js";
import { button } from "./widgets.js";

/** @param {string} what */
const warnOfSecondRotation = (what) =>
  h(
    "p.notice.bad",
    `The last rotation is not over: the ${what} from before it still signs. If you rotate again, that one stops at once, and a receiver that still has it refuses all requests.`,
  );

/** @param {Api["Webhook"]} webhook */
async function askRotation({ app_id: app, id, profile }) {
  const text = (await get("/profiles")).profiles.find(({ name }) => name === profile)?.rotation_grace
    ? "The old secret also signs for 24 hours, so that you have time to switch."
    : "The old secret stops at once: this format has room for one signature.";
  const submit = async () =>
    showSecret(await send("post", "/apps/{app}/webhooks/{id}/secret/rotate", { app, id }), text);
  const { previous_secret_expires_at: isInGrace } = await get("/apps/{app}/webhooks/{id}", { app, id });
  const fields = () => isInGrace && warnOfSecondRotation("secret");
  ask({ title: "Rotate the secret?", text, fields, confirm: isInGrace ? "Rotate again" : "Rotate", submit });
}

/** @param {Page} page @param {Api["Webhook"]} webhook */
export function offerChallenge(page, { app_id: app, id }) {
  const verify = async () => {
    const { success, error } = await send("post", "/apps/{app}/webhooks/{id}/verify", { app, id });
    await page.refresh(!success && h("p.notice.bad", { role: "alert" }, `It did not pass: ${error}`));
  };
  const text = "Its events are kept, and are sent once its receiver has answered the Standard Webhooks challenge.";
  return h(".notice.stack", h("p", text), page.mayWrite && h(".row", button("Verify now", verify, "primary")));
}

/** @param {Page} page @param {Api["Webhook"]} webhook */
export function actions(page, webhook) {
  const params = { app: webhook.app_id, id: webhook.id };
  const change = (/** @type {Api["WebhookChange"]} */ fields) =>
    send("patch", "/apps/{app}/webhooks/{id}", params, fields).then(() => page.refresh());
  const disable = () =>
    ask({
      title: "Disable this webhook?",
      text: "Events are skipped while it is disabled, and its waiting deliveries fail. To keep them for later, pause it instead.",
      confirm: "Disable",
      style: "danger",
      submit: () => change({ is_active: false }),
    });
  const remove = () =>
    ask({
      title: "Delete this webhook?",
      text: `The history of ${webhook.url} goes, and its pending deliveries are cancelled. This cannot be undone.`,
      confirm: "Delete",
      style: "danger",
      submit: () => send("delete", "/apps/{app}/webhooks/{id}", params).then(() => go(path`/apps/${params.app}`)),
    });
  const rotateKeyPair = () =>
    ask({
      title: "Rotate the key pair?",
      text: "The old one also signs for 24 hours, so that you have time to give your receiver the new public key.",
      fields: () => webhook.public_keys.length > 1 && warnOfSecondRotation("key pair"),
      confirm: "Rotate",
      submit: () => send("post", "/apps/{app}/webhooks/{id}/key-pair/rotate", params).then(() => page.refresh()),
    });
  const activate = async () => {
    const { updated_at } = await send("patch", "/apps/{app}/webhooks/{id}", params, { is_active: true });
    noteMissed(webhook, updated_at);
    await page.refresh();
  };
  const test = [
    button("Send test webhook", () => sendTest(page, webhook)),
    button("Send sample", () => askSample(page, webhook)),
    webhook.endpoint_id && button("Rotate key pair", rotateKeyPair),
  ];
  const enable = !webhook.is_active && button("Enable", activate, "primary");
  const pause = button(webhook.paused ? "Resume" : "Pause", () => change({ paused: !webhook.paused }), "primary");
  if (webhook.fixed) return [test, webhook.disabled_reason && enable, webhook.paused_by_delivery_id && pause];
  return [
    enable || pause,
    test,
    button("Edit", () => askWebhookChange(page, params.app, params.id)),
    button("Rotate secret", () => askRotation(webhook)),
    webhook.is_active && button("Disable", disable),
    button("Delete", remove, "danger"),
  ];
}
