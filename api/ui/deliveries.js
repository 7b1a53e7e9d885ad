// How a delivery stands, and what can be done about it.
import { sentAgain } from "./activity.js";
import { get, send } from "./api.js";
import { ask } from "./dialogs.js";
import { h } from "./dom.js";
import { words } from "./format.js";
import { badge, button, toast } from "./widgets.js";

const TONES = { succeeded: "good", pending: "warn", failed: "bad", cancelled: "" };

/** The reasons for which a delivery fails by its last attempt. With any other, the next attempt was never made. */
const FAILED_BY_ATTEMPT = ["retries_exhausted", "rejected", "blocked_address", "template_failed"];

export const status = (/** @type {Api["Delivery"]} */ { status }) => badge(words(status), TONES[status]);

/** @param {Api["Delivery"]} delivery */
export const hasEndedUnsent = ({ status, reason }) =>
  status === "cancelled" || (status === "failed" && !FAILED_BY_ATTEMPT.includes(reason ?? ""));

/** Why it stands as it does, in a few words. @param {Api["Delivery"]} delivery */
export function explain(delivery) {
  const { status, reason, waiting_for, error, response_status } = delivery;
  if (hasEndedUnsent(delivery)) return words(reason ?? status);
  if (waiting_for) return `Waiting: ${words(waiting_for).toLowerCase()}`;
  return words(error ?? (response_status ? `the receiver answered ${response_status}` : "not attempted yet"));
}

/** @param {string} id @param {Api["Delivery"] | null | undefined} delivery */
function describe(id, delivery) {
  if (!delivery) return ["The delivery ", h("code", id)];
  const key = delivery.ordering_key && [", with the ordering key ", h("code", delivery.ordering_key), ","];
  return ["The ", h("code", delivery.event_type), " event ", h("code", delivery.event_id), key];
}

/** @param {Page} page @param {string} app @param {string} id @param {Api["Delivery"] | null | undefined} delivery */
export function retryButton(page, app, id, delivery, style = "") {
  const submit = async () => {
    toast(
      sentAgain(
        await send("post", "/apps/{app}/deliveries/{id}/retry", { app, id }, undefined, delivery?.attempt_count),
      ),
    );
    await page.refresh();
  };
  const text = [describe(id, delivery), " has been delivered already. The receiver gets it a second time."];
  const confirm = () => ask({ title: "Send it again?", text, confirm: "Send", submit });
  // It may have succeeded since the page was loaded.
  const retry = async () => ((await get("/apps/{app}/deliveries/{id}", { app, id })).success ? confirm() : submit());
  return delivery?.success ? button("Send again", confirm) : button("Retry now", retry, style);
}

/** @param {Page} page @param {string} app @param {string} id @param {Api["Delivery"] | null | undefined} delivery */
export function skipButton(page, app, id, delivery) {
  const text = [
    describe(id, delivery),
    " is marked as failed, and later deliveries with its ordering key go ahead. You can still send it afterwards, out of order.",
  ];
  const submit = async () => {
    await send("post", "/apps/{app}/deliveries/{id}/skip", { app, id });
    toast("It has been skipped.");
    await page.refresh();
  };
  return button("Skip", () => ask({ title: "Skip this delivery?", text, confirm: "Skip", style: "danger", submit }));
}
