// Adds and edits webhooks.
import { call, getCatalogue, path } from "./api.js";
import { ask, checkbox, field, showOnce } from "./dialogs.js";
import { h } from "./dom.js";
import { receiverFields } from "./receiver_options.js";
import { templateFields } from "./template_editor.js";
import { optionFields } from "./webhook_options.js";

export function showSecret({ secret, standard_secret }, note = "") {
  const text = secret
    ? `Copy it now: it is not shown again. ${note}`
    : "This webhook is signed with the app's client secret.";
  showOnce("Your signing secret", text, { Secret: secret, "For Standard Webhooks libraries": standard_secret });
}

function eventPicker(catalogue, events) {
  const choices = catalogue.map(({ type, description }) =>
    checkbox(
      { name: "events", value: type, checked: events.includes(type) },
      h("code", type),
      " ",
      h("span.muted", description),
    ),
  );
  const unlisted = events.filter((event) => event !== "*" && !catalogue.some(({ type }) => type === event));
  const others = field("Other types or patterns", {
    name: "others",
    value: unlisted.join(", "),
    placeholder: "order.*, user.created",
  });
  const some = h(
    ".stack",
    { hidden: events.includes("*") },
    choices.length > 0 && h(".stack.choices", choices),
    others,
  );
  const onchange = (event) => some.toggleAttribute("hidden", event.target.checked);
  return h(
    "fieldset.stack",
    h("legend", "Events"),
    checkbox({ name: "all", checked: events.includes("*"), onchange }, "All events"),
    some,
  );
}

/** Without `webhook`, it adds one. */
export async function askWebhook(page, app, webhook) {
  const catalogue = await getCatalogue();
  const sections = [optionFields(webhook), templateFields(app, catalogue, webhook?.template), receiverFields(webhook)];
  const fields = [
    field(
      "URL",
      {
        name: "url",
        type: "url",
        required: true,
        value: webhook?.url,
        placeholder: "https://example.com/webhooks",
      },
      (webhook?.header_names.length > 0 || webhook?.oauth2 || webhook?.tls?.client_certificate) &&
        "If you move it to another host or port, enter its extra headers and credentials again, or they may be removed.",
    ),
    field("Description", { name: "description", maxlength: 1000, value: webhook?.description }),
    eventPicker(catalogue, webhook?.events ?? ["*"]),
    h(
      "fieldset.stack",
      h("legend", "Order"),
      checkbox(
        { name: "ordered", checked: webhook?.ordered },
        "Send events with the same ordering key one at a time, in order",
      ),
      checkbox(
        { name: "pause_on_failure", checked: webhook?.pause_on_failure },
        "Pause when a delivery fails for good, instead of going on without it",
      ),
    ),
    sections.map((section) => section.element),
  ];
  const submit = async (form) => {
    const events = form.has("all")
      ? ["*"]
      : [
          ...form.getAll("events"),
          ...form
            .get("others")
            .split(/[\s,]+/)
            .filter(Boolean),
        ];
    if (events.length === 0) throw new Error("Choose at least one event type.");
    const change = {
      url: form.get("url"),
      description: form.get("description"),
      events,
      ordered: form.has("ordered"),
      pause_on_failure: form.has("pause_on_failure"),
      ...Object.assign({}, ...sections.map((section) => section.read(form))),
    };
    if (webhook) {
      await call("PATCH", path`/apps/${app}/webhooks/${webhook.id}`, change);
      return page.reload();
    }
    const created = await call("POST", path`/apps/${app}/webhooks`, change);
    await page.go(path`/apps/${app}/webhooks/${created.id}`);
    showSecret(created);
  };
  ask({ title: webhook ? "Edit webhook" : "Add webhook", fields, confirm: webhook ? "Save" : "Create", submit });
}
