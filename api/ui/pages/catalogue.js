// The event types.
import { getCatalogue } from "../api.js";
import { h } from "../dom.js";
import { badge, card, code, empty, heading } from "../widgets.js";

function entry({ type, description, schema, example, listing }) {
  const part = (title, value) =>
    value != null &&
    h("details", { open: title === "Example" }, h("summary.muted", title), code(JSON.stringify(value, null, 2)));
  return card(
    type,
    listing?.deprecated && badge("Deprecated"),
    description && h("p", description),
    part("Example", example),
    part("Schema", schema),
    Object.entries(listing?.schemas ?? {}).map(([version, schema]) => part(`Schema, version ${version}`, schema)),
  );
}

export default async function (page) {
  const types = await getCatalogue();
  const hint = page.isOperator
    ? "Describe them with PUT /v1/event-types/{type}, or in the config file."
    : "The sender has described none. Your webhooks still get its events.";
  return [
    heading(null, "Event catalogue", "What a webhook can subscribe to."),
    types.length > 0 ? types.map(entry) : card(null, null, empty("No event types yet", hint)),
  ];
}
