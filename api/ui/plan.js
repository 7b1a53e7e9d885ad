// An app's plan and contacts, as its customer sees them.
import { get, send } from "./api.js";
import { ask } from "./dialogs.js";
import { h } from "./dom.js";
import { field } from "./fields.js";
import { plural } from "./format.js";
import { button, card } from "./widgets.js";

/** Empty if there are none. @param {Api["Limits"]} limits */
export const describeLimits = ({ webhooks, rate_limit }) =>
  [
    webhooks != null && plural(webhooks, "webhook"),
    rate_limit && `${rate_limit} requests a second for all webhooks together`,
  ]
    .filter(Boolean)
    .join(", and ");

/** @param {Api["Limits"]} limits @param {number} used How many webhooks the app has. */
export function planNotice(limits, used) {
  const isFull = used >= (limits.webhooks ?? Infinity);
  const usage = limits.webhooks != null && ` ${plural(used, "webhook")} ${used === 1 ? "is" : "are"} set up.`;
  const advice = isFull && " To add another, make room or change the plan.";
  return describeLimits(limits) && h("p.notice", `The plan allows ${describeLimits(limits)}.`, usage, advice);
}

/** @param {string[]} addresses */
export const contactsField = (addresses) =>
  field("E-mail addresses", { name: "contact_emails", value: addresses.join(", ") }, "Up to five, with commas.");

/** @param {Form} form */
export const readContacts = (form) => form.text("contact_emails").match(/[^\s,;]+/g) ?? [];

/** @param {Page} page @param {string} app */
async function askContacts(page, app) {
  const { contact_emails } = await get("/apps/{app}", { app });
  const submit = async (/** @type {Form} */ form) => {
    if (form.hasChanged()) await send("put", "/apps/{app}/contacts", { app }, { contact_emails: readContacts(form) });
    await page.refresh();
  };
  if (!page.hasEnded)
    ask({ title: "Edit contacts", fields: () => contactsField(contact_emails), confirm: "Save", submit });
}

/** @param {Page} page @param {Api["App"]} record */
export function contactsCard(page, { id, contact_emails, fixed }) {
  const edit = page.mayWrite && !fixed && button("Edit contacts", () => askContacts(page, id));
  const text =
    contact_emails.length > 0
      ? `An e-mail goes to ${new Intl.ListFormat("en").format(contact_emails)} when a webhook keeps failing, works again, or is stopped by failures.`
      : "Nobody gets an e-mail when a webhook keeps failing.";
  return page.hasMail && id !== "_system" && card("Contacts", edit, h("p.muted", text));
}
