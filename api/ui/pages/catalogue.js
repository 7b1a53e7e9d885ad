// The event types.
import { get, getEventTypes, orNull, path, send } from "../api.js";
import { jsonBody } from "../body.js";
import { ask } from "../dialogs.js";
import { h } from "../dom.js";
import { checkbox, field, InputError, readJson, textField } from "../fields.js";
import { filterForm, list, paging, textFilter } from "../lists.js";
import { markdown, summaryOf } from "../markdown.js";
import { go } from "../page.js";
import { schemaFields } from "../schema_fields.js";
import { mentions } from "../subscription.js";
import { verification } from "../verification.js";
import { backLink, badge, button, card, empty, facts, heading, link, table } from "../widgets.js";

/** @param {Api["EventType"]} entry */
const marks = ({ deprecated, listing }) => [
  deprecated && badge("Deprecated"),
  " ",
  listing?.archived && badge("Archived"),
];

/** @param {Page} page @param {Api["EventType"]} [stored] Without it, this adds a type. */
function askType(page, stored) {
  const json = (/** @type {unknown} */ value) => (value == null ? "" : JSON.stringify(value, null, 2));
  const fields = () => [
    !stored && field("Type", { name: "type", required: true, placeholder: "invoice.paid" }),
    textField("Description", { name: "description", rows: 3, value: stored?.description }, "It may have Markdown."),
    textField("Example", { name: "example", rows: 5, value: json(stored?.example) }, "An event's data, as JSON."),
    textField(
      "Schema",
      { name: "schema", rows: 5, value: json(stored?.schema) },
      "A JSON Schema that the data must meet.",
    ),
    field(
      "Redact",
      { name: "redact", value: stored?.redact.join(", ") },
      "Keys that are removed from the data, with commas.",
    ),
    field(
      "References",
      { name: "refs", value: stored?.refs.join(", "), placeholder: "data.order.id" },
      "Paths whose values its events can be found by, with commas.",
    ),
    checkbox({ name: "deprecated", checked: stored?.deprecated }, "Deprecated: customers should stop relying on it"),
  ];
  const submit = async (/** @type {Form} */ form) => {
    const paths = (/** @type {string} */ name) => form.text(name).match(/[^\s,]([^,]*[^\s,])?/g) ?? [];
    /** @type {Readers<Api["Definition"]>} */
    const readers = {
      description: () => form.text("description") || null,
      example: () => readJson(form, "example"),
      schema: () => readJson(form, "schema"),
      redact: () => paths("redact"),
      refs: () => paths("refs"),
      deprecated: () => form.has("deprecated"),
    };
    const [type, changes] = [stored?.type ?? form.text("type"), form.changes(readers)];
    // The API replaces a type as a whole, so the changes go on top of what it has now.
    const current = await get("/event-types/{type}", { type }).catch(orNull);
    if (current && !stored) throw new InputError("type", "The catalogue has this type already.");
    const { description, example, schema, refs } = current ?? stored ?? {};
    await send("put", "/event-types/{type}", { type }, { description, example, schema, refs, ...changes });
    return stored ? page.refresh() : go(path`/catalogue/${type}`);
  };
  ask({
    title: stored ? `Edit ${stored.type}` : "Add event type",
    fields,
    confirm: stored ? "Save" : "Create",
    submit,
  });
}

/** @param {Page} page @returns {Promise<View>} */
export async function catalogue(page) {
  const all = await page.keep("types", () => getEventTypes(page.signal));
  const { ownApp: app } = page;
  const record = app && page.mayRead ? await page.keep("app", () => page.get("/apps/{app}", { app })) : null;
  const howToVerify =
    !page.isOperator && (await verification(page, record?.profile ?? page.query.profile ?? "standard"));
  const { limit, cursor } = paging(page);
  const [matching, first] = [all.filter((entry) => mentions(entry, page.query.q ?? "")), Number(cursor ?? 0)];
  const next_cursor = first + limit < matching.length ? String(first + limit) : null;
  const found = { event_types: matching.slice(first, first + limit), next_cursor };
  const rows = (/** @type {Api["EventTypePage"]} */ { event_types }) =>
    event_types.length === 0
      ? empty("No type found", "None has that in its name or description.")
      : table(event_types, (entry) => entry.type, {
          Type: (entry) => h("span", link(path`/catalogue/${entry.type}`, entry.type), " ", marks(entry)),
          Description: (entry) => h("span.clamped", summaryOf(entry.description)),
        });
  const hint = page.isOperator
    ? "Your customers choose from them when they add a webhook."
    : "The sender has described none. Your webhooks still get its events.";
  const add = page.isOperator && page.mayWrite && button("Add event type", () => askType(page), "primary");
  const content = [
    filterForm(
      page,
      textFilter(page, "Find a type", "q"),
      page.query.profile && h("input", { type: "hidden", name: "profile", value: page.query.profile }),
    ),
    list(page, found, rows, ["Previous", "Next"]),
  ];
  return () => [
    heading(null, "Event catalogue", "What a webhook can subscribe to.", add),
    h("section.card.stack.catalogue", all.length > 0 ? content : empty("No event types yet", hint)),
    howToVerify,
  ];
}

/** @param {Page} page @param {string} type @returns {Promise<View>} */
export async function eventType(page, type) {
  const { entry, fields } = await page.keep("type", async () => {
    const entry = await page.get("/event-types/{type}", { type });
    return { entry, fields: schemaFields(entry.schema) };
  });
  const remove = () =>
    ask({
      title: `Delete ${type}?`,
      text: "Its events are no longer checked against its schema, and nothing is redacted from them.",
      confirm: "Delete",
      style: "danger",
      submit: () => send("delete", "/event-types/{type}", { type }).then(() => go("/catalogue")),
    });
  const mayChange = page.isOperator && page.mayWrite;
  const actions = mayChange &&
    !entry.fixed && [button("Edit", () => askType(page, entry)), button("Delete", remove, "danger")];
  const versions = Object.entries(entry.listing?.schemas ?? {});
  const about = [
    entry.description && markdown(entry.description),
    facts({ "Never sent": entry.redact.join(", ") }, "wide"),
  ];
  return () => [
    heading(backLink("/catalogue", "Catalogue"), [type, " ", marks(entry)], null, actions),
    mayChange && entry.fixed && h("p.notice", "The config file defines this type, so it cannot be changed here."),
    card(null, null, about.some(Boolean) ? about : h("p.muted", "It has no description.")),
    entry.example != null && card("Example", null, jsonBody(entry.example)),
    fields && card("Fields", null, fields),
    entry.schema != null && h("details.card", { open: !fields }, h("summary", "Schema"), jsonBody(entry.schema)),
    versions.map(([version, schema]) => card(`Schema, version ${version}`, null, jsonBody(schema))),
  ];
}
