// For operators: an app's own settings.
import { get, getCatalogue, send } from "../api.js";
import { ask, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { field, group, InputError, readPairs, select } from "../fields.js";
import { describeFilters, filterEditor } from "../filters.js";
import { exactDuration, nameOf, pairs, parseDurations, subscription, time } from "../format.js";
import { go } from "../page.js";
import { contactsField, describeLimits, readContacts } from "../plan.js";
import { eventPicker, metadataEditor } from "../subscription.js";
import { appHeading, button, card, facts, lines, toast } from "../widgets.js";

/** A bare number would be seconds, and is more likely meant as days. @param {string} text */
function readRetention(text) {
  const [seconds, ...more] = parseDurations(text);
  if (!text) return null;
  if (!seconds || more.length > 0 || !/[a-z]$/i.test(text))
    throw new InputError("retention", "Write it like 7 d or 12 h.");
  return seconds;
}

/** @param {Page} page @param {string} app */
async function askChange(page, app) {
  const [record, { profiles }, catalogue] = await Promise.all([
    get("/apps/{app}", { app }),
    get("/profiles"),
    getCatalogue(),
  ]);
  if (page.hasEnded) return;
  const events = eventPicker(catalogue, record.events);
  const filters = filterEditor(app, record.filters, events.read);
  const limit = { type: "number", min: 0, placeholder: "No limit" };
  const metadata = metadataEditor(record.metadata);
  const formats = Object.fromEntries([record.profile, ...profiles.map(({ name }) => name)].map((name) => [name, name]));
  const rate = { name: "webhook_rate_limit", type: "number", step: "any", value: record.webhook_rate_limit };
  const kept = record.retention ? exactDuration(record.retention) : "";
  const fields = (/** @type {Form} */ form) => [
    field("Name", { name: "name", value: record.name }),
    field("Alias", { name: "alias", value: record.alias }, "A second id of your choice."),
    select("Format of new webhooks", { name: "profile", value: record.profile }, formats),
    field("Requests a second for new webhooks", { ...rate, placeholder: "Not set" }),
    field(
      "Keep history for",
      { name: "retention", value: kept, placeholder: "As long as for all apps" },
      "Such as 7 d. Older history is deleted.",
    ),
    field("Client id", { name: "client_id", required: true, value: record.client_id }),
    group(
      "Plan",
      "limits",
      "The app's own tokens cannot exceed this.",
      h(
        ".sides.small",
        field("Most webhooks", { ...limit, name: "limits.webhooks", value: record.limits.webhooks }),
        field("Requests a second in all", {
          ...limit,
          name: "limits.rate_limit",
          step: "any",
          value: record.limits.rate_limit,
        }),
      ),
    ),
    contactsField(record.contact_emails),
    field("Page that e-mails link to", { name: "portal_page_url", type: "url", value: record.portal_page_url }),
    events.fields(form),
    filters.fields(form),
    metadata.fields(form),
  ];
  const submit = async (/** @type {Form} */ form) => {
    const number = (/** @type {string} */ name) => (form.text(name) ? Number(form.text(name)) : null);
    /** @type {Readers<Api["AppChange"]>} */
    const readers = {
      name: () => form.text("name") || null,
      alias: () => form.text("alias") || null,
      profile: () => form.text("profile"),
      webhook_rate_limit: () => number("webhook_rate_limit"),
      limits: () => ({ webhooks: number("limits.webhooks"), rate_limit: number("limits.rate_limit") }),
      contact_emails: () => readContacts(form),
      portal_page_url: () => form.text("portal_page_url") || null,
      retention: () => readRetention(form.text("retention")),
      client_id: () => form.text("client_id"),
      events: () => events.read(form),
      filters: () => filters.read(form),
      metadata: () => readPairs("metadata", metadata.rows(form)),
    };
    await send("patch", "/apps/{app}", { app }, form.changes(readers));
    await page.refresh();
  };
  ask({ title: "Edit app", fields, confirm: "Save", submit });
}

/** @param {string} app */
function askRotation(app) {
  const submit = async () => {
    const { client_secret } = await send("post", "/apps/{app}/client-secret/rotate", { app });
    showOnce("The new client secret", "Copy it now: it is not shown again.", { "Client secret": client_secret });
  };
  const text = "The old one stops at once, for streams and for webhooks that are signed with it.";
  ask({ title: "Rotate the client secret?", text, confirm: "Rotate", submit });
}

/** @param {Api["App"]} record */
function askDeletion(record) {
  const submit = async (/** @type {Form} */ form) => {
    if (form.text("id") !== record.id) throw new InputError("id", `Type ${record.id} to delete the app.`);
    await send("delete", "/apps/{app}", { app: record.id });
    go("/apps");
    toast(`${nameOf(record)} has been deleted.`);
  };
  ask({
    title: `Delete ${nameOf(record)}?`,
    text: "Its webhooks, links, events and dead letters go, and its pending deliveries are cancelled. This cannot be undone.",
    fields: () => field(`Type its id, ${record.id}`, { name: "id" }),
    confirm: "Delete",
    style: "danger",
    submit,
  });
}

/** @param {Page} page @param {string} app @returns {Promise<View>} */
export default async function (page, app) {
  const record = await page.get("/apps/{app}", { app });
  const actions = page.mayWrite &&
    !record.fixed && [
      button("Edit", () => askChange(page, app), "primary"),
      button("Rotate client secret", () => askRotation(app)),
      app !== "_system" && button("Delete", () => askDeletion(record), "danger"),
    ];
  const settings = {
    Id: h("code", record.id),
    Alias: record.alias,
    "Format of new webhooks": record.profile,
    "Requests a second for new webhooks": record.webhook_rate_limit ?? "Not set",
    "History is kept for": record.retention && exactDuration(record.retention),
    Plan: describeLimits(record.limits),
    Contacts: record.contact_emails.join(", "),
    "Page that e-mails link to": record.portal_page_url,
    "Client id": h("code", record.client_id),
    Events: subscription(record),
    Filters: describeFilters(record.filters),
    Metadata: lines(pairs(record.metadata)),
    Created: time(record.created_at),
  };
  return () => [
    appHeading(page, record, "Settings"),
    record.fixed && h("p.notice", "The config file defines this app, so it cannot be changed here."),
    card("Settings", actions, facts(settings, "wide")),
  ];
}
