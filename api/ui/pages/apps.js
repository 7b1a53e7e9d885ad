// For operators: all apps.
import { call, path } from "../api.js";
import { ask, field, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { time } from "../format.js";
import { button, card, empty, heading, link, liveList, table } from "../widgets.js";

function askApp(page) {
  const fields = [
    field("Id", { name: "id", required: true }, "Letters, digits, _ and -. Publishers name the app by it."),
    field("Name", { name: "name" }),
  ];
  const submit = async (form) => {
    const app = await call("POST", "/apps", { id: form.get("id").trim(), name: form.get("name") || undefined });
    await page.go(path`/apps/${app.id}`);
    showOnce("Client credentials", "They open this app's streams. The secret is not shown again.", {
      "Client id": app.client_id,
      "Client secret": app.client_secret,
    });
  };
  ask({ title: "Add app", fields, confirm: "Create", submit });
}

export default async function (page) {
  const columns = {
    Name: (app) => link(path`/apps/${app.id}`, app.name),
    Id: (app) => h("code", app.id),
    Format: (app) => app.profile,
    Created: (app) => time(app.created_at),
  };
  const render = (apps) =>
    apps.length > 0 ? table(apps, columns) : empty("No apps yet", "An app holds one customer's webhooks and events.");
  const list = await liveList(page, "/apps", "apps", render, 10_000);
  const onsubmit = (event) => {
    event.preventDefault();
    page.go(path`/apps/${event.target.app.value.trim()}`);
  };
  const open = h(
    "form",
    { onsubmit },
    h("input", { name: "app", required: true, placeholder: "Open by id", "aria-label": "Open an app by its id" }),
  );
  const system = h("p.muted", "To hear of failures, add a webhook to ", link("/apps/_system", "the system app"), ".");
  return [
    heading(
      null,
      "Apps",
      null,
      open,
      button("Add app", () => askApp(page), "primary"),
    ),
    card(null, null, list.element),
    system,
  ];
}
